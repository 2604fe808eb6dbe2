"""Reads dates and clock times as people write them. Every result is in microseconds."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import cast

import babel
import numpy as np
import pandas as pd

from ..data.inference import completeness
from ..data.timeline import DAY, HOUR
from ..errors import InputError, at_cell, note, option
from . import zones
from .languages import months_in

ORDERS = {"ymd": "year first", "mdy": "month first", "dmy": "day first"}

# A cell with one of these is a date by itself. `languages` translates the others.
MONTHS = {
    name: x for language in ("es", "fr", "de", "en") for name, x in months_in(language).items()
}
MONTHS["mrz"] = 3  # as German Excel writes it
_FILLERS = {*"st nd rd th of de at t m 年 月 日 년 월 일 tues thur thurs".split()}  # noqa: SIM905
_WEEKDAYS = babel.Locale("en").days["format"]
_FILLERS |= {x.lower() for width in ("wide", "abbreviated") for x in _WEEKDAYS[width].values()}

_SEPARATORS = " _,-\xa0"
_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+")
_DATE_CHARACTERS = re.compile(r"'?\w[\w\s,./'-]*")
_CLOCK_START = re.compile(
    r"(?<![0-9:])[0-9]{1,2}(?::| ?[ap]\.?m\b)|(?<=[0-9]{8}t)[0-9]|(?<= )[0-9]{1,2}\.[0-9]{2}$"
)
_CLOCK = re.compile(
    r"([0-9]{1,2}?)(?:[:.]?([0-9]{2})(?:[:.]?([0-9]{2})(?:[.,:]([0-9]+))?)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*\(?([a-z]*)\)?\s*(?:([+-])([0-9]{1,2}?):?([0-9]{2})?)?"
)
_DASHES = "-\u2013\u2014"
_INTERVAL = rf"(\s+([{_DASHES}]|to|bis)\s+|/\d{{4}}-).*$"
_TIGHT_INTERVAL = rf"(:\d\d)[{_DASHES}](\d\d?:\d\d)$"  # which is also how a UTC offset is written
_SPAN = rf"^(\d{{4}}) ?[/{_DASHES[::-1]}] ?(\d\d|\d{{4}})$"
_Fields = dict[str, tuple[int, int, int]]  # year, month and day, under each order that is possible


def _split(cell: str) -> tuple[str, str]:
    cell = cell.lower()
    if found := _CLOCK_START.search(cell):
        return cell[: found.start()].rstrip(_SEPARATORS), cell[found.start() :]
    return cell, ""


def is_date(cell: str) -> bool:
    date, clock = _split(cell)
    return len(cell) < 64 and bool(_fields(date)) and (not clock or read_clock(clock) is not None)


def is_clock(cell: str) -> bool:
    date, clock = _split(cell)
    return not date and read_clock(clock) is not None


def month_of(name: str) -> int | None:
    """Returns the number of a month's name, or of the first month in Q1 to Q4."""
    if quarter := re.fullmatch(r"q(?:tr|uarter)? ?([1-4])", name):
        return 3 * int(quarter[1]) - 2
    return MONTHS.get(name.removesuffix("."))


def first_years(column: pd.Series) -> pd.Series:
    """Dates a column of years that span two, such as 2013/14, by the first. In any other column
    2011/12 is a month, and it is returned as it is."""
    if not column.iloc[len(column) // 2 :][:1].str.match(_SPAN).all():
        return column
    spans = pd.Series(column.unique()).str.extract(_SPAN).dropna().astype(int)
    if len(spans) < 2 or ((spans[1] - spans[0]) % 100 != 1).any():
        return column
    note(f"{column.name!r} holds years that span two, so each is dated by the first")
    return column.str.replace(_SPAN, r"\1-01-01", regex=True)


def interval_starts(column: pd.Series) -> pd.Series | None:
    """Returns the starts of cells such as `2024-01-31 23:00 - 00:00` or `23:00-24:00`, and
    otherwise None."""
    sample = {*column.iloc[:20], *column.iloc[:: len(column) // 29 + 1]} - {""}
    ends = {x[2] for cell in sample if (x := re.search(_TIGHT_INTERVAL, cell))}
    pattern, start = (_TIGHT_INTERVAL, r"\1") if len(ends) > 2 else (_INTERVAL, "")

    def is_interval(cell: str) -> bool:
        first = re.sub(pattern, start, cell)
        date_and_clock = not _split(first)[1] and is_clock(cell[len(first) :].lstrip(" -"))
        return first != cell and (is_date(first) or is_clock(first)) and not date_and_clock

    if 2 * sum(map(is_interval, sample)) <= len(sample):
        return None
    note(f"{column.name!r} holds intervals, so each row is dated by its start")
    return column.str.replace(pattern, start, regex=True)


@functools.lru_cache(maxsize=1 << 17)
def read_clock(text: str) -> tuple[int, int | None] | None:
    """Returns the time since midnight, and the UTC offset if there is one."""
    if not (found := _CLOCK.fullmatch(text.lower())):
        return None
    hours, minutes, seconds, fraction, half, zone, sign, *offset_parts = found.groups("")
    hour, minute, second = int(hours), int(minutes or 0), int(seconds or 0)
    if hour > (12 if half else 24) or minute > 59 or second > 60:
        return None
    if zone and zone not in zones.offsets():
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    offset = int(zones.offsets()[zone] * HOUR) if zone else None
    if sign:
        offset = int(sign + "1") * (int(offset_parts[0]) * 60 + int(offset_parts[1] or 0))
        offset *= HOUR // 60
    time = ((hour * 60 + minute) * 60 + second) * 10**6 + int(fraction[:6].ljust(6, "0"))
    return None if abs(offset or 0) >= DAY else (time, offset)


def _fields(date: str) -> _Fields:
    """Returns a date's year, month and day under each order that is possible.

    A year of two digits is left as it is.
    """
    if not _DATE_CHARACTERS.fullmatch(date):
        return {}
    tokens = [token for token in _TOKEN.findall(date) if token not in _FILLERS]
    words = [token for token in tokens if not token.isdigit()]
    digits = [token for token in tokens if token.isdigit()]
    sizes = tuple(map(len, digits))
    if not all(map(str.isascii, digits)) or max(sizes, default=0) > 8 or len(words) > 1:
        return {}
    n = list(map(int, digits))
    if not words and sizes == (8,):
        return {"ymd": (n[0] // 10_000, n[0] // 100 % 100, n[0] % 100)}
    if not words and sizes == (4, 4) and n[1] == n[0] + 1:
        return {"ymd": (n[0], 1, 1)}
    if not set(sizes) <= {1, 2, 4}:
        return {}
    if len(n) == 2 and sizes.count(4) == 1 and words in ([], ["q"], ["w"], ["h"], ["s"]):
        year, part = n if sizes[0] == 4 else n[::-1]
        if words != ["w"]:
            months = {"q": 3, "h": 6, "s": 6}[words[0]] if words else 1
            return {"ymd": (year, months * (part - 1) + 1, 1)}
        try:
            return {"ymd": datetime.date.fromisocalendar(year, part, 1).timetuple()[:3]}
        except ValueError:
            return {}
    if words:
        if (month := MONTHS.get(words[0])) is None or len(n) not in (1, 2):
            return {}
        if len(n) == 1:
            return {"ymd": (n[0], month, 1)} if sizes[0] > 1 else {}
        readings = {"ymd": (n[0], month, n[1]), "dmy": (n[1], month, n[0])}
        if sizes[0] == 4:
            return {"ymd": readings["ymd"]}
        return {"dmy": readings["dmy"]} if sizes[1] == 4 or tokens[0] in words else readings
    if len(n) != 3 or sizes[1] == 4:
        return {}
    year_first = {"ymd": (n[0], n[1], n[2])} if sizes[0] > 1 and sizes[2] < 4 else {}
    year_last = {"mdy": (n[2], n[0], n[1]), "dmy": (n[2], n[1], n[0])}
    return year_first | (year_last if sizes[0] < 4 and sizes[2] > 1 else {})


def assemble(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns midnight of each date, and whether the calendar has that date."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return days.astype(np.int64) * DAY, real & (year >= 1) & (year <= 9999)


def with_century(years: np.ndarray) -> np.ndarray:
    """Completes two-digit years to the shortest span that they can make, starting at most five
    years ahead."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    start = first + (datetime.date.today().year + 5 - first) // 100 * 100
    return np.where(years < 100, start + (years - first) % 100, years)


def parse(column: pd.Series, order: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns each cell's time on the local clock, and the UTC offsets if the cells have them."""
    if order is not None and order not in ORDERS:
        raise InputError(f"the date order must be one of {', '.join(ORDERS)}, not {order!r}")
    if column.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?").all():
        times = pd.to_datetime(column, format="ISO8601", errors="coerce")
        if times.notna().all():
            return times.to_numpy("M8[us]").astype(np.int64), None

    def refuse(bad: np.ndarray, fault: str) -> InputError:
        return InputError(f"{at_cell(column, int(bad.argmax()))} {fault}")

    date_of, dates, clock_of, clocks = _distinct_parts(column)
    fields = list(map(_fields, dates))
    read = [read_clock(clock or "0") for clock in zones.settled(clocks)]
    unread = np.array([not x for x in fields])[date_of] | np.array([not x for x in read])[clock_of]
    if unread.any():
        raise refuse(unread, "is not a date such as 2024-01-31 or 2024-01-31 23:00")
    since_midnight = np.array([x[0] for x in read if x])[clock_of]
    offsets = np.array([x[1] for x in read if x], float)[clock_of]
    if (plain := np.isnan(offsets)).any() and not plain.all():
        rare = plain if 2 * plain.sum() < len(plain) else ~plain
        raise refuse(rare, f"has {'no' if rare is plain else 'a'} UTC offset, unlike other rows")

    readings, faults = {}, {}
    for name in [order] if order else ORDERS:
        # A cell that can be read in one way only is read so, as in a half-converted spreadsheet.
        triples = [x[min(x)] if len(x) == 1 else x.get(name, (1, 0, 0)) for x in fields]
        year, month, day = np.array(triples).T
        midnight, real = assemble(with_century(year), month, day)
        if real.all():
            readings[name] = midnight[date_of] + since_midnight
        faults[name] = ~real[date_of]
    if not readings:
        name = min(faults, key=lambda name: int(faults[name].sum()))
        free = any(len(x) > 1 for x in fields)
        raise refuse(
            faults[name], "is not a real date" + (f" with the {ORDERS[name]}" if free else "")
        )
    return _choose(readings, refuse), None if plain.all() else offsets.astype(np.int64)


def _distinct_parts(column: pd.Series) -> tuple[np.ndarray, pd.Index, np.ndarray, pd.Index]:
    """Returns the distinct dates and clock times, and each cell's number among both.

    A few of them make up many cells.
    """
    column = column.reset_index(drop=True).str.lower()
    parts = []
    for colon, cells in column.groupby(column.str.find(":").to_numpy(int)):
        if (cut := cast(int, colon) - 2) > 0:  # the hour has two digits, or one after a separator
            date = cells.str.slice(0, cut).str.rstrip(_SEPARATORS)
            clock = cells.str.slice(cut).str.lstrip(_SEPARATORS + "t")
            parts.append(pd.DataFrame({"date": date, "clock": clock}))
        else:
            pairs = map(_split, cells)
            parts.append(pd.DataFrame(pairs, cells.index, ["date", "clock"], column.dtype))
    both = pd.concat(parts).sort_index()
    return (*pd.factorize(both["date"]), *pd.factorize(both["clock"]))


def _choose(
    readings: dict[str, np.ndarray], refuse: Callable[[np.ndarray, str], InputError]
) -> np.ndarray:
    """Chooses the order of day, month and year.

    One order is taken only if it gives an even series, and the others are full of holes.
    """
    first = next(iter(readings.values()))
    if all(np.array_equal(first, other) for other in readings.values()):
        return first
    scores = {name: completeness(times) for name, times in readings.items()}
    best, second, *_ = sorted(scores, key=lambda name: -scores[name])
    if scores[best] >= 0.6 and scores[second] < 0.6 * scores[best]:
        advice = f"see {option('date_order')}"
        note(f"read dates with the {ORDERS[best]}, which spaces them evenly; {advice}")
        return readings[best]
    raise refuse(
        readings[best] != readings[second],
        f"is ambiguous: the dates could be {ORDERS[best]} or {ORDERS[second]}; "
        f"pass {option('date_order', best)} or {option('date_order', second)}",
    )
