"""Finds the column or columns that hold a table's times, and reads them."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.clock import zone_of
from ..data.inference import completeness
from ..data.table import is_text
from ..data.timeline import DAY, SECOND
from ..errors import InputError, listed, note
from . import dates, time_of_day
from .cleaning import is_blank
from .time_parts import as_numbers, holds_clocks, holds_dates, integers, named, refuse

_HINT = re.compile(r"(\b|_)(date|time|timestamp|dt)(\b|_)")
# Three numbers with perhaps an era before them, or a word beside a year.
_LIKE_A_DATE = (
    r"\D{0,6}\d{1,4}(\D{1,2}\d{1,2}){2}\D?|(\d\d?\W*)?[^\d\s]{3,12}\W+(19|20)\d\d"
    r"|(19|20)\d\d\W+[^\d\s]{3,12}(\W*\d\d?)?"
)
_SAMPLE = 1000  # rows
_CLOSE = 0.8  # the share of the most, which counts as about as many
_EXCEL_EPOCH = -25_569  # in days
_EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_WEEKS = {"ISO weeks, dated by their Monday": 3, "MMWR weeks, dated by their Sunday": 4}


class Times(NamedTuple):
    values: pd.Index  # of dates, or of plain numbers
    columns: list[str]
    zone: str = ""  # see table.CLOCK


def _counts(column: pd.Series) -> bool:
    """Tells whether its numbers mostly move in one direction, by equal steps."""
    values = pd.to_numeric(column.iloc[:5000], errors="coerce").dropna().to_numpy(float)
    if not len(gaps := np.diff(np.unique(values))):
        return False
    moves = np.sign(np.diff(values))
    steady = len(gaps) == len(moves) or abs(moves.sum()) >= 0.6 * np.count_nonzero(moves)
    return bool(steady and np.isclose(gaps, np.median(gaps), rtol=0.1, atol=0).mean() >= 0.75)


def leading(frame: pd.DataFrame, chosen: Sequence[str]) -> str | None:
    """Returns the column that holds the times, or their largest part."""
    if chosen:
        frame = frame[list(chosen)]
    by_name = named(frame, "time")
    if dated := [x for x in frame.columns if holds_dates(frame[x]) and not holds_clocks(frame[x])]:
        return _best(frame, dated, by_name)
    # A Time column of 0 to 23 beside a Year column is the hour.
    years = [name for name in named(frame, "year") if _holds_years(frame[name])]
    if years and len(_date_parts(frame)) > 1:
        return years[0]
    by_name = sorted(by_name, key=lambda name: name.lower() == "time")
    parts = [name for part in ("month", "week", "day", "hour") for name in named(frame, part)]
    parts = [name for name in parts if frame[name].is_unique]
    hinted = [name for name in frame.columns if _HINT.search(name.lower())]
    counting = [x for x in (*named(frame, "count"), *hinted, *parts) if _counts(frame[x])]
    clocks = [name for name in frame.columns if holds_clocks(frame[name])]
    return next(iter([*by_name, *years, *chosen, *counting, *clocks]), None)


def _best(frame: pd.DataFrame, dated: list[str], by_name: list[str]) -> str:
    """Chooses among columns of dates: one that every row has, and that tells the rows apart best.
    A name such as `date` counts before that, and the first place where it is close."""
    if len(dated) == 1:
        return dated[0]
    blanks = {name: int(is_blank(frame[name]).sum()) for name in dated}
    whole = [name for name in dated if blanks[name] == min(blanks.values())]
    choices = [name for name in by_name if name in whole] or whole
    counts = {name: frame[name].iloc[:_SAMPLE].nunique() for name in choices}
    return next(name for name in choices if counts[name] >= _CLOSE * max(counts.values()))


def refuse_unread_dates(frame: pd.DataFrame) -> None:
    """Refuses a column that holds dates of a kind that we cannot read.

    Numbering the rows would hide that.
    """
    for name in (x for x in frame.columns if is_text(frame[x])):
        cells = frame[name].iloc[:_SAMPLE]
        if cells.str.fullmatch(_LIKE_A_DATE).mean() > _CLOSE and cells.nunique() > 2:
            refuse(
                cells, cells.str.fullmatch(_LIKE_A_DATE).to_numpy(bool), "a date such as 2024-01-31"
            )


def is_the_time(frame: pd.DataFrame) -> bool:
    """Tells whether one of these columns dates the rows, each with a date of its own."""
    dated = [x for x in frame.columns if holds_dates(frame[x])] + named(frame, "time")
    return len(frame) > 2 and any(frame[x].is_unique for x in dated[:1] if x == frame.columns[0])


def year_columns(frame: pd.DataFrame) -> list[str]:
    """Returns the columns of years, which are known by their names or as the first."""
    names = [*named(frame, "year"), *frame.columns[:1]]
    return [x for x in names if frame[x].dtype.kind != "M" and _holds_years(frame[x])]


def years(frame: pd.DataFrame) -> tuple[str, np.ndarray] | None:
    """Returns the column of years and its numbers."""
    if names := year_columns(frame):
        return names[0], integers(frame[names[0]], "year", 1, 9999)
    return None


def with_interval_starts(frame: pd.DataFrame, chosen: Sequence[str]) -> pd.DataFrame:
    """Dates a column of intervals by their starts, unless another column has the dates.

    `time_of_day` sees to intervals within the day.
    """
    names = [x for x in chosen or frame.columns if is_text(frame[x])]
    if not any(frame[x].dtype.kind == "M" for x in chosen or frame.columns):
        for name in names:
            if (starts := dates.interval_starts(frame[name])) is not None:
                return frame.assign(**{name: starts})
            if holds_dates(frame[name]):
                break
    return frame


def _holds_years(column: pd.Series) -> bool:
    years = pd.to_numeric(column.iloc[:200], errors="coerce").dropna()
    return 2 * int(years.between(1000, 9999).sum()) > len(years)


def _date_parts(frame: pd.DataFrame) -> dict[str, str]:
    parts = ("year", "half", "quarter", "month", "week", "day", "day of year")
    return {part: names[0] for part in parts if (names := named(frame, part))}


def read(
    frame: pd.DataFrame, lead: str, chosen: Sequence[str], order: str | None, series: np.ndarray
) -> Times:
    """Reads each row's time. `series` numbers the series that each row belongs to."""
    column = frame[lead]
    refuse(column, column.isna().to_numpy() | (column == "").to_numpy(bool, na_value=False), "")
    if len(chosen) > 1:
        frame = frame[list(chosen)]
    offsets, used = None, [lead]
    if column.dtype.kind == "M":
        given = pd.DatetimeIndex(column).as_unit("us")
        if given.tz is not None:
            return Times(given, used)
        clock = given.to_numpy().astype(np.int64)
    elif holds_dates(column):
        clock, offsets = dates.parse(column, order)
    elif holds_clocks(column):
        raise InputError(f"column {lead!r} holds times of day, and no column holds their dates")
    elif lead in named(frame, "year") and _holds_years(column):
        clock, used = _from_parts(frame, lead)
    else:
        values = as_numbers(column)
        if (found := _from_numbers(values, lead)) is None:
            whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
            return Times(pd.Index(values.astype(np.int64) if whole else values), used)
        clock = found

    if offsets is None and not (clock % DAY).any():
        later, offsets, more = time_of_day.read(frame.drop(columns=used), clock, series)
        clock, used = clock + later, used + more
    if unused := [name for name in chosen if name not in used]:
        raise InputError(
            f"cannot tell which part of the time {unused[0]!r} is; name such columns year, month, "
            "week, day, hour, minute or second"
        )
    if len(used) > 1:
        note(f"joined the columns {listed(used)} into the time")
    index = _index(clock, offsets)
    if offsets is None or index.tz is None or not np.ptp(offsets):
        return Times(index, used)
    zone = zone_of(clock - offsets, offsets)
    habits = "; habits follow the local clock" if zone else ", and no time zone fits it"
    note(f"the UTC offset changes, so times are given in UTC{habits}")
    return Times(index, used, zone)


def _index(clock: np.ndarray, offsets: np.ndarray | None) -> pd.DatetimeIndex:
    local = pd.DatetimeIndex(clock.astype("M8[us]"))
    if offsets is None:
        return local
    if (offsets == offsets[0]).all():
        return local.tz_localize(datetime.timezone(datetime.timedelta(0, 0, int(offsets[0]))))
    # Rows at local midnight are a day apart on the clock, though not in UTC.
    on_clock, in_utc = np.unique(clock), np.unique(clock - offsets)
    if len(on_clock) == len(in_utc) and len(np.unique(clock % DAY)) < len(np.unique(in_utc % DAY)):
        note("the UTC offset changes while the rows keep their time of day, so times are local")
        return local
    return pd.DatetimeIndex((clock - offsets).astype("M8[us]"), tz="UTC")


def _from_parts(frame: pd.DataFrame, lead: str) -> tuple[np.ndarray, list[str]]:
    parts = _date_parts(frame)
    year = integers(frame[lead], "year", 1, 9999)
    one = np.ones_like(year)

    def part(name: str, least: int, most: int) -> np.ndarray:
        return integers(frame[parts[name]], name, least, most)

    new_year = dates.assemble(year, one, one)[0]
    if "month" in parts and "day" in parts:
        clock, real = dates.assemble(year, part("month", 1, 12), part("day", 1, 31))
        refuse(frame[parts["day"]], ~real, "a day of that month")
        return clock, [lead, parts["month"], parts["day"]]
    name = next((x for x in ("day of year", "day") if x in parts), None)
    if name and "week" not in parts:
        return new_year + (part(name, 1, 366) - 1) * DAY, [lead, parts[name]]
    if "week" in parts:
        return _from_weeks(year, part("week", 1, 53), frame[parts["week"]]), [lead, parts["week"]]
    if "month" in parts:
        return dates.assemble(year, part("month", 1, 12), one)[0], [lead, parts["month"]]
    if "quarter" in parts:
        return dates.assemble(year, 3 * part("quarter", 1, 4) - 2, one)[0], [lead, parts["quarter"]]
    if "half" in parts:
        return dates.assemble(year, 6 * part("half", 1, 2) - 5, one)[0], [lead, parts["half"]]
    return new_year, [lead]


def _from_weeks(year: np.ndarray, week: np.ndarray, column: pd.Series) -> np.ndarray:
    """Returns the first day of each numbered week.

    Week 1 holds 4 January. The two numberings put week 53 in different years.
    """
    readings, faults = {}, []
    one = np.ones_like(year)
    for name, shift in _WEEKS.items():
        fourth = [dates.assemble(year + ahead, one, 4 * one)[0] // DAY for ahead in (0, 1)]
        start, end = (days - (days + shift) % 7 for days in fourth)
        days = start + 7 * (week - 1)
        faults.append(days >= end)
        if not faults[-1].any():
            readings[name] = days * DAY
    if not readings:
        refuse(column, min(faults, key=np.count_nonzero), "a week of that year")
    name = max(readings, key=lambda name: completeness(readings[name]))
    note(f"took {column.name!r} as {name}")
    return readings[name]


def _from_numbers(values: np.ndarray, name: str) -> np.ndarray | None:
    """Reads 20240131, seconds since 1970 or a spreadsheet's day count, and returns None for plain
    numbers."""
    low, high = values.min(), values.max()
    if (values % 1 == 0).all() and low > 0 and high < 1e14:
        digits = len(str(int(low)))
        if digits in (6, 8, 10, 12, 14):
            n = values.astype(np.int64) * 10 ** (14 - digits) + 10**6 * (digits == 6)
            year = n // 10**10
            month, day, hour, minute, second = (n // 100**i % 100 for i in range(4, -1, -1))
            clock, real = dates.assemble(year, month, day)
            real &= (year >= 1800) & (year < 2200) & (hour <= 24) & (minute < 60) & (second < 60)
            if real.all():
                return clock + ((hour * 60 + minute) * 60 + second) * SECOND
            if real.mean() > 0.9:
                raise InputError(f"column {name!r}: {values[~real][0]:.0f} is not a real date")
    for unit, size in _EPOCH_UNITS.items():
        if 1e8 * size <= high < 1e10 * size and np.median(values) >= 1e8 * size:
            note(f"took {name!r} as {unit} since 1970, in UTC")
            clock = values * (SECOND / size) if size < 1e9 else values / 1000
            return np.rint(clock).astype(np.int64)
    if low > 10_000 and high < 80_000 and re.search("dat|stamp|^ds$", name.lower()):
        note(f"took {name!r} as a spreadsheet's count of days")
        return np.rint((values + _EXCEL_EPOCH) * 86_400).astype(np.int64) * SECOND
    return None
