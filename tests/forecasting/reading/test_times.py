"""Which column is the time, and times as other languages and offices write them."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from support.forecasting import yformer
from yformer import InputError

MONTHS = pd.date_range("2021-01-01", periods=24, freq="MS", unit="us")
QUARTERS = MONTHS[::3]


def written(times, form, language):
    return [format_date(x, form, locale=language) for x in times]


@pytest.mark.parametrize("language", ["pt", "it", "nl", "pl", "cs", "tr", "ru", "el", "fi", "id"])
@pytest.mark.parametrize("form", ["d MMMM y", "LLL y"])
def test_months_in_any_language_down_a_column(read, language, form):
    table = read(pd.DataFrame({"x": written(MONTHS, form, language), "y": np.arange(24) + 0.5}))
    assert list(table.time) == list(MONTHS)


@pytest.mark.parametrize("language", ["pt", "sv"])
def test_months_across_the_header(read, language):
    values = np.arange(48).reshape(2, 24) + 0.5
    dated = pd.DataFrame(values, ["a", "b"], written(MONTHS, "y/LLL", language))
    table = read(dated.rename_axis("shop").reset_index())
    assert (list(table.time), list(table.value)) == (list(MONTHS) * 2, list(values.flatten()))
    bare = pd.DataFrame(values.reshape(4, 12), columns=written(MONTHS[:12], "LLLL", language))
    bare.insert(0, "year", range(2021, 2025))
    assert list(read(bare).time[:24]) == list(MONTHS)


def test_an_unknown_month_in_the_header_is_quoted_and_a_total_is_not(read):
    names = [*MONTHS.strftime("%Y/%b")]
    table = pd.DataFrame(np.ones((2, 24)) / 2, columns=names).assign(shop=["a", "b"])
    assert len(read(table.assign(**{"2022/Total": 6}))) == 48
    with pytest.raises(InputError, match="'2021/Xyz' cannot be read"):
        read(table.rename(columns={"2021/May": "2021/Xyz"}))


@pytest.mark.parametrize(
    ("language", "form"), [("fr", "QQQQ y"), ("de", "QQQQ y"), ("es", "y QQQ")]
)
def test_quarters_in_any_language(read, language, form):
    table = read(pd.DataFrame({"x": written(QUARTERS, form, language), "y": 0.5}))
    assert list(table.time) == list(QUARTERS)


def test_a_year_and_a_quarter_without_names(read):
    rows = "".join(f"{x.year};{x.quarter}. Quarter;{i}\n" for i, x in enumerate(QUARTERS))
    assert list(read(";;tonnes\n" + rows).time) == list(QUARTERS)


def test_sensors_that_are_named_like_quarters_stay(read):
    names = ["T1", "T2", "T3", "T4"]
    table = pd.DataFrame({"year": range(2000, 2020)} | dict.fromkeys(names, 0.5))
    assert list(read(table)) == ["time", *names]


@pytest.mark.parametrize("label", ["{0}/{1:02}", "{0}-{1:02}", "{0}/{2}"])
@pytest.mark.parametrize("years", [range(2000, 2012), range(1995, 2020)])
def test_years_that_span_two(read, label, years):
    labels = [label.format(x, (x + 1) % 100, x + 1) for x in years]
    assert list(read(pd.DataFrame({"season": labels, "y": 0.5})).time.dt.year) == list(years)
    across = pd.DataFrame(0.5, ["a"], labels).rename_axis("shop").reset_index()
    assert list(read(across).time.dt.year) == list(years)


def test_months_that_look_like_such_years_are_months(read):
    months = pd.date_range("2010-09-01", periods=20, freq="MS")
    assert list(read(pd.DataFrame({"x": months.strftime("%Y/%m"), "y": 0.5})).time) == list(months)


def test_the_time_is_the_column_that_every_row_has_and_that_tells_rows_apart(read):
    days = pd.date_range("2023-12-01", periods=90)
    table = pd.DataFrame(
        {
            "month": days.strftime("%Y-%m"),
            "paid": (days + pd.Timedelta(days=3)).where(np.arange(90) % 5 > 0),
            "placed": days,
            "y": 0.5,
        }
    )
    assert list(read(table).time) == list(days)


@pytest.mark.parametrize("form", ["H30.4.{}", "{} Brumaire 2024"])
def test_dates_that_cannot_be_read_are_quoted(read, form):
    cells = [form.format(x) for x in range(1, 21)]
    with pytest.raises(InputError, match=f"'{cells[0]}' is not a date"):
        read(pd.DataFrame({"x": cells, "y": 0.5}))


def test_rows_with_a_start_and_an_end_are_no_header_of_times(read):
    naps = "".join(f"2024-02-{x:02} 13:10,2024-02-{x:02} 13:40,30\n" for x in range(1, 21))
    meals = "".join(f"\nMeals {x}\nTotals\n,Energy,0\n,Salt,2\n,Sugar,9\n" for x in range(9))
    assert read("Naps\nStart,End,Minutes\n" + naps + meals).shape == (20, 3)


def test_names_above_a_short_row_of_units(read):
    rows = "".join(f"  {x.year}  {x.month}  {40 + i}.5  3\n" for i, x in enumerate(MONTHS))
    table = read(
        "A station\n  yyyy  mm  rain  frost\n  mm  days\n" + rows.rstrip() + " Provisional"
    )
    assert (list(table), list(table.time)) == (["time", "rain", "frost"], list(MONTHS))


def test_a_log_of_changes_is_told_how_to_get_a_step(tmp_path):
    days = np.random.default_rng(0).integers(2, 40, 40).cumsum() + np.r_[[0] * 39, 60]
    table = pd.DataFrame({"date": pd.to_datetime(np.r_[0, 1, days], unit="D"), "rate": 5.25})
    table.to_csv(tmp_path / "f.csv", index=False)
    with pytest.raises(InputError, match=r"--every.*--repeats hold"):
        yformer("forecast", tmp_path / "f.csv", "--horizon", 3)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%MZ", "%d-%b-%Y %I:%M %p"])
def test_a_usual_table_loads_no_other_language(read, monkeypatch, form):
    monkeypatch.setattr("yformer.reading.languages._languages", pytest.fail)
    times = pd.date_range("2024-01-01", periods=300, freq="25h").strftime(form)
    names = [*"abcdefghijkl", *(f"sensor{x}" for x in range(1, 5))]
    assert read(pd.DataFrame({"when": times} | dict.fromkeys(names, 0.5))).shape == (300, 17)


def test_a_column_without_a_name_that_rises_by_one_is_no_index_unless_it_is_whole(read):
    rows = "".join(f"{x:%Y %b},{100.5 + i}\n" for i, x in enumerate(MONTHS))
    assert list(read("notes,\n" + rows).iloc[:, 1]) == list(100.5 + np.arange(24))
