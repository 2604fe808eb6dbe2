"""However a table is saved, it reads the same or is refused with the cause."""

import bz2
import gzip
import io
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from support.forecasting import as_table, yformer
from yformer import InputError, limits, read_series

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "time": pd.date_range("2024-02-27", periods=100, freq="6h", unit="us"),
        "load": RNG.uniform(500, 2e6, 100).round(2),
        "Temp °C": RNG.normal(0, 9, 100).round(1),
        "open": RNG.integers(0, 2, 100).astype(float),
    }
)
CSV = CLEAN.to_csv(index=False)
EPOCH = (CLEAN.time - pd.Timestamp(0)).dt.total_seconds().astype(int)


def dated(form, table=CLEAN):
    return table.assign(time=table.time.dt.strftime(form))


def with_time(**columns):
    return pd.concat([pd.DataFrame(columns), CLEAN.drop(columns="time")], axis=1)


def load_as(form, swap=None):
    return CLEAN.assign(
        load=[form.format(x).translate(str.maketrans(swap or {})) for x in CLEAN.load]
    )


def workbook(table=CLEAN, **options):
    table.to_excel(file := io.BytesIO(), index=False, **options)
    return file.getvalue()


T = CLEAN.time.dt
SAVINGS = {
    "clean": lambda: CSV,
    "tsv": lambda: CLEAN.to_csv(index=False, sep="\t"),
    "pipes": lambda: CLEAN.to_csv(index=False, sep="|"),
    "spaces": lambda: dated("%Y-%m-%dT%H:%M").to_csv(index=False, sep=" "),
    "gzip": lambda: gzip.compress(CSV.encode()),
    "bzip2 at level 1": lambda: bz2.compress(CSV.encode(), 1),
    "zstd": lambda: pa.compress(CSV.encode(), "zstd", asbytes=True),
    "xz": lambda: lzma.compress(CSV.encode()),
    "json records": lambda: CLEAN.to_json(orient="records", date_format="iso", indent=1),
    "json lines": lambda: CLEAN.to_json(orient="records", date_format="iso", lines=True),
    "parquet": lambda: CLEAN.to_parquet(),
    "parquet indexed by time": lambda: CLEAN.set_index("time").to_parquet(),
    "xlsx": workbook,
    "xlsx with margins": lambda: workbook(startrow=3, startcol=2),
    "byte-order mark": lambda: CSV.encode("utf-8-sig"),
    "utf-16": lambda: CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "windows line ends": lambda: CSV.replace("\n", "\r\n"),
    "full-width digits": lambda: CSV.translate({ord(x): ord(x) + 0xFEE0 for x in "0123456789"}),
    "a row of formats": lambda: CSV.replace("open\n", "open\n20d,14n,6n,1n\n"),
    "a row of types": lambda: CSV.replace("open\n", "open\ndatetime,float64,float64,int\n"),
    "remarks": lambda: CSV.replace(",1.0\n", ",1.0,checked twice\n", 5),
    "carriage returns": lambda: CSV.replace("\n", "\r"),
    "quotes after spaces": lambda: load_as("{:,.2f}").to_csv(index=False).replace(',"', ', "'),
    "aligned by spaces": lambda: (
        dated("%Y-%m-%dT%H:%M")
        .to_csv(index=False, sep=" ")
        .replace(" ", "   ")
        .replace("Temp   ", "Temp ")
    ),
    "some rows end in delimiters": lambda: CSV.replace(",1.0\n", ",1.0,,\n"),
    "all quoted": lambda: CLEAN.to_csv(index=False, quoting=1),
    "decimal commas": lambda: CLEAN.to_csv(index=False, sep=";", decimal=","),
    "sep line": lambda: "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "thousands": lambda: load_as("{:,.2f}"),
    "thousands by points": lambda: load_as("{:,.2f}", {",": ".", ".": ","}).to_csv(
        index=False, sep=";", decimal=","
    ),
    "thousands by spaces": lambda: load_as("{:,.2f}", {",": "\u202f"}),
    "currency": lambda: load_as("${:,.2f}"),
    "minus signs": lambda: CSV.replace(",-", ",\u2212"),
    "brackets": lambda: CLEAN.assign(
        **{"Temp °C": [f"({-x})" if x < 0 else x for x in CLEAN["Temp °C"]]}
    ),
    "title": lambda: "Plant report, 2024\nExported,2024-04-01\n\n" + CSV,
    "padded title": lambda: "Plant report,,,\n,,,\n" + CSV,
    "units": lambda: CSV.replace("open\n", "open\n,kW,°C,\n"),
    "footer": lambda: CSV + "Total,1,2,3\n\nSource: the plant\n",
    "empty rows": lambda: CSV.replace("\n", "\n\n,,,\n"),
    "empty columns": lambda: "".join(f",{line},,\n" for line in CSV.splitlines()),
    "index column": lambda: CLEAN.to_csv(),
    "header twice": lambda: CLEAN[:50].to_csv(index=False) + CLEAN[50:].to_csv(index=False),
    "overlapping exports": lambda: pd.concat([CLEAN[:60], CLEAN[50:]]),
    "spaces and case": lambda: CSV.replace("time,", " TIME ,").replace(",", " , "),
    "newest first": lambda: CLEAN[::-1],
    "time last": lambda: CLEAN[[*CLEAN.columns[1:], "time"]].rename(columns={"time": "when"}),
    "date and time": lambda: with_time(Date=T.strftime("%d/%m/%Y"), Time=T.strftime("%H:%M")),
    "date and time in xlsx": lambda: workbook(with_time(Date=T.date, Time=T.time)),
    "dotted time of day": lambda: with_time(
        Date=T.strftime("%d/%m/%Y"), Time=T.strftime("%H.%M.%S")
    ),
    "second row of names": lambda: CSV.replace("open\n", "open\nTicker,A,A,A\nDate,,,\n"),
    "epoch under another name": lambda: with_time(open_time=EPOCH),
    "date and hour": lambda: with_time(day=T.date, hr=T.hour),
    "hour ending": lambda: with_time(
        date=(CLEAN.time - pd.Timedelta("1h")).dt.date, hour=(T.hour - 1) % 24 + 1
    ),
    "year to hour": lambda: with_time(Year=T.year, Month=T.month, Day=T.day, Hour=T.hour),
    "day first": lambda: dated("%d.%m.%Y %H:%M"),
    "month first": lambda: dated("%m/%d/%Y %I:%M:%S %p"),
    "two-digit years": lambda: dated("%d/%m/%y %H:%M"),
    "month names": lambda: dated("%a, %d %b %Y %H:%M"),
    "words": lambda: dated("%B %d, %Y at %H:%M"),
    "iso basic": lambda: dated("%Y%m%dT%H%M%S"),
    "midnight left out": lambda: dated("%m/%d/%Y %H:%M").to_csv(index=False).replace(" 00:00", ""),
    "digits alone": lambda: dated("%Y%m%d%H"),
    "epoch seconds": lambda: with_time(timestamp=EPOCH),
    "epoch milliseconds": lambda: with_time(timestamp=EPOCH * 1000),
    "spreadsheet days": lambda: with_time(Date=EPOCH / 86400 + 25569),
    "yes and no": lambda: CLEAN.assign(open=CLEAN.open.map({1: "Yes", 0: "No"})),
    "true and false": lambda: CLEAN.assign(open=CLEAN.open > 0),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_each_way_of_saving_gives_the_clean_table(read, name):
    assert_frame_equal(read(SAVINGS[name]()), CLEAN, check_exact=True)


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("Нагрузка сети", "cp1251"), ("Plzeň", "cp1250"), ("気温", "cp932"), ("Größe", "utf-16-le")],
)
def test_an_encoding_without_a_mark_is_never_guessed(read, name, code_page):
    content = f"time,{name}\n1,2\n2,3\n".encode(code_page)
    with pytest.raises(InputError, match=f"encoding=.*{code_page}"):
        read(content)
    assert list(read(content, encoding=code_page)) == ["time", name]


def test_ragged_rows_keep_their_place_after_a_cell_of_several_lines(read, caplog):
    table = read('t,x,note\n1,5,"a, ""b""\nc"\n\n2,6\n3,7,d\n4,8,e,\n5,9, "f,g"\n')
    assert list(table.x) == [5, 6, 7, 8, 9]
    assert list(table.note.fillna("")) == ['a, "b"\nc', "", "d", "e", "f,g"]
    assert "1 row with too few cells, from row 4" in caplog.text


def test_a_stray_nul_does_not_make_a_table_binary(read):
    assert len(read(CLEAN.assign(note="a").to_csv().replace(",a\n", ",a\0b\n", 1))) == 100


@pytest.mark.parametrize(
    ("letters", "hours"),
    {
        "CST": -6,
        "PST": -8,
        "IST": 5.5,
        "BST": 1,
        "MESZ": 2,
        "BRT": -3,
        "ACST": 9.5,
        "PKT": 5,
    }.items(),
)
def test_a_zones_letters_give_its_offset(read, letters, hours):
    first = read(dated(f"%Y-%m-%d %H:%M {letters}")).time[0]
    assert first == (CLEAN.time[0] - pd.Timedelta(hours=hours)).tz_localize("UTC")


def far_cell_in_a_workbook(**cell):
    book = openpyxl.load_workbook(io.BytesIO(workbook()))
    for name, value in cell.items():
        setattr(book.active.cell(500_000, 9_000), name, value)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_far_value_in_a_workbook_is_refused_and_a_far_format_is_not(read):
    with pytest.raises(InputError, match="cells are more than the limit"):
        read(far_cell_in_a_workbook(value=1))
    assert_frame_equal(read(far_cell_in_a_workbook(number_format="0.00")), CLEAN)


def test_utc_offsets_across_a_clock_change(read):
    local = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin", unit="us")
    assert list(read(pd.DataFrame({"time": local, "x": 1})).time) == list(local)
    midnights = pd.date_range("2024-10-20", periods=14, freq="D", tz="Europe/Berlin")
    assert list(read(pd.DataFrame({"time": midnights, "x": 1})).time) == list(
        midnights.tz_localize(None)
    )


@pytest.mark.parametrize(("first", "long_year"), [("2020-06-01", 2020), ("2014-06-01", 2014)])
def test_year_and_week_in_either_numbering(read, first, long_year):
    weeks = [(long_year, week) for week in range(23, 54)] + [(long_year + 1, 1), (long_year + 1, 2)]
    table = read(pd.DataFrame(weeks, columns=["YEAR", "WEEK"]).assign(x=1))
    assert list(table.time) == list(pd.date_range(first, periods=33, freq="7D"))


def test_two_digit_years_stay_in_one_span(read):
    months = pd.date_range("1962-01-31", "2023-12-31", freq="ME")
    assert list(read(pd.DataFrame({"date": months.strftime("%m/%d/%y"), "x": 1})).time) == list(
        months
    )


def test_even_spacing_settles_the_order_when_no_day_is_above_12(read, caplog):
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    assert list(read(pd.DataFrame({"date": months.strftime("%d/%m/%Y"), "x": 1})).time) == list(
        months
    )
    assert "day first" in caplog.text


@pytest.mark.parametrize(
    ("text", "message", "option", "last"),
    [
        (
            "d,x\n01/01/2024,1\n01/02/2024,2\n01/03/2024,3",
            "date_order=",
            {"date_order": "dmy"},
            ["2024-03-01 00:00:00", "3.0"],
        ),
        (
            "t,shop,till,x\n1,a,p,1\n1,b,q,2\n2,a,q,3\n2,b,p,4",
            "id='shop' or id='till'",
            {"id": "shop"},
            ["2", "b", "p", "4.0"],
        ),
        ("t,x\n1,1\n2,2\n2,4", "repeats=", {"repeats": "mean"}, ["2", "3.0"]),
        ("t;x\n1;987\n2;1.234", "row 3, column 'x'.*decimal=", {"decimal": ","}, ["2", "1234.0"]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, option, last):
    with pytest.raises(InputError, match=message):
        read(text)
    assert list(map(str, read(text, **option).astype(object).iloc[-1])) == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,x\n", "no row below"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a CSV"),
        (gzip.compress(CSV.encode())[:200], "damaged"),
        (CLEAN.to_parquet()[:300], "damaged"),
        (CSV.replace(str(CLEAN.load[0]), "12x"), "row 2, column 'load': '12x' is not a number"),
        (CSV.replace(str(CLEAN.load[9]), "1,5"), "row 11 has 5 cells for 4 columns"),
        (CSV.replace(str(CLEAN.load[9]), '"1'), "row 11: a quote is left open"),
        (CSV.replace("2024-02-27 00", "2024-02-30 00"), "row 2, column 'time'.*not a real date"),
        (CSV.replace("2024-02-27 00:00:00", "soon"), "row 2, column 'time': 'soon' is not a date"),
        (CSV.replace("2024-03-02 06:00:00", ""), "row 19, column 'time': the time is blank"),
        (CSV.replace("2024-03-02 06", "2204-03-02 06"), "row 19, column 'time'.*year mistyped"),
        (CSV.replace("2024-03-02 06:00:00", "2024-03-02 06:00:00Z"), "row 19.*UTC offset"),
        ('{"energy": {"values": [{"date": 1, "x": 2}]}}', "this is JSON, but"),
        ("[[1, 2], [3, 4]]", "this is JSON, but"),
        (CSV + "and, now, for, something, else\n" + CSV, "leave an empty row"),
        ("t,x\n1,12%\n2,0.12", "row 3.*not in the unit"),
        ("t" + ",x" * limits.COLUMNS + "\n1", "more than the limit"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 50 else "",
)
def test_a_faulty_file_is_refused_with_its_name_row_and_column(read, tmp_path, content, message):
    with pytest.raises(InputError, match=message) as raised:
        read(content)
    assert str(raised.value).startswith(f"{tmp_path / 'f'}: ")
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("name", ["clean", "parquet"])
def test_the_table_can_be_edited(read, name):
    table = read(SAVINGS[name]())
    table.loc[2, "load"], table.loc[2, "time"] = 3.5, CLEAN.time[0]
    assert (table.load[2], table.time[2]) == (3.5, CLEAN.time[0])


@pytest.mark.parametrize(
    ("limit", "name"), [("BYTES", "bytes"), ("CELLS", "cells"), ("ROWS", "rows")]
)
@pytest.mark.parametrize("saving", ["gzip", "all quoted", "parquet", "xlsx"])
def test_each_limit_holds_for_each_format(read, monkeypatch, saving, limit, name):
    monkeypatch.setattr(limits, limit, 90)
    with pytest.raises(InputError, match=f"{name}.* more than the limit of 90"):
        read(SAVINGS[saving]())


def test_ids_stay_text_and_an_hr_column_of_a_daily_file_is_data(read):
    table = read("date,who,HR\n2024-01-30,007,61\n2024-01-30,NA,72\n2024-01-31,007,63", id="who")
    assert (list(table.who), list(table.HR)) == (["007", "007", "NA"], [61, 63, 72])


@pytest.mark.parametrize("name", ["T", "kW", "Step", "Hours", "wait time"])
def test_a_measurement_with_the_name_of_a_time_keeps_its_place(read, name):
    table = read(CLEAN[["Temp °C", "load"]].set_axis([name, "load"], axis=1))
    assert (list(table.time), list(table[name])) == (list(range(100)), list(CLEAN["Temp °C"]))


def test_inspect_prints_the_table_as_read(tmp_path):
    (tmp_path / "f").write_text(SAVINGS["thousands by points"](), encoding="utf-16")
    assert_frame_equal(
        as_table(yformer("inspect", tmp_path / "f", "--csv")), CLEAN, check_dtype=False
    )
    assert "step: 6 hours" in yformer("inspect", tmp_path / "f")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    start=st.dates(pd.Timestamp("1975-01-01").date(), pd.Timestamp("2024-12-31").date()),
    freq=st.sampled_from(["15min", "h", "D", "B", "W", "MS", "ME"]),
    values=st.lists(st.none() | st.integers(-(10**9), 10**9), min_size=3, max_size=40),
    decimals=st.integers(0, 4),
    date=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%b %d, %Y"]),
    style=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    grouped=st.booleans(),
    reverse=st.booleans(),
    title=st.sampled_from(["", "Report\n", "Site: 7\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_no_saving_is_misread_silently(
    tmp_path_factory, start, freq, values, decimals, date, style, grouped, reverse, title, encoding
):
    times = pd.date_range(start, periods=len(values), freq=freq, unit="us")
    clean = pd.DataFrame({"time": times, "é": np.array(values, float) / 10**decimals, "y": 0.25})
    saved = dated(date + " %H:%M" * (freq in ("15min", "h")), clean)
    marks = str.maketrans(",.", ".,") if style[1] == "," else {}
    for name, digits in (("é", decimals), ("y", 2)):
        form = f"{{:{',' * grouped}.{digits}f}}"
        saved[name] = [
            "NA" if np.isnan(x) else form.format(x).translate(marks) for x in clean[name]
        ]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_text(
        title + saved[:: -1 if reverse else 1].to_csv(index=False, sep=style[0]), encoding
    )
    order = "dmy" if date.startswith("%d") else "mdy"
    assert_frame_equal(read_series(path, date_order=order), clean)
    try:
        table = read_series(path)
    except InputError as error:
        table = str(error)
    if isinstance(table, str):
        assert "date_order=" in table
    else:
        assert_frame_equal(table, clean)


@pytest.mark.parametrize(
    ("name", "target", "rows", "first", "value", "following"),
    [
        ("as-saved/bike_hour.csv", "cnt", 17379, "2011-01-01", 16, "2013-01-01"),
        ("as-saved/daily-treasury-rates.csv", "10 yr", 8507, "1990-01-02", 7.94, "2024-01-01"),
        ("as-saved/ILINet.csv", "ILITOTAL", 1168, "1997-09-28", 570, "2020-02-16"),
        ("WTH.csv", "WetBulbCelsius", 35064, "2010-01-01", -10.3, "2014-01-01"),
    ],
)
def test_real_files(data_dir, name, target, rows, first, value, following):
    table = read_series(data_dir / name)
    options = ("--target", target, "--horizon", 8, "--max-steps", 2)
    result = as_table(yformer("forecast", data_dir / name, *options))
    column = table[result.target[0]]
    assert (len(table), table.time[0], column[0]) == (rows, pd.Timestamp(first), value)
    assert (len(result), result.time[0]) == (8, pd.Timestamp(following))
    assert abs(result.forecast[0] - column.iloc[-1]) < 1.5 * column.std()
