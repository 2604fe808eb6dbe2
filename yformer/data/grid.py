"""Lays a table's rows out on its timeline, with a place for each missing one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError, counted, listed, note
from .series import Series, counting
from .timeline import Timeline, advice_on_steps


def evenly_spaced(
    table: pd.DataFrame, series: Series, id: tuple[str, ...], timeline: Timeline
) -> tuple[pd.DataFrame, Series]:
    """Leaves out the series whose times do not fit the step, which would stop the others."""
    faults = timeline.placed(series).faults
    if not faults:
        return table, series
    first = next(iter(faults.values()))
    if len(faults) == len(series):
        raise InputError(first)
    note(f"left out the series {listed(repr(series.names[i]) for i in faults)}. In {first}")
    table = table[~np.isin(series.owner, list(faults))].reset_index(drop=True)
    return table, Series.of(table, id)


@dataclass(frozen=True)
class Grid:
    """Recordings, one after another. A recording is a stretch of a series with no long gap."""

    times: pd.Index
    source: np.ndarray  # the table's row at each place, or -1 for a missing one
    edges: np.ndarray  # recording i has the places from edges[i] up to edges[i + 1]
    names: list[str]  # the series of each recording
    restarts: tuple[object, ...] = ()  # times from which the rows have another phase

    @classmethod
    def of(cls, series: Series, timeline: Timeline) -> "Grid":
        """Lays out series that are `evenly_spaced`."""
        positions, restarts, _ = timeline.placed(series)
        rows = len(positions)
        goes_on = series.follows & (np.diff(positions) <= timeline.longest_fill + 1)
        firsts = np.flatnonzero(np.append(True, ~goes_on))
        counts, owners = np.diff(firsts, append=rows), series.owner[firsts]
        lengths = positions[firsts + counts - 1] - positions[firsts] + 1
        edges = np.append(0, lengths.cumsum())
        if (places := int(edges[-1])) > (1 + limits.FILLED_PER_ROW) * rows:
            raise InputError(
                f"{rows:,} rows at a step of {timeline} would need {places - rows:,} missing ones "
                f"filled in; {advice_on_steps(series.times[series.rows(0)])}"
            )
        limits.check("rows, with the missing ones,", places, limits.ROWS)

        source, times = np.full(places, -1), series.times
        source[positions + (edges[:-1] - positions[firsts]).repeat(counts)] = np.arange(rows)
        if places > rows:  # a series that lacks rows gets all its times from the timeline
            owner = owners.repeat(lengths)
            made = np.isin(owner, owner[source < 0])
            every = counting(lengths) + positions[firsts].repeat(lengths)
            times = times.append(timeline.at(series, owner[made], every[made]))
            times = times[np.where(made, rows + made.cumsum() - 1, source)]
        names = [series.names[i] for i in owners]
        return cls(times, source, edges, names, tuple(series.times[restarts]))

    def __len__(self) -> int:
        return len(self.source)

    def recording(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, places, side="right") - 1

    def gaps(self) -> list[str]:
        """Describes the rows that are missing."""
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
