"""Intervals, clock changes, zone letters, uncommon steps and stray rows."""

import numpy as np
import pandas as pd
import pytest

from support.forecasting import quick
from yformer import InputError

HOUR = pd.Timedelta("1h")


def hours(start, count, zone=None):
    return pd.date_range(start, periods=count, freq="h", tz=zone, unit="us")


def table_of(times, **columns):
    return pd.DataFrame({"time": times, **columns}).assign(x=lambda x: np.arange(len(x)) + 0.5)


def following(table, steps=2):
    return [str(x) for x in quick(steps).fit(table).predict(table).time]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M"),
        ("%Y-%m-%d %H:%M", "-%H:%M"),
        ("%Y-%m-%dT%H:%M", "/%Y-%m-%dT%H:%M"),
        ("%Y-%m-%d,%H:%M", " - %H:%M"),
        ("%Y-%m-%d,%H:%M", "-%H:%M"),
    ],
)
def test_an_interval_is_dated_by_its_start(read, start, end):
    times = hours("2023-01-13", 72)
    cells = times.strftime(start) + (times + HOUR).strftime(end)
    text = "date," + "span," * ("," in start) + "x\n" + "".join(f"{x},1\n" for x in cells)
    assert list(read(text).time) == list(times)


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("start", ["2023-10-30", "2023-03-01", "2022-06-01"])
def test_days_of_23_and_25_hours(read, start, skips):
    local = hours(start, 24 * 300 + 1, "America/New_York")
    frame = pd.DataFrame({"Date": local.date})
    frame["Hour Ending"] = frame.groupby("Date").cumcount() + 1
    if skips:
        short = frame.groupby("Date").Date.transform("size") == 23
        frame.loc[short & (frame["Hour Ending"] > 2), "Hour Ending"] += 1
    times = read(frame.assign(x=1.5)).time
    assert (len(times), set(times.diff()[1:])) == (len(local), {HOUR})
    assert times.iloc[-1] == local[-1].tz_localize(None) + HOUR


def test_the_half_hours_of_a_day(read):
    local = pd.date_range("2023-10-27", "2023-11-01", freq="30min", tz="Europe/London")[:-1]
    frame = pd.DataFrame({"SETTLEMENT_DATE": local.date})
    frame["SETTLEMENT_PERIOD"] = frame.groupby("SETTLEMENT_DATE").cumcount() + 1
    assert list(read(frame.assign(x=1.5)).time) == list(local.tz_convert("UTC").tz_localize(None))


@pytest.mark.parametrize("ids", [[], ["a", "b"]])
@pytest.mark.parametrize("step", ["h", "15min"])
def test_the_hour_that_a_local_clock_repeats(read, caplog, step, ids):
    local = pd.date_range("2022-10-01", "2023-11-01", freq=step, tz="Europe/Berlin").tz_localize(
        None
    )
    frame = pd.concat([table_of(local, site=x) for x in ids]) if ids else table_of(local)
    assert len(read(frame)) == local.nunique() * max(len(ids), 1)
    assert "went back on 2022-10-30, 2023-10-29" in caplog.text


def test_another_repeated_hour_is_refused(read):
    times = hours("2023-10-24", 200)
    with pytest.raises(InputError, match="repeat the timestamp"):
        read(table_of(times.insert(26, times[26])))


@pytest.mark.parametrize(
    "zone",
    [
        "America/Halifax",
        "America/Chicago",
        "Europe/London",
        "Europe/Dublin",
        "Europe/Helsinki",
        "Australia/Sydney",
    ],
)
def test_zone_letters(read, zone):
    local = hours("2023-09-28", 24 * 42, zone)
    assert list(read(table_of(local.strftime("%Y-%m-%d %H:%M %Z"))).time) == list(local)


@pytest.mark.parametrize("form", ["{}H{}", "{}-S{}", "H{1} {0}", "{},{}"])
def test_half_years(read, form):
    cells = [form.format(year, half) for year in range(2000, 2012) for half in (1, 2)]
    table = read(
        ("year,half" if "," in form else "period") + ",x\n" + "".join(f"{x},1\n" for x in cells)
    )
    assert [x[:10] for x in following(table)] == ["2012-01-01", "2012-07-01"]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2021", "2023-12-31", freq="SMS"), ["2024-01-01", "2024-01-15"]),
        (pd.date_range("2021", "2024-01-31", freq="SME"), ["2024-02-15", "2024-02-29"]),
        (
            pd.date_range("2021", "2023-12-31", freq="SMS").map(pd.offsets.BDay().rollback),
            ["2024-01-01", "2024-01-15"],
        ),
        (
            [x for x in pd.date_range("2022", "2023-12-31") if x.day in (1, 11, 21)],
            ["2024-01-01", "2024-01-11"],
        ),
        (pd.date_range(end="2024-01-05", periods=60, freq="14D"), ["2024-01-19", "2024-02-02"]),
    ],
)
def test_twice_or_three_times_a_month(times, expected):
    assert [x[:10] for x in following(table_of(times))] == expected


@pytest.mark.parametrize("shifts", [["260s"], ["-200s", "100s", "330s"]])
def test_a_change_of_phase(caplog, shifts):
    times = pd.Series(pd.date_range("2024-05-01", periods=300, freq="10min"))
    for i, shift in enumerate(shifts):
        times[100 + 60 * i :] += pd.Timedelta(shift)
    assert following(table_of(times), 1) == [str(times[299] + pd.Timedelta("10min"))]
    assert "of phase" in caplog.text


def test_a_stray_row_on_a_closed_day_or_hour(caplog):
    days = pd.bdate_range("2023-01-02", "2023-06-30")
    assert following(table_of(days.union([pd.Timestamp("2023-03-11")])), 1) == [
        "2023-07-03 00:00:00"
    ]
    assert "left out 1 row at 2023-03-11" in caplog.text
    open_hours = pd.date_range("2023-01-02", "2023-02-03 23:00", freq="bh")
    late = open_hours.union([pd.Timestamp("2023-01-17 21:00")])
    assert following(table_of(late), 1) == ["2023-02-06 09:00:00"]


def test_a_weekday_that_has_lately_opened_stays(read):
    days = pd.bdate_range("2022-01-03", "2023-06-30").union(
        pd.to_datetime(["2023-06-24", "2023-07-01"])
    )
    assert len(read(table_of(days))) == len(days)
