"""The series of a tidy table, as arrays, so that nothing has to loop over a great many."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .table import CLOCK, TIME, series_names, series_numbers


@dataclass(frozen=True)
class Series:
    names: list[str]  # one that is empty if the table has no id
    edges: np.ndarray  # series i has the rows from edges[i] up to edges[i + 1]
    times: pd.Index
    zone: str = ""  # whose clock times in UTC were written on

    @classmethod
    def of(cls, table: pd.DataFrame, id: tuple[str, ...]) -> "Series":
        edges, names = np.array([0, len(table)]), [""]
        if id:
            edges = np.flatnonzero(np.diff(series_numbers(table, id), prepend=-1, append=-1))
            names = series_names(table[list(id)].iloc[edges[:-1]])
        return cls(names, edges, pd.Index(table[TIME]), table.attrs.get(CLOCK, ""))

    @classmethod
    def one(cls, times: pd.Index) -> "Series":
        return cls([""], np.array([0, len(times)]), times)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @functools.cached_property
    def owner(self) -> np.ndarray:
        """Returns each row's series."""
        return np.arange(len(self)).repeat(self.lengths)

    @property
    def follows(self) -> np.ndarray:
        """Tells for each row but the first whether the one before it is of the same series."""
        same: np.ndarray = self.owner[1:] == self.owner[:-1]
        return same

    def rows(self, i: int) -> slice:
        return slice(self.edges[i], self.edges[i + 1])

    def label(self, i: int) -> str | None:
        return label(self.names[i])

    def among_last(self, count: int) -> np.ndarray:
        """Marks the last `count` rows of each series."""
        return np.arange(len(self.times)) >= self.edges[1:][self.owner] - count


def label(name: str) -> str | None:
    return f"series {name!r}" if name else None


def subject(column: str, series: str) -> str:
    return repr(column) + (f" of {label(series)}" if series else "")


def counting(lengths: np.ndarray) -> np.ndarray:
    """Counts from 0 up to each length, one after another."""
    counts: np.ndarray = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
    return counts
