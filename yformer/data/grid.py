"""Lays a table's rows out on its timeline, with a place for each missing one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError, about, counted
from .table import TIME, series_names, series_numbers
from .timeline import Timeline, advice_on_steps


class Series(NamedTuple):
    name: str  # empty if the table has no id
    rows: slice  # of the table
    times: pd.Index

    @property
    def label(self) -> str | None:
        return f"series {self.name!r}" if self.name else None


def split_series(table: pd.DataFrame, id: tuple[str, ...]) -> list[Series]:
    times = pd.Index(table[TIME])
    if not id:
        return [Series("", slice(0, len(table)), times)]
    edges = np.flatnonzero(np.diff(series_numbers(table, id), prepend=-1, append=-1)).tolist()
    names = series_names(table[list(id)].iloc[edges[:-1]])
    spans = map(slice, edges, edges[1:])
    return [Series(name, rows, times[rows]) for name, rows in zip(names, spans, strict=True)]


@dataclass(frozen=True)
class Grid:
    """Recordings, one after another. A recording is a stretch of a series with no long gap."""

    times: pd.Index
    source: np.ndarray  # the table's row at each place, or -1 for a missing one
    edges: np.ndarray  # recording i has the places from edges[i] up to edges[i + 1]
    names: list[str]  # the series of each recording
    restarts: tuple[object, ...] = ()  # times from which the rows have another phase

    @classmethod
    def of(cls, series: list[Series], timeline: Timeline) -> "Grid":
        placed, names, lengths, restarts = [], [], [], []
        for one in series:
            with about(one.label):
                positions, shifted = timeline.placed(one.times)
            restarts += list(one.times[shifted])
            breaks = np.flatnonzero(np.diff(positions) > timeline.longest_fill + 1) + 1
            parts = np.split(positions, breaks)
            placed.append((one, positions, parts))
            names += [one.name] * len(parts)
            lengths += [int(part[-1] - part[0]) + 1 for part in parts]
        rows, places = sum(len(one.times) for one in series), sum(lengths)
        if places > (1 + limits.FILLED_PER_ROW) * rows:
            raise InputError(
                f"{rows:,} rows at a step of {timeline} would need {places - rows:,} missing ones "
                f"filled in; {advice_on_steps(series[0].times)}"
            )
        limits.check("rows, with the missing ones,", places, limits.ROWS)

        times, sources = [], []
        for one, positions, parts in placed:
            every = np.concatenate([np.arange(part[0], part[-1] + 1) for part in parts])
            source = np.full(len(every), -1)
            source[np.searchsorted(every, positions)] = np.arange(one.rows.start, one.rows.stop)
            times.append(
                timeline.at(one.times, every) if len(every) > len(positions) else one.times
            )
            sources.append(source)
        return cls(
            times[0].append(times[1:]),
            np.concatenate(sources),
            np.cumsum([0, *lengths]),
            names,
            tuple(restarts),
        )

    def __len__(self) -> int:
        return len(self.source)

    def recording(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, places, side="right") - 1

    def gaps(self) -> list[str]:
        """Sentences on the rows that are missing."""
        lines = []
        if len(missing := np.flatnonzero(self.source < 0)):
            lines.append(
                f"{counted(len(missing), 'missing row')}, the first at {self.times[missing[0]]}: "
                "filled from the past as inputs, and never scored"
            )
        if long := [i for i in range(1, len(self.names)) if self.names[i] == self.names[i - 1]]:
            at = self.edges[long[0]]
            lines.append(
                f"{counted(len(long), 'long gap')}, the first from {self.times[at - 1]} to "
                f"{self.times[at]}: no window spans such a gap"
            )
        if self.restarts:
            lines.append(
                f"{counted(len(self.restarts), 'change')} of phase, the first at "
                f"{self.restarts[0]}: "
                "the steps go on from the last rows"
            )
        return lines
