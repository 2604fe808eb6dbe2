"""The time of day, where it has columns of its own."""

import itertools

import numpy as np
import pandas as pd

from ..data.table import is_text
from ..data.timeline import DAY, HOUR, SECOND
from ..errors import InputError, listed, note
from . import dates
from .time_parts import holds_clocks, integers, named, refuse

_CLOCK_PARTS = {"hour": (HOUR, 24), "minute": (60 * SECOND, 59), "second": (SECOND, 60)}


def read(
    frame: pd.DataFrame, midnight: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Reads the time of day from other columns, if the dates repeat.

    Otherwise an Hours column is a measurement.
    """
    clock = np.zeros_like(midnight)
    used: list[str] = []

    def repeating() -> bool:
        return bool(pd.DataFrame({"series": series, "time": midnight + clock}).duplicated().any())

    if repeating():
        starts = ((x, dates.interval_starts(frame[x])) for x in frame.columns if is_text(frame[x]))
        frame = frame.assign(**dict(itertools.islice((x for x in starts if x[1] is not None), 1)))
    clocks = [name for name in frame.columns if holds_clocks(frame[name])]
    if not repeating() and not (clocks and frame[clocks[0]].nunique() == 1):
        return clock, None, used
    if name := next(iter([x for x in named(frame, "hour") if x in clocks] + clocks), None):
        codes, cells = pd.factorize(frame[name].fillna(""))
        read = [dates.read_clock(cell) for cell in cells]
        refuse(frame[name], np.array([x is None for x in read])[codes], "a time of day")
        clock, offsets = np.array(read, float)[codes].T
        zoned = not np.isnan(offsets).any()
        return clock.astype(np.int64), offsets.astype(np.int64) if zoned else None, [name]
    for part, (size, most) in _CLOCK_PARTS.items():
        if not (names := named(frame, part)):
            break
        column = frame[names[0]]
        if part == "hour" and np.median(values := integers(column, "hour", 0, 2400)) >= 100:  # 1330
            hour, minute = np.divmod(values, 100)
            refuse(column, minute > 59, "a time of day")
            return (hour * 60 + minute) * 60 * SECOND, None, names[:1]
        # A Min column beside hours that already tell the rows apart is a minimum.
        if used and not repeating():
            break
        if part == "hour" and values.max() == 25:
            return _across_clock_changes(midnight, values, 24, column) * HOUR, None, names[:1]
        clock, used = clock + integers(column, part, 0, most) * size, [*used, names[0]]
        if part == "hour" and values.max() == 24:
            note(f"{names[0]!r} runs to 24, which was taken as the next day's 00:00")
    for name in [] if used else named(frame, "period"):
        most = pd.to_numeric(frame[name], errors="coerce").max()
        if usual := {24: 24, 25: 24, 48: 48, 50: 48, 96: 96, 100: 96}.get(most):
            note(f"took {name!r} as one of the day's {usual} periods, each dated by its start")
            number = integers(frame[name], "period", 1, most)
            number = _across_clock_changes(midnight, number, usual, frame[name])
            return (number - 1) * (DAY // usual), None, [name]
    return clock, None, used


def _across_clock_changes(
    midnight: np.ndarray, number: np.ndarray, usual: int, column: pd.Series
) -> np.ndarray:
    """Counts the periods of days that may be an hour longer or shorter, on the last day's clock."""
    if number.max() <= usual:
        return number
    days, day_of = np.unique(midnight, return_inverse=True)
    periods = pd.Series(number).groupby(day_of).agg(["max", "nunique"])
    calendar, hour = pd.DatetimeIndex(days.astype("M8[us]")), usual // 24
    sunday = calendar.day_of_week == 6
    long = periods["max"].to_numpy() > usual
    refuse(column, (long & ~sunday)[day_of] & (number > usual), "valid where no clock goes back")
    spring = calendar.month.isin((3, 4) if calendar.month[long][0] > 6 else (9, 10))
    short = sunday & spring & (periods["nunique"].to_numpy() == usual - hour)
    short[[0, -1]] = False
    change = short.astype(int) - long
    shift = change[::-1].cumsum()[::-1]  # in hours, for each day
    if np.ptp(np.append(shift, 0)) > 1:
        raise InputError(
            f"column {column.name!r}: days that are an hour longer and an hour shorter do not take "
            "turns; give the times in UTC, or leave out the extra hours"
        )
    for day in np.flatnonzero(short):
        number = number.copy()  # some skip the lost hour's number, and some the last
        number[day_of == day] = np.unique(number[day_of == day], return_inverse=True)[1] + 1
    note(
        f"the clock went back on {listed(calendar[long].date)}; to keep the rows evenly spaced, "
        "all are dated on the last day's clock"
    )
    return number + shift[day_of] * hour
