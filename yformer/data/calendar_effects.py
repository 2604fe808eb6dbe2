"""The clear effects of occasions, such as a rent on the first or a rush before Easter.

They come too seldom for a network to learn, and would pass for spikes. So they are taken off the
targets before anything else reads them, and put back on the forecast. An effect belongs to one
series, target and time of day. What is too faint to be found here is left to the trees.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .occasions import Occasions
from .series import Series
from .table import is_text, numeric
from .timeline import DAY, Timeline

_LONGEST_STEP = 7  # days
_WEEKS = (-3, -2, -1, 1, 2, 3)  # A row is expected to be the median of those this many weeks away.
_FEWEST_NEIGHBOURS = 3  # that a day must be compared with
_CLEAR = 6  # standard errors; hundreds of occasions are tried on each series
_STEADY = 1.5  # A large effect may vary, as long as it is this many times its own deviation.
_GLITCHES = 3  # This many of the largest rises do not count in full in the noise.
_MOST_EFFECTS = 40  # of one series at one time of day
_MEMORY = 730  # days over which an occasion's weight falls by e, since prices and rents change
_LONE_ERROR = 0.5  # The standard error of an effect that was seen once, as a share of it.
_LONE_LIMIT = 20  # times the series' level; a lone value beyond that is a glitch even on a holiday
# An effect on a row of several days depends on the day that it falls on, so a smaller share of the
# level than this is left to the members.
_LEAST_ON_LONG_ROWS = 0.25
_CLOSED = 0.2  # A row that is expected to have less of the usual value shows no factor.
_CELLS = 2_000_000  # that are worked on at once
_ANY_SERIES = -1  # stands for those that the fit never saw

# The columns of `CalendarEffects.table`.
_COLUMNS = ["series", "target", "slot", "occasion", "size", "error", "multiplies"]


class Effects(NamedTuple):
    """The effects on some rows. Each is [rows, targets]."""

    size: np.ndarray  # is added; or if it multiplies, the share by which a value rises
    error: np.ndarray  # its standard error
    multiplies: np.ndarray

    def removed(self, values: np.ndarray, target: int) -> np.ndarray:
        """Takes the effects off one target. A day that is nearly closed becomes a blank."""
        size, multiplies = self.size[:, target], self.multiplies[:, target]
        divided = values / np.where(1 + size > _CLOSED, 1 + size, np.nan)
        lowered = values - size
        if not (values < 0).any():
            lowered = lowered.clip(min=0)
        return np.where(multiplies, divided, lowered)

    def restored(self, values: np.ndarray, deviations: float = 0.0) -> np.ndarray:
        """Puts the effects back, raised by `deviations` standard errors."""
        size = self.size + deviations * self.error
        return np.where(self.multiplies, values * (1 + size).clip(min=0), values + size)


@dataclass(frozen=True)
class CalendarEffects:
    occasions: tuple[str, ...]
    table: np.ndarray  # [effects, _COLUMNS]

    @classmethod
    def none(cls) -> "CalendarEffects":
        return cls((), np.zeros((0, len(_COLUMNS))))

    @classmethod
    def learn(
        cls,
        targets: Sequence[pd.Series],
        known: Sequence[pd.Series],
        series: Series,
        timeline: Timeline,
        region: str,
    ) -> "CalendarEffects":
        """Learns the effects of days of the month and of days around holidays.

        An occasion that a `known` predictor follows too is left to that predictor.
        """
        if timeline.unit != "time" or timeline.days > _LONGEST_STEP:
            return cls.none()
        days, slots = _days_and_slots(series.times, timeline)
        if np.ptp(days) < 7 * _FEWEST_NEIGHBOURS:
            return cls.none()
        occasions = Occasions(days, region, _step(timeline))
        names, found = list(occasions.fewest), []
        least = _LEAST_ON_LONG_ROWS if _step(timeline) > 1 else 0.0
        for block in _blocks(series.owner, days, slots):
            marks = np.stack([occasions.marks(x, block.days) for x in names], 1).astype(np.float32)
            fewest = np.array([[occasions.fewest[x] for x in names]], float)
            for j, target in enumerate(targets):
                rises = _Rises(block.of(numeric(target)), block.days, least)
                clear = rises.clear(marks, fewest)[0] > 0
                if not clear.any():
                    continue
                needed = fewest.repeat(len(clear), 0)
                for channel in _channels(known):
                    caused = _Rises(block.of(channel), block.days, may_multiply=False)
                    needed[caused.clear(marks, fewest)[0] > 0] = np.inf
                for key, *rest in rises.effects(marks, needed):
                    found.append([*block.keys[int(key)].tolist(), j, *rest])
        if not found:
            return cls.none()
        columns = ["series", "slot", "target", *_COLUMNS[3:]]
        table = pd.DataFrame(found, columns=columns)[_COLUMNS].astype(float)
        used, table["occasion"] = np.unique(table["occasion"].astype(int), return_inverse=True)
        table = pd.concat([table, _shared(table, len(series))])
        return cls(tuple(names[i] for i in used), table.to_numpy(np.float64).copy())

    def on(
        self, owners: np.ndarray, times: pd.Index, timeline: Timeline, region: str, targets: int
    ) -> Effects | None:
        """Returns the effects on rows, or None if there are none. `owners` are their series."""
        if not self.occasions:
            return None
        days, slots = _days_and_slots(times, timeline)
        occasions = Occasions(days, region, _step(timeline))
        distinct, which = np.unique(days, return_inverse=True)
        table = pd.DataFrame(self.table, columns=_COLUMNS)
        table = table.astype(dict.fromkeys(_COLUMNS[:4], np.int64))
        size, variance = np.zeros((2, len(days), targets))
        multiplies = np.zeros(size.shape, bool)
        for number, name in enumerate(self.occasions):
            rows = np.flatnonzero(occasions.marks(name, distinct)[which])
            marked = pd.DataFrame({"series": owners[rows], "slot": slots[rows], "row": rows})
            hit = marked.merge(table[table["occasion"] == number])
            cells = hit["row"].to_numpy(), hit["target"].to_numpy()
            np.add.at(size, cells, hit["size"].to_numpy())
            np.add.at(variance, cells, hit["error"].to_numpy() ** 2)
            multiplies[cells] = hit["multiplies"] > 0
        return Effects(size, np.sqrt(variance), multiplies) if size.any() else None


def _step(timeline: Timeline) -> int:
    return max(round(timeline.days), 1)


def _days_and_slots(times: pd.Index, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's day and slot. A row's slot is the count of steps since midnight."""
    days, since = np.divmod(timeline.local_clock(times), DAY)
    return days, np.rint(since / timeline.step).astype(np.int64) * (timeline.days < 1)


def _channels(known: Sequence[pd.Series]) -> Iterator[np.ndarray]:
    """Yields each predictor as numbers. A categorical one marks all but its commonest value."""
    for column in known:
        if is_text(column):
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            yield (codes != np.bincount(codes).argmax()).astype(float)
        else:
            yield numeric(column)


def _shared(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Returns the factors that most series have, for those that the fit never saw."""
    groups = table[table["multiplies"] > 0].groupby(["target", "slot", "occasion"])
    medians = groups.median()[2 * groups.size() > count].reset_index()
    return medians.assign(series=_ANY_SERIES)[_COLUMNS]


class _Block(NamedTuple):
    """Some rows of a table, as a matrix with a line for each series and slot."""

    keys: np.ndarray  # [lines, 2]: the series and the slot
    days: np.ndarray  # of its columns
    rows: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]  # where each of those rows lies

    def of(self, values: np.ndarray) -> np.ndarray:
        matrix = np.full((len(self.keys), len(self.days)), np.nan)
        matrix[self.cells] = values[self.rows]
        return matrix


def _blocks(owners: np.ndarray, days: np.ndarray, slots: np.ndarray) -> Iterator[_Block]:
    width = slots.max() + 1
    keys, lines = np.unique(owners * width + slots, return_inverse=True)
    at_once = max(_CELLS // max(len(np.unique(days)), 1000), 1)  # It has a line's occasions too.
    order = np.argsort(lines, kind="stable")
    edges = np.searchsorted(lines[order], np.arange(0, len(keys), at_once))
    for i, rows in enumerate(np.split(order, edges[1:])):
        own_days, columns = np.unique(days[rows], return_inverse=True)
        own_keys = np.stack(np.divmod(keys[i * at_once : (i + 1) * at_once], width), 1)
        yield _Block(own_keys, own_days, rows, (lines[rows] - i * at_once, columns))


def _median(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the median along the last axis without NaN, and the count of values behind it."""
    ordered, count = np.sort(values), (~np.isnan(values)).sum(-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, x.clip(0) // 2, -1) for x in (count - 1, count))
    return ((low + high) / 2)[..., 0], count[..., 0]


class _Rises:
    """How far each value of a [lines, days] matrix lies above the same weekday's nearby."""

    def __init__(
        self, values: np.ndarray, days: np.ndarray, least: float = 0.0, may_multiply: bool = True
    ) -> None:
        nearby = np.stack([pd.Index(days).get_indexer(pd.Index(days + 7 * x)) for x in _WEEKS], 1)
        padded = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
        expected, count = _median(padded[:, nearby])
        expected[count < _FEWEST_NEIGHBOURS] = np.nan
        level = np.nan_to_num(_median(np.abs(expected))[0])[:, None]
        self.multiplies = may_multiply & (level[:, 0] > 0) & ~(values < 0).any(1)
        divisor = np.where(expected > _CLOSED * level, expected, np.nan)
        rises = (values - expected) / np.where(self.multiplies[:, None], divisor, 1)

        # Each line is scaled so that its sums fit float32, whatever codes it holds.
        self.valid = ~np.isnan(rises)
        rises = np.nan_to_num(rises)
        ranked = np.sort(np.abs(rises))
        self.scale = ranked[:, max(len(days) - 1 - _GLITCHES, 0)]
        self.scale = np.where(self.scale > 0, self.scale, ranked[:, -1]).clip(min=1e-100)
        self.values = (rises / self.scale[:, None]).clip(-1e6, 1e6).astype(np.float32)
        unit = np.where(self.multiplies, 1, level[:, 0]) / self.scale
        self.least, self.limit = least * unit, _LONE_LIMIT * unit
        self.recency = np.exp((days - days.max()) / _MEMORY).clip(min=1e-30)

    def clear(
        self, marks: np.ndarray, fewest: np.ndarray, lines: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns what each occasion explains if its effect is clear, or 0, and the mean rise on
        other days. Each is [lines, occasions]."""
        values, valid = self.values[lines], self.valid[lines].astype(np.float32)
        calm = values.clip(-1, 1)
        count = valid @ marks
        others = (valid.sum(1, keepdims=True) - count).clip(min=1)
        base = (calm.sum(1, keepdims=True) - calm @ marks) / others
        noise = ((calm**2).sum(1, keepdims=True) - calm**2 @ marks) / others - base**2
        mean = values @ marks / count.clip(min=1)
        scatter = (values**2 @ marks - count * mean**2) / (count - 1).clip(min=1)

        square = (mean - base) ** 2
        clear = count * square > _CLEAR**2 * (noise.clip(min=0) + 1e-6)
        clear &= (count * square > _CLEAR**2 * scatter) | (square > _STEADY**2 * scatter)
        clear &= square >= self.least[lines, None] ** 2
        clear &= (count >= fewest) & (others >= 7 * _FEWEST_NEIGHBOURS)
        clear &= (count > 1) | (np.abs(mean) <= self.limit[lines, None])
        return count * square * clear, base

    def effects(self, marks: np.ndarray, fewest: np.ndarray) -> Iterator[list[float]]:
        """Takes off each line's clearest effect, again and again. Yields the line, the occasion,
        the size, its error and whether it multiplies."""
        lines = np.arange(len(self.values))
        for _ in range(_MOST_EFFECTS):
            explained, base = self.clear(marks, fewest[lines], lines)
            best, goes_on = explained.argmax(1), explained.max(1) > 0
            lines, best, base = lines[goes_on], best[goes_on], base[goes_on, best[goes_on]]
            if not len(lines):
                return
            marked = (marks.T[best] > 0) & self.valid[lines]
            weights = marked * self.recency
            weights /= weights.sum(1, keepdims=True)
            rises = self.values[lines] - base[:, None]
            size, luck = (rises * weights).sum(1), (weights**2).sum(1)

            # The next one differs from this mean as the earlier ones did, beyond the usual noise.
            scatter = ((rises - size[:, None]) ** 2 * weights).sum(1) / (1 - luck).clip(min=1e-6)
            calm = (rises.clip(-1, 1) ** 2 * (self.valid[lines] & ~marked)).sum(1)
            noise = calm / (self.valid[lines] & ~marked).sum(1).clip(min=1)
            noise *= np.where(self.multiplies[lines], 1 + size * self.scale[lines], 1) ** 2
            error = np.sqrt((scatter - noise).clip(min=0) + luck * scatter)
            error = np.where(marked.sum(1) > 1, error, _LONE_ERROR * np.abs(size))

            self.values[lines] -= marked * size[:, None]
            fewest[lines, best] = np.inf
            scale = self.scale[lines]
            found = lines, best, size * scale, error * scale, self.multiplies[lines]
            yield from np.stack(found, 1).tolist()
