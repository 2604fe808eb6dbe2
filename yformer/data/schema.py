"""The role of each column, and how its values become a network's numbers and come back."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from .. import limits
from ..errors import InputError, listed, note, number, option, quoted
from ..settings import Settings
from . import bounds, public_holidays
from .calendar_effects import CalendarEffects, Effects
from .grid import Grid
from .roles import blank_is_a_category
from .series import Series, counting
from .spikes import Spikes
from .table import TEXT, TIME, is_text, numeric, require
from .timeline import SECOND, Timeline
from .windows import Panel, Windows

_MARGIN = 0.25  # of a predictor's range
_FLAG_VALUES = 3  # a numeric predictor with no more is a flag
_FARTHEST = 1e9  # deviations from the mean; squares of more would overflow float32 sums


@dataclass(frozen=True)
class Predictor:
    name: str
    mean: float = 0.0
    deviation: float = 1.0
    categories: tuple[str, ...] = ()
    seen: tuple[float, float] | None = None  # its least and greatest value

    @classmethod
    def learn(cls, column: pd.Series) -> "Predictor":
        name = str(column.name)
        if not is_text(column):
            values = column.to_numpy()
            mean, deviation = _scaling(values, np.zeros(1, int), ~np.isnan(values))[:, 0].tolist()
            return cls(name, mean, deviation, seen=(float(column.min()), float(column.max())))
        categories = sorted(
            (column.fillna("") if blank_is_a_category(column) else column.dropna()).unique()
        )
        limits.check(f"categories in {name!r}", len(categories), limits.CATEGORIES)
        return cls(name, categories=tuple(categories))

    def encode(self, column: pd.Series) -> np.ndarray:
        """Returns a column as the network reads it.

        A category becomes its number, and one that the fit never saw -1.
        """
        if not self.categories:
            return (self._supported(numeric(column)) - self.mean) / self.deviation
        if not is_text(column):  # a few rows, in which each category looks like a number or a flag
            column = column.map(self._as_category, na_action="ignore")
        if self.categories[0] == "":
            column = column.astype(TEXT).fillna("")
        codes = pd.Index(self.categories).get_indexer(pd.Index(column)).astype(float)
        codes[column.isna().to_numpy()] = np.nan
        if len(new := column[codes == -1].unique()):
            note(f"{self.name!r}: the fit never saw {listed(map(quoted, new))}; given no effect")
        return codes

    def decode(self, code: float) -> str:
        if self.categories:
            return repr(self.categories[int(code)])
        return number(round(code * self.deviation + self.mean, 9), 6)

    def _supported(self, values: np.ndarray) -> np.ndarray:
        """Clips values to a little beyond those that their effect was learned from."""
        low, high = self.seen or (-np.inf, np.inf)
        if not len(outside := values[(values < low) | (values > high)]):
            return values
        farthest, margin = outside[np.abs(outside - self.mean).argmax()], _MARGIN * (high - low)
        taken = np.clip(farthest, low - margin, high + margin)
        note(
            f"{self.name!r}: {number(farthest, 6)} lies outside the {number(low, 6)} to "
            f"{number(high, 6)} that the fit saw, so its effect is "
            + ("a guess" if taken == farthest else f"unknown; it counts as {number(taken, 6)}")
        )
        return values.clip(low - margin, high + margin)

    def _as_category(self, cell: str | float) -> str:
        if isinstance(cell, str):
            return cell
        marked = len(self.categories) == 2 and self.categories[0] == "" and cell == 1
        return self.categories[1] if marked else f"{cell:g}"


@dataclass(frozen=True)
class Schema:
    targets: tuple[str, ...]
    past: tuple[Predictor, ...]
    known: tuple[Predictor, ...]
    series: tuple[str, ...]
    mean: np.ndarray  # [series, targets], of the training rows
    deviation: np.ndarray
    never_negative: tuple[bool, ...]
    largest_steps: np.ndarray  # [series, targets]; see spikes
    spikes: np.ndarray  # see Spikes.records
    capacities: np.ndarray  # [series, targets]
    flags: tuple[tuple[int, float], ...]  # each is a known predictor and an encoded value
    means_zero: np.ndarray  # [series, targets, flags]: whether a flag has always meant zero
    region: str  # whose holidays are predictors
    holidays: tuple[str, ...]  # those with an effect of their own
    occasions: tuple[str, ...]  # these two are the fields of CalendarEffects
    effects: np.ndarray

    @classmethod
    def learn(
        cls,
        table: pd.DataFrame,
        settings: Settings,
        series: Series,
        training: np.ndarray,
        holidays: tuple[str, ...],
        calendar: CalendarEffects,
        found: Spikes,
    ) -> "Schema":
        """Learns the columns' scaling, categories and bounds.

        `training` marks the rows that the targets' scaling may look at.
        """
        targets = [table[name] for name in settings.targets]
        scaling = np.stack([_scaling(numeric(x), series.edges[:-1], training) for x in targets], 2)
        past, known = (
            tuple(Predictor.learn(table[name]) for name in names)
            for names in (settings.past, settings.known)
        )
        means_zero: dict[tuple[int, float], np.ndarray] = {}
        for i, predictor in enumerate(known if any((x == 0).any() for x in targets) else ()):
            codes = predictor.encode(table[predictor.name])
            values = pd.unique(codes[~np.isnan(codes)]).tolist()
            for value in values if predictor.categories or len(values) <= _FLAG_VALUES else ():
                zeros = [bounds.always_zero(x, codes == value, series) for x in targets]
                if np.any(zeros):
                    means_zero[i, value] = np.stack(zeros, 1)
        return cls(
            targets=settings.targets,
            past=past,
            known=known,
            series=tuple(series.names),
            mean=scaling[0],
            deviation=scaling[1],
            never_negative=tuple(not (x[training] < 0).any() for x in targets),
            largest_steps=found.largest_steps,
            spikes=found.records,
            capacities=np.stack([bounds.capacities(x, series) for x in targets], 1),
            flags=tuple(means_zero),
            means_zero=np.stack([*means_zero.values(), np.zeros(scaling[0].shape, bool)], 2)[
                ..., :-1
            ],
            region=settings.holidays or "",
            holidays=holidays,
            occasions=calendar.occasions,
            effects=calendar.table,
        )

    def owners(self, names: list[str]) -> np.ndarray:
        """Returns each series' place among those of the fit, or -1."""
        return pd.Index(self.series).get_indexer(pd.Index(names))

    def owners_of(self, windows: Windows) -> np.ndarray:
        grid = windows.panel.grid
        return np.asarray(self.owners(grid.names)[grid.recording(windows.origins.numpy())])

    def largest_steps_of(self, names: list[str]) -> np.ndarray:
        """Returns 0 for a series that the fit never saw, or infinity if the fit kept none."""
        unseen = np.where(np.isinf(self.largest_steps).all(0, keepdims=True), np.inf, 0)
        return np.asarray(np.concatenate([self.largest_steps, unseen])[self.owners(names)])

    def spikes_of(self, names: list[str]) -> np.ndarray:
        """Returns the records of the fit's spikes, with the series numbered as in `names`."""
        numbers = pd.Index(names).get_indexer(pd.Index(self.series))[self.spikes[:, 0].astype(int)]
        return np.column_stack([numbers, self.spikes[:, 1:]])[numbers >= 0]

    def effects_on(self, owners: np.ndarray, times: pd.Index, timeline: Timeline) -> Effects | None:
        calendar = CalendarEffects(self.occasions, self.effects)
        return calendar.on(owners, times, timeline, self.region, len(self.targets))

    @property
    def columns(self) -> list[str]:
        return [*self.targets, *(x.name for x in (*self.past, *self.known))]

    def select(self, table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
        """Returns the forecaster's columns, under the names that it knows them by."""
        names = [TIME, *id, *self.columns]
        return table[[require(name, table.columns) for name in names]].set_axis(names, axis=1)

    def panel(self, table: pd.DataFrame, grid: Grid, timeline: Timeline, history: int) -> Panel:
        """Lays the table out on the grid, in standardised values.

        A series that the fit never saw is scaled by its first `history` places.
        """
        limits.check_table(len(grid), len(self.columns))
        missing = grid.source < 0

        def placed(values: np.ndarray) -> np.ndarray:
            return np.where(missing, np.nan, values[grid.source])

        def store(into: np.ndarray, name: str, values: np.ndarray) -> None:
            if (far := np.abs(values) > _FARTHEST).any():
                at = int(far.argmax())
                raise InputError(
                    f"column {name!r} at {grid.times[at]}: {table[name].iloc[grid.source[at]]:g} "
                    "is absurdly far from the others; "
                    f"{option('missing')} names a code for missing"
                )
            into[:] = values

        owner = self.owners(grid.names)
        mean, deviation = self.mean[owner], self.deviation[owner]  # [recordings, targets]
        if new := list(dict.fromkeys(grid.names[i] for i in np.flatnonzero(owner < 0))):
            note(f"the fit never saw the series {listed(map(repr, new))}; scaled by its own rows")
        lengths = np.diff(grid.edges)
        targets = np.empty((len(grid), len(self.targets)), np.float32)
        effects = self.effects_on(owner.repeat(lengths), grid.times, timeline)
        observed = np.empty_like(targets) if effects else targets
        for j, name in enumerate(self.targets):
            values = placed(numeric(table[name]))
            if new:
                first = counting(lengths) < history
                own = _scaling(np.where(first, values, np.nan), grid.edges[:-1], first)
                mean[owner < 0, j], deviation[owner < 0, j] = own[:, owner < 0]
            centre, unit = mean[:, j].repeat(lengths), deviation[:, j].repeat(lengths)
            store(observed[:, j], name, (values - centre) / unit)
            if effects:
                targets[:, j] = (effects.removed(values, j) - centre) / unit
        predictors = (*self.past, *self.known)
        encoded = np.empty((len(grid), len(predictors)), np.float32)
        for j, predictor in enumerate(predictors):
            store(encoded[:, j], predictor.name, placed(predictor.encode(table[predictor.name])))
        past, known = torch.from_numpy(encoded).split([len(self.past), len(self.known)], 1)
        categories = tuple(len(x.categories) for x in self.known)
        if self.region:
            days = public_holidays.predictors(self.region, self.holidays, timeline, grid.times)
            categories += (0,) * (days.shape[1] - 1)
            if self.holidays:
                categories += (len(self.holidays),)
            known = torch.cat([known, torch.from_numpy(days).float()], 1)[:, : len(categories)]
        offsets = timeline.offsets(grid.times)
        return Panel(
            grid=grid,
            targets=torch.from_numpy(targets),
            past=past,
            known=known,
            calendar=torch.from_numpy(timeline.calendar(grid.times)),
            past_categories=tuple(len(x.categories) for x in self.past),
            known_categories=categories,
            mean=mean,
            deviation=deviation,
            dates=torch.from_numpy(timeline.local_clock(grid.times) // SECOND),
            offsets=None if offsets is None else torch.from_numpy(offsets),
            effects=effects,
            observed=torch.from_numpy(observed),
        )


def _scaling(values: np.ndarray, starts: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """Returns the mean and deviation of the preferred rows from each start on, or of all if those
    do not vary: [2, stretches]."""
    present = np.abs(values) < 1e150  # the squares of more overflow, and are refused later
    lengths, found = np.diff(starts, append=len(values)), []
    for rows in (present & preferred, present):
        counts = np.add.reduceat(rows, starts, dtype=int).clip(1)
        mean = np.add.reduceat(np.where(rows, values, 0), starts) / counts
        squares = np.where(rows, values - mean.repeat(lengths), 0) ** 2
        found.append(np.stack([mean, np.sqrt(np.add.reduceat(squares, starts) / counts)]))
    constant = np.stack([mean, 1e-3 * np.where(mean == 0, 1, np.abs(mean))])
    return np.select([x[1] > 1e-12 * np.abs(x[0]) for x in found], found, constant)
