"""Puts the rows in order, and deals with those that repeat a time or stray from the others."""

import numpy as np
import pandas as pd

from ..data.table import TIME, series_numbers
from ..data.timeline import DAY, HOUR, advice_on_steps, wall_clock
from ..errors import InputError, at_cell, counted, listed, note, option

REPEATS = ("mean", "sum", "first", "last", "hold")
_CLOCKS_GO_BACK = (2, 3, 4, 9, 10, 11)  # months, in either hemisphere
_RARE_DAY = 0.1  # A weekday with this share of the busiest one's days has strays.
_RARE_HOUR = 0.02  # So has an hour that occurs on this share of the days.


def _ticks(table: pd.DataFrame) -> np.ndarray:
    times = pd.Index(table[TIME])
    return times.to_numpy("M8[us]") if isinstance(times, pd.DatetimeIndex) else times.to_numpy()


def ordered(table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
    """Sorts the rows by series, in the order that they first appear, and then by time."""
    series, ticks = series_numbers(table, id), _ticks(table)
    if ((series[1:] > series[:-1]) | (series[1:] == series[:-1]) & (ticks[1:] >= ticks[:-1])).all():
        return table
    return table.iloc[np.lexsort((ticks, series))]


def merged(table: pd.DataFrame, groups: np.ndarray, how: str) -> pd.DataFrame:
    """Returns a row for each group, indexed by its number.

    Text and times are not added or averaged.
    """
    grouped = table.groupby(groups, sort=False)
    result = grouped.last() if how in ("last", "hold") else grouped.first()
    if how in ("mean", "sum"):
        values = table.drop(columns=TIME).select_dtypes("number").groupby(groups, sort=False)
        total = values.sum(min_count=1) if how == "sum" else values.mean()
        result[total.columns] = total
    return result


def _again(table: pd.DataFrame, id: tuple[str, ...]) -> np.ndarray:
    series, ticks = series_numbers(table, id), _ticks(table)
    return np.append(False, (series[1:] == series[:-1]) & (ticks[1:] == ticks[:-1]))


def one_for_each_time(
    table: pd.DataFrame, id: tuple[str, ...], repeats: str | None
) -> pd.DataFrame:
    if not (again := _again(table, id)).any():
        return table
    if repeats:
        rows = counted(int(again.sum()), "row")
        note(f"merged {rows} into others of the same time, by {repeats}")
        return merged(table, (~again).cumsum(), repeats)
    distinct = table.drop_duplicates()
    again, times = _again(distinct, id), pd.Index(distinct[TIME])
    if (clash := again & ~_in_the_repeated_hour(times, again)).any():
        at = int(clash.argmax())
        several = f"{option('id', 'COLUMN')} for each column that tells series apart"
        raise InputError(
            f"rows {distinct.index[at - 1]} and {distinct.index[at]} repeat the timestamp "
            f"{times[at]}; pass {several}, merge such rows with {option('repeats', 'mean')}, or "
            f"for events {advice_on_steps(times, 'add them up')} {option('repeats', 'sum')}"
        )
    if len(distinct) < len(table):
        note(f"dropped {counted(len(table) - len(distinct), 'row')} that repeated others exactly")
    if not again.any():
        return distinct
    days = listed(dict.fromkeys(str(x)[:10] for x in times[again]))
    note(f"the clock went back on {days}; took the mean of the hour that came twice")
    return merged(distinct, (~again).cumsum(), "mean")


def clock_may_go_back(times: pd.Index) -> np.ndarray:
    """Marks the night before a Sunday in spring or autumn, if the times are local and
    have hours."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz or times.is_normalized:
        return np.zeros(len(times), bool)
    later = times + pd.Timedelta(hours=1)
    in_the_night = (later.day_of_week == 6) & (later.hour <= 4)
    return np.asarray(in_the_night & later.month.isin(_CLOCKS_GO_BACK))


def _in_the_repeated_hour(times: pd.Index, again: np.ndarray) -> np.ndarray:
    """Marks the rows that a clock's going back explains.

    That is one hour in a year, and no time in it comes a third time.
    """
    fitting = again & ~np.roll(again, 1) & clock_may_go_back(times)
    if fitting.any():
        chosen = pd.Series(times[fitting])
        years = chosen.groupby(chosen.dt.year)
        fitting[fitting] = years.transform("max") - years.transform("min") < pd.Timedelta(hours=1)
    return fitting


def without_strays(table: pd.DataFrame) -> pd.DataFrame:
    """Leaves out the few rows on a weekday or at an hour that is closed, which would make it pass
    for open."""
    times = pd.Index(table[TIME])
    if not isinstance(times, pd.DatetimeIndex):
        return table
    distinct = pd.unique(clock := wall_clock(times))
    days = np.sort(pd.unique(distinct // DAY))
    stray = np.isin(clock // DAY, closed) if len(closed := _on_closed_weekdays(days)) else False
    if hours := _opening_hours(distinct, len(days)):
        stray = stray | (clock % DAY < hours[0]) | (clock % DAY > hours[1])
    if not np.any(stray):
        return table
    note(
        f"left out {counted(int(np.sum(stray)), 'row')} at "
        f"{listed(times[np.asarray(stray)].unique(), 3)}, on a "
        f"weekday or at an hour that has next to none; {option('every')} keeps every row"
    )
    return table[~np.asarray(stray)]


def _on_closed_weekdays(days: np.ndarray) -> np.ndarray:
    counts = np.bincount(days % 7, minlength=7)
    rare = counts <= max(_RARE_DAY * counts.max(), 1)
    if counts.max() < 6 or (counts >= counts.max() / 2).sum() < 3:  # too short, or not daily
        return days[:0]
    recent = np.bincount(days[days > days[-1] - 14] % 7, minlength=7)  # twice lately is a new habit
    return days[(rare & (recent < 2))[days % 7]]


def _opening_hours(clock: np.ndarray, days: int) -> tuple[int, int] | None:
    """Returns the first and the last usual time of day, if there are others and all of those are
    rare."""
    counts = pd.Series(clock % DAY).value_counts()
    usual = counts[counts >= days / 2]
    if days < 10 or len(usual) < 2 or usual.sum() < 0.95 * len(clock):
        return None
    first, last = int(usual.index.min()), int(usual.index.max())
    outside = counts[(counts.index < first - HOUR // 4) | (counts.index > last + HOUR // 4)]
    if len(outside) > 0 and outside.max() <= max(_RARE_HOUR * days, 1):
        return first - HOUR // 4, last + HOUR // 4
    return None


def refuse_stray_time(times: pd.Index, column: pd.Series) -> None:
    """Refuses a time that lies far from all others.

    A mistyped year would otherwise pass for the start of a new recording.
    """
    distinct = times.unique().sort_values()
    if not isinstance(times, pd.DatetimeIndex) or len(distinct) < 10:
        return
    span = max(distinct[-3] - distinct[2], pd.Timedelta(days=300))
    for far, near in [(0, 1), (1, 2), (-1, -2), (-2, -3)]:
        if abs(distinct[far] - distinct[near]) > span:
            cell = at_cell(column, int((times == distinct[far]).argmax()))
            others = f"the other times, {distinct[2]} to {distinct[-3]}"
            raise InputError(f"{cell} is far from {others}; is its year mistyped?")
