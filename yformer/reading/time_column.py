"""Finds the column or columns that hold a table's times, and reads them."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.table import is_text
from ..data.timeline import DAY, HOUR, SECOND, completeness
from ..errors import InputError, listed, note, quoted
from . import dates, header, numbers

_NAMES = {
    "time": "time date datetime timestamp ds unix unixtime unixtimestamp datum zeit zeitstempel "
    "fecha yyyymmdd yyyymm",
    "count": "t ts epoch step timestep period",  # which measurements are called too
    "year": "year yr yyyy jahr année annee año",
    "quarter": "quarter qtr",
    "month": "month mnth mo mon monat mois mes",
    "week": "week wk weeknumber weekofyear isoweek epiweek woche",
    "day": "day dy dayofmonth tag jour día",
    "day of year": "doy dayofyear",
    "hour": "hour hr hh he hourending hourofday time stunde heure hora uhrzeit",
    "minute": "minute min",
    "second": "second sec",
}
_CLOCK_PARTS = {"hour": (HOUR, 24), "minute": (60 * SECOND, 59), "second": (SECOND, 60)}
_SUFFIX = re.compile(r"[(\[].*|[ _](s|ms|us|ns|sec|seconds|utc|local)$|[\W_]")
_HINT = re.compile(r"(\b|_)(date|time|timestamp|dt)(\b|_)")
_EXCEL_EPOCH = -25_569  # in days


@dataclass(frozen=True)
class Times:
    values: pd.Index  # of dates, or of plain numbers
    columns: list[str]


def _named(frame: pd.DataFrame, part: str) -> list[str]:
    names = _NAMES[part].split()
    found = [name for name in frame.columns if _SUFFIX.sub("", name.lower()) in names]
    return sorted(found, key=lambda name: names.index(_SUFFIX.sub("", name.lower())))


def _sample(column: pd.Series) -> list[str]:
    return column.iloc[:: max(1, len(column) // 50)].tolist() if is_text(column) else []


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or header.hold_dates(_sample(column))


def _holds_clocks(column: pd.Series) -> bool:
    cells = _sample(column)
    dotted = str(column.name).lower() in _NAMES["hour"].split()  # elsewhere 18.10.00 is a date
    return 2 * sum(
        dates.is_clock(x.replace(".", ":") if dotted and x.count(".") == 2 else x) for x in cells
    ) > len(cells)


def _counts(column: pd.Series) -> bool:
    """Whether its numbers mostly move in one direction, by equal steps."""
    values = pd.to_numeric(column.iloc[:5000], errors="coerce").dropna().to_numpy(float)
    if not len(gaps := np.diff(np.unique(values))):
        return False
    moves = np.sign(np.diff(values))
    steady = len(gaps) == len(moves) or abs(moves.sum()) >= 0.6 * np.count_nonzero(moves)
    return bool(steady and np.isclose(gaps, np.median(gaps), rtol=0.1, atol=0).mean() >= 0.75)


def leading(frame: pd.DataFrame, chosen: Sequence[str]) -> str | None:
    """The column that holds the times, or their largest part."""
    if chosen:
        frame = frame[list(chosen)]
    by_name = _named(frame, "time")
    if dated := [
        x for x in frame.columns if _holds_dates(frame[x]) and not _holds_clocks(frame[x])
    ]:
        named = [name for name in by_name if name in dated]
        return max(named or dated[:1], key=lambda name: frame[name].iloc[:1000].nunique())
    # A Time column of 0 to 23 beside a Year column is the hour.
    years = [name for name in _named(frame, "year") if _holds_years(frame[name])]
    if years and len(_date_parts(frame)) > 1:
        return years[0]
    by_name = sorted(by_name, key=lambda name: name.lower() == "time")
    parts = [name for part in ("month", "week", "day", "hour") for name in _named(frame, part)]
    parts = [name for name in parts if frame[name].is_unique]
    hinted = [name for name in frame.columns if _HINT.search(name.lower())]
    counting = [x for x in (*_named(frame, "count"), *hinted, *parts) if _counts(frame[x])]
    clocks = [name for name in frame.columns if _holds_clocks(frame[name])]
    return next(iter([*by_name, *years, *chosen, *counting, *clocks]), None)


def _holds_years(column: pd.Series) -> bool:
    years = pd.to_numeric(column.iloc[:200], errors="coerce")
    return bool(years.between(1000, 9999).mean() > 0.5)


def _date_parts(frame: pd.DataFrame) -> dict[str, str]:
    parts = ("year", "quarter", "month", "week", "day", "day of year")
    return {part: names[0] for part in parts if (names := _named(frame, part))}


def read(
    frame: pd.DataFrame, lead: str, chosen: Sequence[str], order: str | None, series: np.ndarray
) -> Times:
    """`series` numbers the series that each row belongs to."""
    column = frame[lead]
    _refuse(column, column.isna().to_numpy() | (column == "").to_numpy(bool, na_value=False), "")
    if len(chosen) > 1:
        frame = frame[list(chosen)]
    offsets, used = None, [lead]
    if column.dtype.kind == "M":
        given = pd.DatetimeIndex(column).as_unit("us")
        if given.tz is not None:
            return Times(given, used)
        clock = given.to_numpy().astype(np.int64)
    elif _holds_dates(column):
        clock, offsets = dates.parse(column, order)
    elif _holds_clocks(column):
        raise InputError(f"column {lead!r} holds times of day, and no column holds their dates")
    elif lead in _named(frame, "year") and _holds_years(column):
        clock, used = _from_parts(frame, lead)
    else:
        values = _numbers(column)
        if (found := _from_numbers(values, lead)) is None:
            whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
            return Times(pd.Index(values.astype(np.int64) if whole else values), used)
        clock = found

    if offsets is None and not (clock % DAY).any():
        since_midnight, offsets, clock_columns = _time_of_day(
            frame.drop(columns=used), clock, series
        )
        clock, used = clock + since_midnight, used + clock_columns
    if unused := [name for name in chosen if name not in used]:
        raise InputError(
            f"cannot tell which part of the time {unused[0]!r} is; name such columns year, month, "
            "week, day, hour, minute or second"
        )
    if len(used) > 1:
        note(f"joined the columns {listed(used)} into the time")
    return Times(_index(clock, offsets), used)


def _index(clock: np.ndarray, offsets: np.ndarray | None) -> pd.DatetimeIndex:
    local = pd.DatetimeIndex(clock.astype("M8[us]"))
    if offsets is None:
        return local
    if (offsets == offsets[0]).all():
        return local.tz_localize(
            datetime.timezone(datetime.timedelta(microseconds=int(offsets[0])))
        )
    # Rows at local midnight are a day apart on the clock, though not in UTC.
    on_clock, in_utc = np.unique(clock), np.unique(clock - offsets)
    if len(on_clock) == len(in_utc) and len(np.unique(clock % DAY)) < len(np.unique(in_utc % DAY)):
        note("the UTC offset changes while the rows keep their time of day, so times are local")
        return local
    note("the UTC offset changes, so times are given in UTC")
    return pd.DatetimeIndex((clock - offsets).astype("M8[us]"), tz="UTC")


def _refuse(column: pd.Series, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        at = int(bad.argmax())
        fault = f"{quoted(column.iloc[at])} is not {wanted}" if wanted else "the time is blank"
        raise InputError(f"row {column.index[at]}, column {column.name!r}: {fault}")


def _numbers(column: pd.Series, wanted: str = "a date or a number") -> np.ndarray:
    if column.dtype.kind == "m":
        values = column.dt.total_seconds().to_numpy()
    elif is_text(column):
        parsed = numbers.parse({"": column}, None, "")
        values = parsed.get(
            "", pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        )
    else:
        values = column.to_numpy(float, na_value=np.nan)
    _refuse(column, ~np.isfinite(values), wanted)
    return values


def _integers(column: pd.Series, part: str, least: int, most: int) -> np.ndarray:
    if part == "quarter" and is_text(column):
        column = column.str.lstrip("Qq")
    if part == "month" and is_text(column):
        column = column.map(lambda cell: str(dates.MONTHS.get(cell.lower(), cell))).astype(
            column.dtype
        )
    values = _numbers(column, f"a {part}")
    _refuse(column, (values % 1 != 0) | (values < least) | (values > most), f"a valid {part}")
    return values.astype(np.int64)


def _from_parts(frame: pd.DataFrame, lead: str) -> tuple[np.ndarray, list[str]]:
    parts = _date_parts(frame)
    year = _integers(frame[lead], "year", 1, 9999)
    one = np.ones_like(year)

    def part(name: str, least: int, most: int) -> np.ndarray:
        return _integers(frame[parts[name]], name, least, most)

    new_year = dates.assemble(year, one, one)[0]
    if "month" in parts and "day" in parts:
        clock, real = dates.assemble(year, part("month", 1, 12), part("day", 1, 31))
        _refuse(frame[parts["day"]], ~real, "a day of that month")
        return clock, [lead, parts["month"], parts["day"]]
    if name := next(
        (x for x in ("day of year", "day") if x in parts and "week" not in parts), None
    ):
        return new_year + (part(name, 1, 366) - 1) * DAY, [lead, parts[name]]
    if "week" in parts:
        return _from_weeks(year, part("week", 1, 53), frame[parts["week"]]), [lead, parts["week"]]
    if "month" in parts:
        return dates.assemble(year, part("month", 1, 12), one)[0], [lead, parts["month"]]
    if "quarter" in parts:
        return dates.assemble(year, 3 * part("quarter", 1, 4) - 2, one)[0], [lead, parts["quarter"]]
    return new_year, [lead]


def _from_weeks(year: np.ndarray, week: np.ndarray, column: pd.Series) -> np.ndarray:
    """Week 1 holds 4 January. The two numberings put week 53 in different years."""
    readings, faults = {}, []
    one = np.ones_like(year)
    for name, shift in (
        ("ISO weeks, dated by their Monday", 3),
        ("MMWR weeks, dated by their Sunday", 4),
    ):
        fourth = [dates.assemble(year + ahead, one, 4 * one)[0] // DAY for ahead in (0, 1)]
        start, end = (days - (days + shift) % 7 for days in fourth)
        days = start + 7 * (week - 1)
        faults.append(days >= end)
        if not faults[-1].any():
            readings[name] = days * DAY
    if not readings:
        _refuse(column, min(faults, key=np.count_nonzero), "a week of that year")
    name = max(readings, key=lambda name: completeness(readings[name]))
    note(f"took {column.name!r} as {name}")
    return readings[name]


def _from_numbers(values: np.ndarray, name: str) -> np.ndarray | None:
    """20240131, seconds since 1970 or a spreadsheet's day count; None for plain numbers."""
    low, high = values.min(), values.max()
    if (values % 1 == 0).all() and low > 0 and high < 1e14:
        digits = len(str(int(low)))
        if digits in (6, 8, 10, 12, 14):
            n = values.astype(np.int64) * 10 ** (14 - digits) + 10**6 * (digits == 6)
            year, (month, day, hour, minute, second) = (
                n // 10**10,
                (n // 100**i % 100 for i in range(4, -1, -1)),
            )
            clock, real = dates.assemble(year, month, day)
            real &= (year >= 1800) & (year < 2200) & (hour <= 24) & (minute < 60) & (second < 60)
            if real.all():
                return clock + ((hour * 60 + minute) * 60 + second) * SECOND
            if real.mean() > 0.9:
                raise InputError(f"column {name!r}: {values[~real][0]:.0f} is not a real date")
    for unit, size in (
        ("seconds", 1),
        ("milliseconds", 1e3),
        ("microseconds", 1e6),
        ("nanoseconds", 1e9),
    ):
        if 1e8 * size <= high < 1e10 * size and np.median(values) >= 1e8 * size:
            note(f"took {name!r} as {unit} since 1970, in UTC")
            return np.rint(values * (SECOND / size) if size < 1e9 else values / 1000).astype(
                np.int64
            )
    if low > 10_000 and high < 80_000 and re.search("dat|stamp|^ds$", name.lower()):
        note(f"took {name!r} as a spreadsheet's count of days")
        return np.rint((values + _EXCEL_EPOCH) * 86_400).astype(np.int64) * SECOND
    return None


def _time_of_day(
    frame: pd.DataFrame, midnight: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """From other columns, if the dates repeat. Otherwise an Hours column is a measurement."""
    clock = np.zeros_like(midnight)
    used: list[str] = []

    def repeating() -> bool:
        return bool(pd.DataFrame({"series": series, "time": midnight + clock}).duplicated().any())

    clocks = [name for name in frame.columns if _holds_clocks(frame[name])]
    if not repeating() and not (clocks and frame[clocks[0]].nunique() == 1):
        return clock, None, used
    if name := next(iter([x for x in _named(frame, "hour") if x in clocks] + clocks), None):
        codes, cells = pd.factorize(frame[name].fillna(""))
        read = [dates.read_clock(cell) for cell in cells]
        _refuse(frame[name], np.array([x is None for x in read])[codes], "a time of day")
        clock, offsets = np.array(read, float)[codes].T
        zoned = not np.isnan(offsets).any()
        return clock.astype(np.int64), offsets.astype(np.int64) if zoned else None, [name]
    for part, (size, most) in _CLOCK_PARTS.items():
        if not (names := _named(frame, part)):
            break
        column = frame[names[0]]
        if part == "hour" and np.median(values := _numbers(column, "an hour")) >= 100:  # 1330
            hour, minute = np.divmod(_integers(column, "time of day", 0, 2400), 100)
            _refuse(column, minute > 59, "a time of day")
            return (hour * 60 + minute) * 60 * SECOND, None, names[:1]
        # A Min column beside hours that already tell the rows apart is a minimum.
        if used and not repeating():
            break
        clock, used = clock + _integers(column, part, 0, most) * size, [*used, names[0]]
        if part == "hour" and values.max() == 24:
            note(f"{names[0]!r} runs to 24, which was taken as the next day's 00:00")
    return clock, None, used
