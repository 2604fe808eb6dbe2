"""Tables whose times run across, headers that are comments or several rows, and tsf."""

import calendar

import numpy as np
import pandas as pd
import pytest

from support.forecasting import as_table, quick, yformer
from yformer import InputError

DAYS, YEARS = pd.date_range("2021-01-22", periods=30), range(1990, 2020)
VALUES = np.arange(90.0).reshape(3, 30) + 0.5


def wide(names, **labels):
    labels = labels or {"place": ["x", "y", "z"], "lat": [41.5, 42.5, 43.5]}
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(VALUES, columns=list(names))], axis=1)


@pytest.mark.parametrize(
    ("names", "first"),
    [
        (DAYS.strftime("%m/%d/%y"), DAYS[0]),
        (DAYS.strftime("%Y-%m-%d"), DAYS[0]),
        (pd.period_range("2010Q2", periods=30, freq="Q").astype(str), pd.Timestamp("2010-04-01")),
        (YEARS, pd.Timestamp("1990")),
        ([f"{x} [YR{x}]" for x in YEARS], pd.Timestamp("1990")),
        ([f"d_{x}" for x in range(1, 31)], 1),
    ],
)
def test_times_across_the_header(read, names, first):
    table = read('"Source","somewhere"\n\n' + wide(names).to_csv(index=False))
    assert list(table.columns) == ["time", "place", "value"]
    assert (table.time[0], table.time[30]) == (first, first)
    assert list(table.value) == list(VALUES.flat)


def test_a_wide_frame_and_the_raw_file_at_forecast_time(tmp_path):
    frame = wide(DAYS, province=[None, "p", None], country=["c", "c", "d"])
    result = quick(2).fit(frame).predict(frame)
    assert list(result.columns[:3]) == ["province", "country", "time"]
    assert list(result.country) == list("ccccdd")
    pd.DataFrame(VALUES, columns=YEARS).to_csv(file := tmp_path / "in.csv", index=False)
    yformer("fit", file, "--horizon", 2, "--max-steps", 1, "--out", tmp_path / "m")
    result = as_table(yformer("forecast", file, "--from", tmp_path / "m"))
    assert (list(result.series), result.time[0].year) == ([1, 1, 2, 2, 3, 3], 2020)


def test_a_series_starts_with_its_first_value(read):
    frame = wide(YEARS[::-1])
    frame.loc[1, [1990, 1991]] = frame[2019] = np.nan
    spans = read(frame).groupby("place").time.agg(["min", "max"]).map(lambda x: x.year)
    assert spans.to_numpy().tolist() == [[1990, 2018], [1992, 2018], [1990, 2018]]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("parts", [calendar.month_abbr[1:], ["Q1", "Q2", "Q3", "Q4"]])
def test_a_year_by_its_months_or_quarters(read, parts, turned):
    values = np.arange(4.0 * len(parts))
    frame = pd.DataFrame(values.reshape(4, -1), range(2001, 2005), parts).astype(object)
    frame.iloc[-1, -2:] = "***"
    frame = frame.T.rename_axis("Month") if turned else frame.rename_axis("Year").assign(Annual=9)
    table = read(frame.to_csv())
    months = pd.date_range("2001", periods=len(values) - 2, freq=f"{12 // len(parts)}MS")
    assert (list(table.time), list(table.value)) == (list(months), list(values[:-2]))


def test_columns_that_only_look_like_times_stay(read):
    cohorts = pd.DataFrame({"date": DAYS, 2021: 1.5, 2022: 2.5, 2023: 3.5})
    assert list(read(cohorts).columns) == ["time", "2021", "2022", "2023"]
    months = pd.DataFrame(VALUES[:, :12], [2001, 2002, 2003], calendar.month_abbr[1:])
    assert read(months.rename_axis("Year").to_csv(), time="Year").shape == (3, 13)


@pytest.mark.parametrize(
    "head",
    [
        "# From one station\n# Missing months are -99.99; so be it\n#\n#  year month  mean days\n",
        "#year month mean days\n#yr mo ppm -\n",
        "% year month mean days\n% made in 2024\n",
        "# Station 7\nyear month mean days\n",
    ],
)
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_commented_header(read, head, delimiter):
    if delimiter == ",":
        head = head.replace("year month  mean", "year month mean")
        for names in ("year month mean days", "yr mo ppm -"):
            head = head.replace(names, names.replace(" ", ","))
    rows = "".join(f"2000 {i} {370 + i}.5 {20 + i}\n" for i in range(1, 10))
    table = read(head + rows.replace(" ", delimiter))
    assert table.iloc[0].to_dict() == {"time": pd.Timestamp("2000"), "mean": 371.5, "days": 21}


def test_names_that_outnumber_the_columns_never_shift(read):
    rows = "".join(f"{i} {i}.5\n" for i in range(9))
    with pytest.raises(InputError, match="3 names for 2 columns"):
        read("step air temp\n" + rows)
    assert list(read("# some words about it\n" + rows).columns) == ["time", "column 1", "column 2"]


@pytest.mark.parametrize(
    "head",
    [
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n",
        ",Close,,Open,\nDate,A,B,A,B\n",
        "Quotes\nDate,Close,,Open,\n,A,B,A,B\n",
    ],
)
def test_stacked_header_rows(read, head):
    table = read(head + "".join(f"{day:%Y-%m-%d},1,2,3,4\n" for day in DAYS))
    assert list(table.columns) == ["time", "Close A", "Close B", "Open A", "Open B"]


TSF = "# a note\n@relation x\n@attribute name string\n{}@missing true\n@data\n"


@pytest.mark.parametrize(
    ("frequency", "second"),
    [
        ("monthly", "2000-02-29"),
        ("half_hourly", "2000-01-31 00:30"),
        ("4_seconds", "2000-01-31 00:00:04"),
        ("daily", "2000-02-01"),
    ],
)
def test_tsf(read, frequency, second):
    head = TSF.format(f"@attribute start date\n@frequency {frequency}\n")
    table = read(head + "T1:2000-01-31 00-00-00:1,?,3\nT2:1990-01-01 00-00-00:4,5\n")
    assert (list(table.name), table.time[1]) == (["T1"] * 3 + ["T2"] * 2, pd.Timestamp(second))
    np.testing.assert_array_equal(table.value, [1, np.nan, 3, 4, 5])


def test_tsf_without_dates_and_with_a_bad_line(read):
    assert list(read(TSF.format("") + "a:1,2\nb:3,4\n").time) == [0, 1, 0, 1]
    with pytest.raises(InputError, match="line 7"):
        read(TSF.format("") + "a:1,2\nb:3;4\n")
