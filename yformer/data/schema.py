"""The role of each column, and how its values become a network's numbers and come back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from .. import limits
from ..errors import InputError, counted, listed, note, option, quoted
from .grid import Grid
from .table import TEXT, TIME, is_text, require
from .timeline import Timeline
from .windows import Panel

_FARTHEST = 1e9  # deviations from the mean; squares of more would overflow float32 sums


@dataclass(frozen=True)
class Predictor:
    name: str
    mean: float = 0.0
    deviation: float = 1.0
    categories: tuple[str, ...] = ()

    @classmethod
    def learn(cls, column: pd.Series, training: np.ndarray) -> "Predictor":
        name = str(column.name)
        if not is_text(column):
            return cls(name, *_scaling(column.to_numpy(), training))
        categories = sorted(
            (column.fillna("") if blank_is_a_category(column) else column.dropna()).unique()
        )
        limits.check(f"categories in {name!r}", len(categories), limits.CATEGORIES)
        return cls(name, categories=tuple(categories))

    def encode(self, column: pd.Series) -> np.ndarray:
        """A category becomes its number, and one that the fit never saw -1."""
        if not self.categories:
            return (_numeric(column) - self.mean) / self.deviation
        if not is_text(column):  # a few rows, in which each category looks like a number or a flag
            column = column.map(self._as_category, na_action="ignore")
        if self.categories[0] == "":
            column = column.astype(TEXT).fillna("")
        codes = pd.Index(self.categories).get_indexer(pd.Index(column)).astype(float)
        codes[column.isna().to_numpy()] = np.nan
        if len(new := column[codes == -1].unique()):
            note(f"{self.name!r}: the fit never saw {listed(map(quoted, new))}; given no effect")
        return codes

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

    @classmethod
    def learn(
        cls, table: pd.DataFrame, roles: "Roles", grid: Grid, training: np.ndarray
    ) -> "Schema":
        """`training` marks the places of the grid that the scaling may look at."""
        rows = np.zeros(len(table), bool)
        rows[grid.source[training & (grid.source >= 0)]] = True
        names = dict.fromkeys(grid.names)
        starts = [
            grid.source[grid.edges[i]]
            for i, x in enumerate(grid.names)
            if not i or x != grid.names[i - 1]
        ]
        spans = list(map(slice, starts, [*starts[1:], len(table)]))
        columns = [_numeric(table[name]) for name in roles.targets]
        scaling = np.array([[_scaling(x[span], rows[span]) for x in columns] for span in spans])
        return cls(
            roles.targets,
            tuple(Predictor.learn(table[name], rows) for name in roles.past),
            tuple(Predictor.learn(table[name], rows) for name in roles.known),
            tuple(names),
            scaling[..., 0].copy(),
            scaling[..., 1].copy(),
            tuple(not (x[rows] < 0).any() for x in columns),
        )

    @property
    def columns(self) -> list[str]:
        return [*self.targets, *(x.name for x in (*self.past, *self.known))]

    def select(self, table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
        """The forecaster's columns, under the names that it knows them by."""
        names = [TIME, *id, *self.columns]
        return table[[require(name, table.columns) for name in names]].set_axis(names, axis=1)

    def panel(self, table: pd.DataFrame, grid: Grid, timeline: Timeline, history: int) -> Panel:
        """A series that the fit never saw is scaled by its first `history` places."""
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

        known_series = {name: i for i, name in enumerate(self.series)}
        owner = np.array([known_series.get(name, -1) for name in grid.names])
        mean, deviation = self.mean[owner], self.deviation[owner]  # [recordings, targets]
        if new := list(dict.fromkeys(x for x in grid.names if x not in known_series)):
            note(f"the fit never saw the series {listed(map(repr, new))}; scaled by its own rows")
        lengths = np.diff(grid.edges)
        targets = np.empty((len(grid), len(self.targets)), np.float32)
        for j, name in enumerate(self.targets):
            values = placed(_numeric(table[name]))
            for i in np.flatnonzero(owner < 0):
                mean[i, j], deviation[i, j] = _scaling(
                    values[grid.edges[i] :][: min(history, lengths[i])]
                )
            values = (values - mean[:, j].repeat(lengths)) / deviation[:, j].repeat(lengths)
            store(targets[:, j], name, values)
        predictors = (*self.past, *self.known)
        encoded = np.empty((len(grid), len(predictors)), np.float32)
        for j, predictor in enumerate(predictors):
            store(encoded[:, j], predictor.name, placed(predictor.encode(table[predictor.name])))
        past, known = torch.from_numpy(encoded).split([len(self.past), len(self.known)], 1)
        return Panel(
            grid,
            torch.from_numpy(targets),
            past,
            known,
            torch.from_numpy(timeline.calendar(grid.times)),
            tuple(len(x.categories) for x in self.past),
            tuple(len(x.categories) for x in self.known),
            mean,
            deviation,
        )


@dataclass(frozen=True)
class Roles:
    targets: tuple[str, ...]
    past: tuple[str, ...]
    known: tuple[str, ...]

    @classmethod
    def assign(
        cls,
        table: pd.DataFrame,
        id: tuple[str, ...],
        targets: Sequence[str],
        past: Sequence[str],
        known: Sequence[str],
    ) -> "Roles":
        """By the table's own names. With no targets, every numeric column without a role is one."""
        free = [name for name in table.columns[1:] if name not in id]
        targets, past, known = (
            tuple(dict.fromkeys(require(name, free) for name in names))
            for names in (targets, past, known)
        )
        named = [*targets, *past, *known]
        for name in named:
            if named.count(name) > 1:
                raise InputError(
                    f"column {name!r} is given two roles; choose target, past or known"
                )
            if table[name].isna().all():
                raise InputError(f"column {name!r} has no values")
        rest = [name for name in free if name not in named]
        if not targets:
            targets = tuple(x for x in rest if not is_text(table[x]) and table[x].notna().any())
        if not targets:
            raise InputError(f"no column of numbers is left to forecast among {listed(free)}")
        return cls(targets, past, known)


def blank_is_a_category(column: pd.Series) -> bool:
    """As in a column of events, on most days of which nothing happens."""
    return is_text(column) and 2 * int(column.isna().sum()) > len(column)


def blanks(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Sentences on the cells that are blank, if any are."""
    events = [name for name in names if blank_is_a_category(table[name])]
    counts = {x: count for x in names if x not in events and (count := int(table[x].isna().sum()))}
    where = listed(f"{name} {count:,}" for name, count in counts.items())
    cells = counted(sum(counts.values()), "blank or infinite cell")
    return [f"{cells} ({where}): filled from the past as inputs, and never scored"] * bool(
        counts
    ) + [f"{name!r} is mostly blank, so blank is one of its categories" for name in events]


def _numeric(column: pd.Series) -> np.ndarray:
    if is_text(column):
        words = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
        example = f", such as {quoted(words.iloc[0])}" if len(words) else ""
        raise InputError(f"column {column.name!r} must hold numbers, but holds text{example}")
    return column.to_numpy(np.float64)


def _scaling(values: np.ndarray, preferred: np.ndarray | None = None) -> tuple[float, float]:
    """The mean and deviation of the preferred rows, or of all if those do not vary."""
    present = np.abs(values) < 1e150  # the squares of more overflow, and are refused later
    mean = 0.0
    for rows in (present if preferred is None else present & preferred, present):
        if rows.any():
            mean, deviation = float(values[rows].mean()), float(values[rows].std())
            if deviation > 1e-12 * abs(mean):
                return mean, deviation
    return mean, 1e-3 * (abs(mean) or 1)
