"""Which places train, which validate, and the windows that lie within each."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch

from ..errors import InputError
from ..settings import Settings
from .grid import Grid
from .series import counting
from .windows import Panel, Windows

SHORTEST_HISTORY = 4  # rows, from which the smoothing still gives a forecast
_VALIDATION_SHARE = 0.15  # of each recording, at its end


def rows_needed(horizon: int, history: int | None) -> int:
    return (history or SHORTEST_HISTORY) + 2 * horizon


def require_rows(lengths: np.ndarray, settings: Settings) -> None:
    """Refuses a table that has too few rows.

    The default and quick recipes forecast even where nothing can be trained.
    """
    horizon, history = settings.horizon, settings.history
    needed, purpose = SHORTEST_HISTORY, "a forecast"
    if history or settings.recipe == "paper":
        purpose = f"a horizon of {horizon}" + (f" with a history of {history}" if history else "")
        needed = rows_needed(horizon, history)
    if lengths.max() < needed:
        where = (
            "there are" if len(lengths) == 1 else "the longest series or stretch between gaps has"
        )
        raise InputError(f"{where} {lengths.max():,} rows, and {purpose} needs {needed:,}")


def valued_spans(grid: Grid, valued: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each recording's span, from its first place with a target's value up to its last.

    A column may begin years after its file does.
    """
    places = np.flatnonzero(valued)
    bounds = np.searchsorted(places, grid.edges)
    some = bounds[1:] > bounds[:-1]
    starts, stops = grid.edges[:-1].copy(), grid.edges[:-1].copy()
    starts[some], stops[some] = places[bounds[:-1][some]], places[bounds[1:][some] - 1] + 1
    return starts, stops


def validation_starts(
    starts: np.ndarray, stops: np.ndarray, horizon: int, history: int | None
) -> np.ndarray:
    """Returns where each recording's validation rows start.

    A recording gives its last 15%, or up to two horizons. One that is too short only trains.
    """
    lengths = stops - starts
    spare = lengths - rows_needed(horizon, history)
    wanted = np.maximum(_VALIDATION_SHARE * lengths - horizon, np.minimum(horizon, spare // 4))
    cuts: np.ndarray = stops - np.where(
        spare >= 0, horizon + np.minimum(wanted.astype(int), spare), 0
    )
    return cuts


def windows_between(
    panel: Panel,
    first: np.ndarray,
    stop: np.ndarray,
    history: int,
    horizon: int,
    fewest: tuple[int, int] | None = None,
) -> Windows:
    """Returns the windows whose forecast steps lie from `first` up to `stop` in a recording, and
    whose history lies in it too; or of which the `fewest` steps before and after the origin do.

    A window needs a target's value on both sides of its origin.
    """
    (before, after), starts = fewest or (history, horizon), panel.grid.edges[:-1]
    first = np.maximum(first, starts + before)
    counts = np.maximum(stop - after + 1 - first, 0)
    origins = counting(counts) + first.repeat(counts)
    seen = np.append(0, (~panel.targets.isnan().all(1)).numpy().cumsum())
    useful = seen[origins] > seen[np.maximum(origins - history, starts.repeat(counts))]
    useful &= seen[np.minimum(origins + horizon, stop.repeat(counts))] > seen[origins]
    stops = stop if fewest else None
    return Windows(panel, torch.from_numpy(origins[useful]), history, horizon, stops=stops)


@dataclass(frozen=True)
class Split:
    panel: Panel
    horizon: int
    starts: np.ndarray  # each recording's first training place
    cuts: np.ndarray  # its first validation place
    stops: np.ndarray  # and the place after its last

    def training(self, history: int) -> Windows:
        return windows_between(self.panel, self.starts + history, self.cuts, history, self.horizon)

    def ragged_training(self, history: int, fewest: int) -> Windows:
        """Returns training windows with as little as one step ahead, and the `fewest` rows or half
        of a recording behind."""
        first = self.starts + np.minimum(fewest, (self.cuts - self.starts) // 2)
        return windows_between(self.panel, first, self.cuts, history, self.horizon, (1, 1))

    def validation(self, history: int, partial: bool = False) -> Windows:
        """Returns the validation windows.

        With `partial`, a history may begin before its recording does.
        """
        fewest = (1, self.horizon) if partial else None
        return windows_between(self.panel, self.cuts, self.stops, history, self.horizon, fewest)

    @property
    def validation_rows(self) -> int:
        return int((self.stops - self.cuts).sum())

    @property
    def values(self) -> int:
        """Counts the values that there are to train on."""
        return int((self.cuts - self.starts).sum()) * self.panel.targets.shape[1]

    def with_validation_rows(self) -> "Split":
        """Returns a split in which the validation rows train too."""
        return dataclasses.replace(self, cuts=self.stops)

    def allows(self, history: int) -> bool:
        return len(self.training(history)) > 0 and len(self.validation(history)) > 0

    def require(self, history: int) -> None:
        if not self.allows(history):
            part = "validation" if len(self.training(history)) else "training"
            raise InputError(
                f"the targets are blank in too many of the {part} rows to make a window of "
                f"{history} + {self.horizon} steps; leave out the stretch that has no values"
            )

    @property
    def room(self) -> int:
        """Returns the longest history that leaves a typical recording as many windows as it has
        steps."""
        lengths = np.sort((self.cuts - self.starts)[self.cuts < self.stops])
        typical = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 3)]
        return max(int(typical - self.horizon) // 2, SHORTEST_HISTORY)
