"""Puts events and irregular readings on a grid of steps, each dated by its start."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import limits
from ..data.table import TIME, is_text, series_numbers
from ..data.timeline import DAY, HOUR, SECOND, wall_clock
from ..errors import InputError, counted, listed, note, option
from .rows import merged

_LENGTHS = {
    "ms": SECOND // 1000,
    "s|sec|second": SECOND,
    "min|minute": 60 * SECOND,
    "h|hr|hour": HOUR,
    "d|day": DAY,
    "w|week": 7 * DAY,
}
_MONTHS = {"mo|month": 1, "q|quarter": 3, "y|year": 12}
_MONDAY = 4 * DAY  # the first after the epoch
_FINISHED = 0.9  # a log of changes must reach so far into its last step


@dataclass(frozen=True)
class Step:
    unit: str  # as a Timeline's
    size: float

    @classmethod
    def parse(cls, text: str) -> "Step":
        found = re.fullmatch(r"(\d+(?:\.\d+)?)? ?([a-z]*)", str(text).strip().lower())
        # "MS" is pandas' name for a month.
        if found and str(text)[-2:] != "MS" and (count := float(found[1] or 1)) > 0:
            if found[1] and not found[2]:
                return cls("number", count)
            for unit, sizes in (("time", _LENGTHS), ("month", _MONTHS)):
                for names, size in sizes.items():
                    whole = not count * size % 1 and count * size < 2**60
                    if whole and re.fullmatch(f"({names})s?", found[2]):
                        return cls(unit, int(count * size))
        raise InputError(f"every must be a step such as 15min, 1h, 1d, 1w or 1mo, not {text!r}")

    def number(self, clock: np.ndarray) -> np.ndarray:
        if self.unit == "number":
            return np.floor(clock / self.size + 1e-9).astype(np.int64)
        if self.unit == "month":
            return clock.astype("M8[us]").astype("M8[M]").astype(np.int64) // int(self.size)
        return (clock - _MONDAY) // int(self.size)

    def start(self, number: np.ndarray) -> np.ndarray:
        if self.unit == "number":
            return (number * self.size).round(12) if self.size % 1 else number * int(self.size)
        if self.unit == "month":
            return (number * int(self.size)).astype("M8[M]").astype("M8[us]").astype(np.int64)
        return number * int(self.size) + _MONDAY


def regrid(
    table: pd.DataFrame, id: tuple[str, ...], every: str, how: str, future: bool
) -> pd.DataFrame:
    """Puts rows that are in order on a grid. A step without a row is blank, or 0 in a sum."""
    step, times, series = Step.parse(every), pd.Index(table[TIME]), series_numbers(table, id)
    if isinstance(times, pd.DatetimeIndex) == (step.unit == "number"):
        if future and times.equals(pd.RangeIndex(len(times))):  # it has a row for each step
            return table
        plain = "no unit, since the times are plain numbers"
        wanted = "a unit, as in 1h" if step.unit == "number" else plain
        raise InputError(f"{option('every', every)} needs {wanted}")
    clock = _clock(times, step)
    number = step.number(clock)
    heads = np.flatnonzero(np.diff(series, prepend=-1))
    first, last = np.minimum.reduceat(number, heads), np.maximum.reduceat(number, heads)
    # A log of events ends for all its series at once, and a regular series where its rows do.
    regular = _is_regular(clock, series)
    if how in ("sum", "hold") and not regular.all():
        last[~regular] = last[~regular].max()
    counts = last - first + 1
    limits.check(f"rows at a step of {every}", int(counts.sum(dtype=float)), limits.ROWS)
    limits.check(f"cells at a step of {every}", int(counts.sum()) * table.shape[1], limits.CELLS)
    offsets, owner = counts.cumsum() - counts - first, np.arange(len(counts)).repeat(counts)
    numbers = np.arange(len(owner)) - offsets[owner]
    if how == "hold":
        into = (clock - step.start(number)) / (step.start(number + 1) - step.start(number))
        into = into.clip(0, 1 - 1e-6)
        result = _held(table, offsets[series] + number + into, owner)
    else:
        result = merged(table, offsets[series] + number, how)
    empty = ~np.isin(np.arange(counts.sum()), result.index)
    if how != "sum" and empty.sum() > limits.FILLED_PER_ROW * len(result):
        raise InputError(f"nearly all steps of {every} are empty; take a longer one")
    result = result.reindex(pd.RangeIndex(len(owner)))
    result = result.assign(**{x: table[x].array[heads[owner]] for x in id})
    result[TIME] = _times(step.start(numbers), times, step)
    values = [name for name in table.columns[1:] if not is_text(table[name])]
    if how == "sum":
        result.loc[empty, values] = 0.0
    if len(result) != len(table) or not times.equals(pd.Index(result[TIME])):
        _note(table, id, every, how, len(result), int(empty.sum()))
    ends_early = how == "hold" and into.any() and into[clock.argmax()] < _FINISHED
    if ends_early and counts.max() > 1 and not future:
        note(f"left out the unfinished step at {result[TIME].max()}")
        return result[numbers < last.max()]
    if future or how not in ("mean", "sum"):
        return result

    log = np.where(regular, np.arange(len(counts)), -1)
    cut = np.zeros(len(result), bool)
    partial: dict[bytes, np.ndarray] = {}
    for name in values:
        valued = table[name].notna().to_numpy()
        if (key := np.packbits(valued).tobytes()) not in partial:
            steps = _partial(log[series][valued], clock[valued], step, how)
            partial[key] = pd.MultiIndex.from_arrays([log[owner], numbers]).isin(steps)
        result.loc[partial[key], name] = np.nan
        cut |= partial[key]
    if cut.any():
        note(f"left out the unfinished step at {listed(result[TIME][cut].unique(), 3)}")
    at_an_end = (numbers == first[owner]) | (numbers == last[owner])
    return result[~(cut & at_an_end & result[values].isna().all(axis=1).to_numpy())]


def _held(table: pd.DataFrame, places: np.ndarray, owner: np.ndarray) -> pd.DataFrame:
    """Returns each step's mean over a log of changes.

    A value stands until its series has another. `places` are the rows' times, in steps.
    """
    places = np.append(np.arange(len(owner)), places)  # each step begins with the value before it
    order = places.argsort(kind="stable")
    steps, lasts = places[order].astype(int), np.diff(places[order], append=len(owner))
    rows = table.reset_index(drop=True).reindex(order - len(owner)).groupby(owner[steps]).ffill()
    result, values = merged(rows, steps, "last"), rows.drop(columns=TIME).select_dtypes("number")
    total, known = (x.mul(lasts, axis=0).groupby(steps).sum() for x in (values, values.notna()))
    mean, last = total / known, result[values.columns]
    result[values.columns] = mean.mask(np.isclose(mean, last, 1e-12, 0), last)  # to keep its digits
    return result


def _follows_the_clock(times: pd.DatetimeIndex, step: Step) -> bool:
    return times.tz is None or step.unit == "month" or step.size >= DAY


def _clock(times: pd.Index, step: Step) -> np.ndarray:
    """Returns the times on the clock that the steps are counted by.

    A step within the day keeps its length across a clock change.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return times.to_numpy()
    if _follows_the_clock(times, step):
        return wall_clock(times)
    return wall_clock(times.tz_convert("UTC") + _offset(times))


def _offset(times: pd.DatetimeIndex) -> pd.Timedelta:
    return pd.Timedelta(times.max().utcoffset() or 0)


def _times(clock: np.ndarray, like: pd.Index, step: Step) -> pd.Index:
    if not isinstance(like, pd.DatetimeIndex):
        return pd.Index(clock)
    times = pd.DatetimeIndex(clock.astype("M8[us]"))
    if _follows_the_clock(like, step):
        return times.tz_localize(like.tz, np.ones(len(times), bool), "shift_forward")
    return (times - _offset(like)).tz_localize("UTC").tz_convert(like.tz).as_unit("us")


def _is_regular(clock: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Tells for each series whether half its gaps are about as long as the one before."""
    gaps = np.diff(clock)
    even = (np.abs(np.diff(gaps)) < 0.15 * gaps[1:]) & (series[2:] == series[:-2])
    rows = np.bincount(series)
    return (2 * np.bincount(series[2:], even, len(rows)) >= rows - 2) & (rows >= 8)


def _partial(log: np.ndarray, clock: np.ndarray, step: Step, how: str) -> list[tuple[int, int]]:
    """Returns each log's last step, if its rows stop earlier than in nine of ten other steps.

    A mean suffers less, and must stop earlier than in all. A regular sum's first step is judged so
    too.
    """
    edges = pd.Series(clock).groupby([log, step.number(clock)]).agg(["min", "max"])
    logs, numbers = (edges.index.get_level_values(i).to_numpy() for i in (0, 1))
    early = step.start(numbers + 1) - edges["max"].to_numpy()
    late = edges["min"].to_numpy() - step.start(numbers)
    found = []
    for own in np.split(np.arange(len(logs)), np.flatnonzero(np.diff(logs)) + 1):
        if len(own) < 2:
            continue
        # Rows are seldom on the second, so a small part of the usual wait is no sign.
        usual = np.quantile(early[own[:-1]], 0.9 if how == "sum" else 1, method="higher")
        if early[own[-1]] > 1.05 * usual:
            found.append(own[-1])
        slack = 0.05 * np.median(early[own])
        if how == "sum" and logs[own[0]] >= 0 and late[own[0]] > late[own[1:]].max() + slack:
            found.append(own[0])
    return [(logs[i], numbers[i]) for i in found]


def _note(
    table: pd.DataFrame, id: tuple[str, ...], every: str, how: str, steps: int, empty: int
) -> None:
    text = [x for x in table.columns[1:] if x not in id and is_text(table[x])]
    mixed = [x for x in text if 2 <= table[x].nunique() <= len(table) / 10]
    note(
        f"put {counted(len(table), 'row')} on {counted(steps, 'step')} of {every}, by {how}"
        + (f"; {empty:,} without a row are {'0' if how == 'sum' else 'blank'}" if empty else "")
        + (f"; {option('id', mixed[0])} would keep its values apart" if mixed else "")
    )
