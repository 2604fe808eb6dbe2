"""Turns tables whose times run across the header, so that each time has a row."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import limits
from ..data.table import TEXT, TIME, is_text, series_numbers
from ..data.timeline import DAY
from ..errors import InputError, counted, listed, note, quoted
from . import dates, header, ids, time_column
from .cleaning import is_a_total, without_footer
from .time_parts import holds_times

VALUE = "value"
_HOUR = r"(?i)^(?:h|he|hr|hour)[ _]?(\d\d?)$"  # such as HE01
_UNTIL = r" ?(?:[-\u2013]|to) ?(?=\d)"  # between an interval's start and its end
Turned = tuple[pd.DataFrame, tuple[str, ...]]  # with its id


def turned(
    frame: pd.DataFrame, id: tuple[str, ...], roles: Sequence[str], order: str | None
) -> Turned | None:
    """Turns a table whose times run across its header, so that each time has a row.

    It returns None for any other table, and if the user has given one of those columns a role.
    """
    periods = header.times_across(names := list(frame.columns))
    months, clocks = _months_across(names), _clocks_across(names)
    moving = [names[i] for i in periods] or list(months or clocks)
    if not moving or set(moving) & {*id, *roles}:
        return None
    if periods and not time_column.is_the_time(frame.drop(columns=moving)):
        _refuse_unread(names, list(periods))
    valued = np.any([_has_digits(x) for _, x in frame[moving].items()], 0)
    frame = frame.iloc[np.flatnonzero(valued)]  # no units or footers
    others = frame.drop(columns=moving)
    if frame.empty:
        return None
    if not periods and months:
        if not (years := time_column.years(others)):
            return None
        times = _months(years[1][:, None], np.array([*months.values()]))
        return _long(frame, years[0], times, moving, id, roles)
    if not periods:
        if (lead := time_column.leading(others, ())) is None or not holds_times(others[lead]):
            return None
        frame = without_footer(frame, lead)
        days = time_column.read(frame[[lead]], lead, (), order, np.arange(len(frame))).values
        times = days.to_numpy("M8[us]")[:, None] + np.array([*clocks.values()], "m8[us]")
        return _long(frame, lead, times, moving, id, roles)
    if all(isinstance(x, int) and x >= 1000 for x in periods.values()):
        across = np.array([*periods.values()])
        for name in (str(x) for x, column in others.items() if is_text(column)):
            if (down := others[name].str.lower().map(dates.month_of)).notna().all():
                times = _months(across, down.to_numpy(int)[:, None])
                return _long(frame, name, times, moving, id, roles)
        times = _months(across, np.array(1))
    elif all(isinstance(x, int) for x in periods.values()):
        times = np.array([*periods.values()])
    else:
        cells = pd.Series(moving, [1] * len(moving), TEXT, "header")
        times = dates.parse(dates.first_years(cells), order)[0].astype("M8[us]")
    if time_column.is_the_time(others):  # so the header's dates are labels, such as maturities
        return None
    return _long(frame, None, times, moving, id, roles)


def _refuse_unread(names: list[str], times: list[int]) -> None:
    """Refuses a name among the times that cannot be read as one.

    A name that has the shape of the times beside it is one of them, and must not be lost.
    """

    def shape(name: str) -> str:
        return re.sub(r"[^\W\d]+\.?", "a", re.sub(r"\d", "0", name))

    shapes, places = {shape(names[i]) for i in times}, set(times)
    for i, name in enumerate(names):
        if i not in places and shape(name) in shapes and not is_a_total(name):
            raise InputError(
                f"the header has times such as {quoted(names[times[0]])}, but {quoted(name)} "
                "cannot be read as one; correct it, or delete that column"
            )


def _has_digits(column: pd.Series) -> np.ndarray:
    return (column.str.contains(r"\d") if is_text(column) else column.notna()).to_numpy(bool)


def _months_across(names: list[str]) -> dict[str, int]:
    """Returns the columns of the twelve months or four quarters, with the month that each begins
    in."""
    found = {name: month for name in names if (month := dates.month_of(name.lower()))}
    if sorted(found.values()) in (list(range(1, 13)), [1, 4, 7, 10]):
        return found
    numbered = {name: int(name) for name in names if name.isdecimal()}
    return numbered if list(numbered.values()) == list(range(1, 13)) else {}


def _clocks_across(names: list[str]) -> dict[str, int]:
    """Returns the columns of evenly spaced times of day, with the time since the row's midnight."""
    starts = {x: re.sub(_HOUR, r"\1:00", re.split(_UNTIL, x)[0]) for x in names}
    found = {x: y for x, at in starts.items() if dates.is_clock(at) and (y := dates.read_clock(at))}
    gaps = np.diff(clock := [x[0] for x in found.values()]) % DAY
    if len(gaps) < 5 or not gaps[0] or (gaps != gaps[0]).any():
        return {}
    return dict(zip(found, clock[0] + np.append(0, gaps.cumsum()), strict=True))


def _months(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    return dates.assemble(year, month, np.array(1))[0].astype("M8[us]")


def _long(
    frame: pd.DataFrame,
    down: str | None,
    times: np.ndarray,
    moving: list[str],
    id: tuple[str, ...],
    roles: Sequence[str],
) -> Turned:
    """Gives each cell of the columns `moving` a row.

    `times` broadcasts to the cells of the columns `moving`. `down` holds a part of them.
    """
    limits.check("values", len(frame) * len(moving), limits.ROWS)
    others = frame.drop(columns=[*moving, down] if down else moving)
    starts = pd.factorize(frame[down])[0] if down else np.zeros(len(frame), int)
    if not id and len(set(starts)) < len(starts):
        labels = [x for x in others.columns if ids.is_label(others[x])]
        codes = [x for x in others.columns if x not in labels and ids.is_whole(others[x])]
        sets = (x for y in (labels, labels + codes) for x in ids.smallest_sets(others, y, starts))
        id = next((x[0] for x in sets if x), ())
        if not id:
            id, others = ("series",), others.assign(series=others.groupby(starts).cumcount() + 1)
    kept = [name for name in others.columns if name in (*id, *roles)]
    cells = frame[moving]
    if any(is_text(cells[name]) for name in moving):
        cells = cells.astype(TEXT).fillna("")
    long = others[kept].iloc[np.tile(np.arange(len(frame)), len(moving))]
    long.insert(0, TIME, np.broadcast_to(times, cells.shape).T.flatten())
    long[VALUE + ("_" if VALUE in kept else "")] = pd.concat([cells[x] for x in moving]).array

    unused = [name for name in others.columns if name not in kept]
    note(
        f"the times run across {counted(len(moving), 'column')}, whose cells are now {VALUE!r}"
        + (f", with the id {listed(map(repr, id))}" if id else "")
        + (f"; left out {listed(map(repr, unused))}" if unused else "")
    )
    return long, id


def trimmed(table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
    """Drops a turned table's cells before a series begins, and after the last time that has a
    value."""
    valued = table.iloc[:, -1].notna()
    begun = valued.groupby(series_numbers(table, id)).cummax().to_numpy()
    due = (table[TIME] <= table[TIME][valued.to_numpy()].max()).to_numpy()
    return table[begun & due] if begun.any() else table
