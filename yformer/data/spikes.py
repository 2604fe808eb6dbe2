"""Finds wild values, which are then treated as missing: spikes, and codes such as 4294967295.

A few values are wild if a wide gap lies between them and all the others of their series. A peak is
real, and stays, if it recurs, if many series share it or if a predictor explains it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import counted, listed, note, number
from ..settings import Settings
from . import public_holidays
from .series import Series, subject
from .table import is_text, numeric
from .timeline import Timeline

# The gaps, as ratios: in the rise above the neighbours; in the distance from the series' median,
# which finds a run of rows too; and that of a code, which nothing excuses.
_SPIKE, _RUN, _CODE = 3.5, 20, 1000
_FEWEST_ROWS, _FEWEST_FOR_SPIKES = 4, 10
_FEW, _RARE, _RARE_CODES = 3, 0.02, 0.2  # so many values may be wild, or that share of the rows
_MANY_ZEROS, _LUMP = 0.3, 50  # with that share, sales come in lumps, and the gap must be so wide
_NEW_LEVEL = 10  # times the old one, beyond which it takes three rows to show
_ECHO, _EXPLAINED = 3, 8  # a peak is borne out by one that is so many times smaller
_REGULAR = 0.06  # peaks recur if their distances differ by this share
_SHARED, _NOTABLE = 0.8, 2.5  # that quantile of the series must rise by so many mean changes
_UNUSUAL = 0.1  # the share of the rows that a predictor may single out
_LIKE = 2  # times the largest change that a fit saw
_MODEST = 1.5  # times the level
_WINDOW = 5


class _Peak(NamedTuple):
    row: int
    target: str
    size: float  # with its sign, in the series' largest usual rises


def without_spikes(
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    settings: Settings,
    known: np.ndarray | None = None,
) -> pd.DataFrame:
    """`known` has a fit's `largest_steps` for these series. Their like is no spike."""
    targets, causes = settings.targets, [table[x] for x in settings.past + settings.known]
    if settings.holidays:
        days = public_holidays.predictors(settings.holidays, (), timeline, series.times)
        causes += [pd.Series(x) for x in days[:, :-1].T]
    positions, peaks = timeline.placed(series).positions, []
    for j, name in enumerate(targets):
        column = _Column(table[name], series)
        for i in column.suspects():
            rows, values, rises = column.of(i)
            sizes = _sizes(values, rises)
            real = _recurring(positions[rows], rises, sizes != 0, timeline)
            real |= _may_be_yearly(positions[rows], values, rises, timeline.year)
            if known is not None:
                real |= _steps(values).max() <= _LIKE * known[i, j]
            for k in np.flatnonzero(sizes).tolist():
                excused = real[k] or any(_explains(x.iloc[rows], k, rises) for x in causes)
                if abs(sizes[k]) >= _CODE or not excused:
                    peaks.append(_Peak(rows[k], name, sizes[k]))
    if peaks and len(series) * len(targets) > 1:
        peaks = _unshared(peaks, table, series, targets)
    return _blanked(table, series, peaks)


def without_codes(table: pd.DataFrame, series: Series, names: Sequence[str]) -> pd.DataFrame:
    """Other peaks stay, as a predictor's must."""
    peaks = []
    for name in (x for x in names if not is_text(table[x])):
        column = _Column(table[name], series)
        for rows, values, rises in map(column.of, column.suspects()):
            sizes = _sizes(values, rises)
            peaks += [_Peak(x, name, _CODE) for x in rows[np.abs(sizes) >= _CODE]]
    return _blanked(table, series, peaks)


def as_they_came(
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    settings: Settings,
    known: np.ndarray,
    seen: np.ndarray,
) -> pd.DataFrame:
    """For a backtest. Each row that a fit has not `seen` is judged by those before it alone."""
    targets, peaks = list(settings.targets), []
    earlier = table.assign(**{x: table[x].where(seen) for x in targets})
    earlier = without_spikes(earlier, series, timeline, settings, known)
    table = table.assign(**{x: earlier[x].where(seen, table[x]) for x in targets})
    for j, name in enumerate(targets):
        column = _Column(table[name], series)
        before = np.maximum(np.arange(len(column.rows))[:, None] - 1 - np.arange(_WINDOW), 0)
        before = np.maximum(before, column.starts.repeat(column.lengths)[:, None])
        jumps = np.abs(column.values - np.median(column.values[before], 1))
        largest = known[series.owner[column.rows], j]
        far = (jumps > _SPIKE * largest) & (largest > 0)
        wild = far & ~np.roll(far, 1) & ~seen[column.rows]
        peaks += [_Peak(x, name, _SPIKE) for x in column.rows[wild]]
    return _blanked(table, series, peaks)


def largest_steps(table: pd.DataFrame, series: Series, targets: Sequence[str]) -> np.ndarray:
    """[series, targets]: the largest change from a row to the next."""
    found = np.zeros((len(series), len(targets)))
    for j, name in enumerate(targets):
        column = _Column(table[name], series)
        found[column.owners, j] = np.maximum.reduceat(column.changes, column.starts)
    return found


class _Column:
    """The values that a column has, series after series."""

    def __init__(self, column: pd.Series, series: Series) -> None:
        self.rows = np.flatnonzero(column.notna())
        self.values, owner = numeric(column)[self.rows], series.owner[self.rows]
        self.starts = np.flatnonzero(np.diff(owner, prepend=-1))
        self.owners, self.lengths = owner[self.starts], np.diff(self.starts, append=len(owner))
        self.changes = np.abs(np.diff(self.values, prepend=0))
        self.changes[self.starts] = 0

    def suspects(self) -> np.ndarray:
        """The series in which few changes come near the largest. This is quick for very many."""
        largest = np.maximum.reduceat(self.changes, self.starts).repeat(self.lengths)
        near = np.add.reduceat(self.changes > largest / _SPIKE, self.starts, dtype=int)
        codes = np.add.reduceat(self.changes > largest / _RUN, self.starts, dtype=int) == near
        few = (near <= 2 * _most(self.lengths)) | codes & (near <= 2 * _RARE_CODES * self.lengths)
        suspects: np.ndarray = self.owners[few & (near > 0) & (self.lengths >= _FEWEST_ROWS)]
        return suspects

    def of(self, owner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A series' rows, its values, and how far each rises above the median of those nearest."""
        i = np.searchsorted(self.owners, owner)
        own = slice(self.starts[i], self.starts[i] + self.lengths[i])
        return self.rows[own], self.values[own], _rises(self.values[own], self.lengths[i, None])


def _most(rows: np.ndarray | int) -> np.ndarray:
    return np.maximum(np.clip(rows // _FEWEST_FOR_SPIKES, 1, _FEW), _RARE * rows).astype(int)


def _steps(values: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(values, prepend=values[0]))


def _rises(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    stops = lengths.cumsum().repeat(lengths)
    starts = stops - lengths.repeat(lengths)
    first = np.minimum(np.maximum(np.arange(len(values)) - _WINDOW // 2, starts), stops - _WINDOW)
    nearest = values[np.maximum(first[:, None] + np.arange(_WINDOW), starts[:, None])]
    return np.asarray(values - np.sort(nearest)[:, _WINDOW // 2])


def _beyond_a_gap(distances: np.ndarray, ratio: float, most: int, least: float) -> np.ndarray:
    """Those beyond the innermost gap, over the largest of the rest or `least`. Others are 0."""
    top = np.sort(np.abs(distances))[: -most - 2 : -1]
    rest = np.maximum(top[1:], least)
    if not len(gaps := np.flatnonzero((top[:-1] > ratio * rest) & (rest > 0))):
        return np.zeros(len(distances))
    return np.where(np.abs(distances) >= top[gaps[-1]], distances / rest[gaps[-1]], 0)


def _sizes(values: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Of the values that look wild, and 0 for the others."""
    count, median, steps = len(values), np.sort(values)[len(values) // 2], _steps(values)
    lumpy = (values == 0).mean() >= _MANY_ZEROS
    most = max(int(_RARE_CODES * count), 1)
    ratio = _RUN if not lumpy else _LUMP if (values != 0).sum() >= _FEWEST_FOR_SPIKES else _CODE
    sizes = _beyond_a_gap(values - median, ratio, most, abs(median) / _RUN)
    # A code lies far beyond the level too, and not just beyond the swings about it.
    codes = (np.abs(sizes) >= _CODE) & (np.abs(values - median) >= _CODE * abs(median))
    if count >= _FEWEST_FOR_SPIKES and not lumpy:
        calm = steps[(sizes == 0) & np.roll(sizes == 0, 1)]
        usual = np.sort(calm)[int(0.75 * len(calm))] or abs(median) / _RUN
        sizes = np.where(
            sizes != 0, sizes, _beyond_a_gap(rises * (sizes == 0), _SPIKE, int(_most(count)), usual)
        )
    # The last rows may be a new level: several, or one that is like an earlier jump.
    wild = sizes != 0
    jumps = steps[~wild & ~np.roll(wild, 1)].max(initial=0)
    first = count - max(wild[::-1].argmin(), 1)
    lasts = wild[-2] and (wild[-3] or abs(values[-1]) <= _NEW_LEVEL * abs(median))
    if wild[-1] and (lasts or steps[first] < _SPIKE * jumps):
        sizes[first:] = 0
    return np.where(codes, np.copysign(np.inf, values - median), sizes.clip(1 - _CODE, _CODE - 1))


def _recurring(
    positions: np.ndarray, rises: np.ndarray, wild: np.ndarray, timeline: Timeline
) -> np.ndarray:
    """Marks those that come at regular distances, in three seasons, or again after a year."""
    real, at = np.zeros(len(wild), bool), positions[wild]
    distances = np.diff(at[np.diff(at, prepend=-np.inf) > 1])
    if len(distances) > 1:
        usual = np.median(distances)
        real |= np.median(np.abs(distances - usual)) <= _REGULAR * usual
    for k in np.flatnonzero(wild & (rises != 0)):
        apart = np.abs(positions[rises / rises[k] > 1 / _ECHO] - positions[k])
        yearly = timeline.year and np.abs(apart - timeline.year).min() <= timeline.year / 50
        real[k] |= yearly or any(np.isin(apart, (x, 2 * x)).sum() > 1 for x in timeline.seasons)
    return real


def _may_be_yearly(
    positions: np.ndarray, values: np.ndarray, rises: np.ndarray, year: int
) -> np.ndarray:
    """Marks the modest peaks whose first anniversary is coming, as Christmas may be."""
    ages = positions[-1] - positions
    coming = (year / 2 < ages) & (ages < year) & (ages[0] + 1 >= year)
    return np.asarray(coming & (np.abs(rises) <= _MODEST * np.abs(values - rises)))


def _explains(cause: pd.Series, at: int, rises: np.ndarray) -> bool:
    """Whether the predictor is unusual there, and the target rises wherever else it is so."""
    if is_text(cause):
        codes = pd.factorize(cause)[0]
        alike = codes == codes[at]
    else:
        away = cause.to_numpy() - (cause.median() if cause.notna().any() else 0)
        alike = away * np.sign(away[at]) >= abs(away[at]) / 2
    others = rises[alike & (np.arange(len(rises)) != at)] * np.sign(rises[at])
    borne_out = not len(others) or others.mean() >= abs(rises[at]) / _EXPLAINED
    return bool(0 < alike.mean() <= _UNUSUAL and borne_out)


def _unshared(
    peaks: list[_Peak], table: pd.DataFrame, series: Series, targets: Sequence[str]
) -> list[_Peak]:
    moments, parts = pd.factorize(series.times)[0], []
    wanted = moments[[x.row for x in peaks]]
    for name in targets:
        column = _Column(table[name], series)
        usual = (np.add.reduceat(column.changes, column.starts) / column.lengths).clip(1e-300)
        rises = _rises(column.values, column.lengths) / usual.repeat(column.lengths)
        parts.append(pd.Series(rises, moments[column.rows])[np.isin(moments[column.rows], wanted)])
    rises = pd.concat(parts)
    shared = {}
    for sign in (1, -1):
        groups = (sign * rises).groupby(level=0)
        shared[sign] = (groups.quantile(_SHARED, "lower") * (groups.size() > 1)).to_dict()
    return [
        peak
        for peak, moment in zip(peaks, wanted, strict=True)
        if shared[int(np.sign(peak.size))][moment] < max(_NOTABLE, abs(peak.size) / _ECHO)
    ]


def _blanked(table: pd.DataFrame, series: Series, peaks: list[_Peak]) -> pd.DataFrame:
    if not peaks:
        return table
    columns = {name: table[name].to_numpy(copy=True) for name in {x.target for x in peaks}}
    where = [
        f"{number(columns[name][row], 6)} in {subject(name, series.names[series.owner[row]])} at "
        f"{series.times[row]}"
        for row, name, _ in peaks
    ]
    note(f"took {counted(len(peaks), 'wild value')} as missing: {listed(where, 3)}")
    for row, name, _ in peaks:
        columns[name][row] = np.nan
    return table.assign(**columns)
