"""Several tables in a file, columns without a name of their own, and rows of another period."""

import calendar
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from support.forecasting import yformer
from yformer import InputError

MONTHS = pd.date_range("1960", periods=600, freq="MS", unit="us")
CLEAN = pd.DataFrame({"time": MONTHS, "a": np.arange(600) + 0.5, "b": np.arange(600) % 7 + 0.0})


def saved(form="%Y-%m-%d", name="date", table=CLEAN, **options):
    dated = table.assign(time=table.time.dt.strftime(form)).rename(columns={"time": name})
    return dated.to_csv(index=False, **options)


def other(header="year,x,y", cells=",1,2"):
    return f"{header}\n" + "".join(f"{year}{cells}\n" for year in range(1960, 2010))


def among(line, text):
    lines = text.splitlines(keepends=True)
    return "".join(
        x + line.format(1959 + i // 12) * (i and i % 12 == 0) for i, x in enumerate(lines)
    )


FILES = {
    "below": (saved() + "\nTotals\n" + other(), "left out 50 rows below row 601"),
    "below, padded": (saved() + ",,\n" + other(), "left out 50 rows"),
    "below, with the same names": (
        saved("%Y%m", "") + "\n Yearly \n" + other(",a,b"),
        "left out 50 rows",
    ),
    "wider": (saved() + "\n" + other("year,w,x,y,z", ",1,2,3,4"), "left out 50 rows"),
    "above": (other() + "\nMonthly\n" + saved(), "left out 50 rows"),
    "longer but undated": (saved() + "\nsize,weight\n" + "3,4\n" * 999, "left out 999 rows"),
    "joined exports": (
        "Report\n\n" + saved(table=CLEAN[:450]) + "\n" + saved(table=CLEAN[450:]),
        "",
    ),
    "a footer with commas": (
        saved() + "\nSource: one, two, three, and four\n" * 30,
        "below the table",
    ),
    "a footer of digits": (saved() + "____\ncreated: 2023-09-21 / 20:00:51\n", "below the table"),
    "years among months": (among("{},9,9\n", saved("%Y-%m")), "50 rows of another period"),
    "totals among months": (among("Total {},9,9\n", saved("%b %Y")), "49 rows of another period"),
    "quarters among months": (among("{} Q4,9,9\n", saved("%Y %b")), "50 rows of another period"),
    "years first": (other("date,a,b") + saved("%Y %b", header=False), "50 rows of another period"),
    "unnamed digits": (saved("%Y%m", ""), "'column 1'"),
    "unnamed parts": (
        ",,a,b\n,,2020=100,in %\n" + saved("%Y,%B", header=False).replace('"', ""),
        "joined",
    ),
    "a total for a month": (
        among("{},Annual,9,9\n", saved("%Y,%m", "year,month").replace('"', "")),
        "another period",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_table_with_the_most_dated_rows_is_read_and_the_rest_named(read, caplog, name):
    text, note = FILES[name]
    assert_frame_equal(read(text), CLEAN)
    assert note in caplog.text


def test_a_fault_in_a_later_table_has_the_files_own_row(read):
    with pytest.raises(InputError, match="row 56, column 'a'"):
        read(other() + "\n" + saved().replace(",2.5,", ",2.5x,"))


def test_a_counter_and_an_index_are_no_years(read):
    steps = pd.DataFrame({"t": range(1, 3000), "x": 1.5})
    assert len(read(steps)) == 2999
    assert list(read(CLEAN.set_axis(range(1500, 2100)).to_csv())) == ["time", "a", "b"]


def test_a_workbooks_sheets(read, caplog, tmp_path):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"Dimension": "Time", "Position": range(1960, 2100)}).to_excel(
            book, sheet_name="Structure", index=False
        )
        CLEAN[:30].to_excel(book, sheet_name="Short", index=False)
        CLEAN[:99].to_excel(book, sheet_name="Data", index=False, startrow=2)
        pd.DataFrame().to_excel(book, sheet_name="Empty")
    assert_frame_equal(read(file.getvalue()), CLEAN[:99])
    assert "read the sheet 'Data', and not 'Structure', 'Short', 'Empty'" in caplog.text
    assert yformer("inspect", tmp_path / "f", "--sheet", "short").startswith("30 rows")
    with pytest.raises(InputError, match="no sheet is named 'x'; there are Structure"):
        read(file.getvalue(), sheet="x")
    with pytest.raises(InputError, match="no workbook"):
        read(CLEAN, sheet="Data")


def test_repeated_names_get_numbers(read, caplog):
    table = read(CLEAN.assign(c=1.0, d=2.0).set_axis(["time", "a", "a", "a 2", "a"], axis=1))
    assert list(table) == ["time", "a", "a 3", "a 2", "a 4"]
    assert list(table["a 3"]) == list(CLEAN.b)
    assert "'a 3', 'a 4'" in caplog.text


HALF_HOURS = pd.date_range("2024-01-01", periods=49, freq="30min").strftime("%H:%M")


@pytest.mark.parametrize(
    ("names", "first"),
    [
        (HALF_HOURS[:-1], "00:00"),
        (HALF_HOURS[1:], "00:30"),
        (HALF_HOURS[:-1] + " - " + HALF_HOURS[1:], "00:00"),
        ([*HALF_HOURS[12:-1:2], *HALF_HOURS[:12:2]], "06:00"),
        ([f"HE{hour:02}" for hour in range(1, 25)], "01:00"),
    ],
)
def test_times_of_day_across_the_header(read, names, first):
    values, days = np.arange(2 * 20 * len(names)) + 0.5, pd.date_range("2024-09-01", periods=20)
    table = pd.DataFrame(values.reshape(40, -1), columns=names).assign(Total=9.5)
    table.insert(0, "day", np.tile(days.strftime("%d/%m/%Y"), 2))
    table.insert(0, "meter", np.repeat(["in", "out"], 20))
    found = read(table)
    times = pd.date_range(
        f"2024-09-01 {first}", periods=len(values) // 2, freq=pd.Timedelta(days=1) / len(names)
    )
    assert (list(found), list(found.value)) == (["time", "meter", "value"], list(values))
    assert list(found.time) == list(times) * 2


def test_month_names_alone_are_no_time(read):
    table = read(",x\n" + "".join(f"{x},1.5\n" for x in calendar.month_name[1:]))
    assert list(table.time) == list(range(12))
