"""Finds wild values, which stay out of a forecast's level: spikes, and codes such as 4294967295.

A few values are wild if a wide gap lies between them and all the others of their series. A peak is
real, and stays, if it recurs, if many series share it or if a predictor explains it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import counted, listed, note, number, option
from ..settings import Settings
from . import public_holidays
from .calendar_effects import Effects
from .series import Series, subject
from .table import is_text, numeric
from .timeline import SECOND, Timeline

# A gap is the ratio of the least wild distance to the largest of the rest.
_SPIKE = 3.5  # in the rise above the nearest rows
_RUN = 20  # in the distance from the series' median, which finds a run of rows too
_CODE = 1000  # in that distance: such a value is a code, which only the calendar excuses
_LUMP = 50  # in that distance, where sales come in lumps
_MANY_ZEROS = 0.3  # With this share of zeros, sales come in lumps.
_FEWEST_ROWS = 4  # for a code to show
_FEWEST_FOR_SPIKES = 10  # rows
_FEW = 3  # This many values of a series may be wild,
_RARE = 0.02  # or this share of its rows,
_RARE_CODES = 0.2  # or this share if they lie as far out as a run.
_NEW_LEVEL = 10  # times the old one, beyond which it takes three last rows to show
_ECHO = 3  # A peak is borne out by one that is this many times smaller, a season or a year away,
_EXPLAINED = 8  # or by ones that are this many times smaller where a predictor is alike.
_UNUSUAL = 0.1  # the share of the rows that such a predictor may single out
_REGULAR = 0.06  # Peaks recur if their distances differ by no more than this share.
_SHARED = 0.8  # A peak is shared if this quantile of the series rises with it,
_NOTABLE = 2.5  # by at least this many mean changes.
_LIKE = 2  # times the largest change that a fit saw, up to which a later one is no spike
_WINDOW = 5  # A rise counts from the median of this many rows.


class _Peak(NamedTuple):
    row: int
    target: str
    size: float  # with its sign, in the series' largest usual rises
    rise: float = 0.0  # in the table's units


class Spikes(NamedTuple):
    table: pd.DataFrame  # without them
    # A row for each that is no code: its series, its target, its time in seconds on the local
    # clock, its rise, and the level that it rose from.
    records: np.ndarray
    largest_steps: np.ndarray  # [series, targets]: from a row to the next, among the other values


def find(
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    settings: Settings,
    effects: Effects | None,
    known: np.ndarray | None = None,
) -> Spikes:
    """Finds the spikes in the targets, and blanks them.

    `known` has a fit's `largest_steps` for these series. Their like is no spike.
    """
    targets, peaks = settings.targets, []
    ordinary = _without_occasions(table, targets, effects)
    if not settings.keep_all:
        peaks = _peaks(ordinary, series, timeline, settings, known)
    cleaned = _blanked(table, series, peaks)
    ordinary, largest = _without_occasions(cleaned, targets, effects), np.zeros((0, len(series)))
    for name in targets:
        column, own = _Column(ordinary[name], series), np.zeros(len(series))
        own[column.owners] = np.maximum.reduceat(column.changes, column.starts)
        largest = np.vstack([largest, own])
    return Spikes(cleaned, _records(peaks, table, series, timeline, targets), largest.T.copy())


def _without_occasions(
    table: pd.DataFrame, targets: Sequence[str], effects: Effects | None
) -> pd.DataFrame:
    """Blanks the values that the calendar has an effect on, so that they are not judged."""
    if not effects:
        return table
    return table.assign(
        **{x: table[x].mask(effects.size[:, j] != 0) for j, x in enumerate(targets)}
    )


def _peaks(
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    settings: Settings,
    known: np.ndarray | None,
) -> list[_Peak]:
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
            real = _recurring(positions[rows], rises, sizes, timeline)
            if known is not None:
                real |= _steps(values).max() <= _LIKE * known[i, j]
            for k in np.flatnonzero(sizes).tolist():
                excused = real[k] or any(_explains(x.iloc[rows], k, rises) for x in causes)
                if abs(sizes[k]) >= _CODE or not excused:
                    peaks.append(_Peak(rows[k], name, sizes[k], rises[k]))
    if peaks and len(series) * len(targets) > 1:
        peaks = _unshared(peaks, table, series, targets)
    return peaks


def _records(
    peaks: list[_Peak],
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    targets: Sequence[str],
) -> np.ndarray:
    peaks = [x for x in peaks if abs(x.size) < _CODE]
    rows = np.array([x.row for x in peaks], int)
    columns = [
        series.owner[rows],
        [targets.index(x.target) for x in peaks],
        timeline.local_clock(series.times[rows]) // SECOND,
        [x.rise for x in peaks],
        [table[x.target].iloc[x.row] - x.rise for x in peaks],
    ]
    return np.array(columns, np.float64).T.copy()


def without_codes(
    table: pd.DataFrame, series: Series, names: Sequence[str], effects: Effects | None = None
) -> pd.DataFrame:
    """Blanks the codes alone. Other peaks stay, as a predictor's must."""
    ordinary, peaks = _without_occasions(table, names, effects), []
    for name in (x for x in names if not is_text(table[x])):
        column = _Column(ordinary[name], series)
        for rows, values, rises in map(column.of, column.suspects()):
            sizes = _sizes(values, rises)
            peaks += [_Peak(x, name, _CODE) for x in rows[np.abs(sizes) >= _CODE]]
    return _blanked(table, series, peaks)


def as_they_came(
    table: pd.DataFrame,
    series: Series,
    timeline: Timeline,
    settings: Settings,
    effects: Effects | None,
    known: np.ndarray,
    seen: np.ndarray,
) -> Spikes:
    """Finds spikes for a backtest. A row that a fit has not `seen` is judged by earlier ones."""
    targets, peaks = list(settings.targets), []
    earlier = table.assign(**{x: table[x].where(seen) for x in targets})
    found = find(earlier, series, timeline, settings, effects, known)
    table = table.assign(**{x: found.table[x].where(seen, table[x]) for x in targets})
    ordinary = _without_occasions(table, targets, effects)
    for j, name in enumerate([] if settings.keep_all else targets):
        column = _Column(ordinary[name], series)
        before = np.maximum(np.arange(len(column.rows))[:, None] - 1 - np.arange(_WINDOW), 0)
        before = np.maximum(before, column.starts.repeat(column.lengths)[:, None])
        rises = column.values - np.median(column.values[before], 1)
        largest = known[series.owner[column.rows], j]
        far = (np.abs(rises) > _SPIKE * largest) & (largest > 0)
        wild = np.flatnonzero(far & ~np.roll(far, 1) & ~seen[column.rows])
        peaks += [_Peak(column.rows[k], name, _SPIKE, rises[k]) for k in wild]
    records = np.vstack([found.records, _records(peaks, table, series, timeline, targets)])
    return Spikes(_blanked(table, series, peaks), records, known)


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
        """Returns the series in which few changes come near the largest. It is quick for many."""
        largest = np.maximum.reduceat(self.changes, self.starts).repeat(self.lengths)
        near = np.add.reduceat(self.changes > largest / _SPIKE, self.starts, dtype=int)
        codes = np.add.reduceat(self.changes > largest / _RUN, self.starts, dtype=int) == near
        few = (near <= 2 * _most(self.lengths)) | codes & (near <= 2 * _RARE_CODES * self.lengths)
        suspects: np.ndarray = self.owners[few & (near > 0) & (self.lengths >= _FEWEST_ROWS)]
        return suspects

    def of(self, owner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a series' rows, its values, and their rises above the nearest rows' median."""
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
    """Looks for a gap among the `most` largest distances, where one is `ratio` times the next.

    Returns the distances beyond the gap in units of the first one before it, and 0 for all others.
    A distance counts as at least `least`, so that a constant series has a unit too.
    """
    top = np.sort(np.abs(distances))[: -most - 2 : -1]
    rest = np.maximum(top[1:], least)
    if not len(gaps := np.flatnonzero((top[:-1] > ratio * rest) & (rest > 0))):
        return np.zeros(len(distances))
    return np.where(np.abs(distances) >= top[gaps[-1]], distances / rest[gaps[-1]], 0)


def _sizes(values: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Returns the sizes of the values that look wild, and 0 for the others."""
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
    positions: np.ndarray, rises: np.ndarray, sizes: np.ndarray, timeline: Timeline
) -> np.ndarray:
    """Marks the peaks that come at regular distances, in three seasons, or again after a year."""
    real, wild = np.zeros(len(sizes), bool), sizes != 0
    for side in (sizes > 0, sizes < 0):
        at = positions[side]
        distances = np.diff(at[np.diff(at, prepend=-np.inf) > 1])
        if len(distances) > 1:
            usual = np.median(distances)
            real |= side & (np.quantile(np.abs(distances - usual), 0.75) <= _REGULAR * usual)
    for k in np.flatnonzero(wild & (rises != 0)):
        apart = np.abs(positions[rises / rises[k] > 1 / _ECHO] - positions[k])
        yearly = timeline.year and np.abs(apart - timeline.year).min() <= timeline.year / 50
        real[k] |= yearly or any(np.isin(apart, (x, 2 * x)).sum() > 1 for x in timeline.seasons)
    return real


def _explains(cause: pd.Series, at: int, rises: np.ndarray) -> bool:
    """Tells whether the predictor is unusual there, and the target rises wherever it is so."""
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
        for row, name, *_ in peaks
    ]
    note(
        f"took {counted(len(peaks), 'wild value')} as missing: {listed(where, 3)}; "
        f"{option('keep_all')} keeps every value"
    )
    for row, name, *_ in peaks:
        columns[name][row] = np.nan
    return table.assign(**columns)
