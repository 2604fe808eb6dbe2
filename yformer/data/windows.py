"""Windows of a panel. They are row numbers, and values are gathered only for a batch."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .calendar_effects import Effects
from .grid import Grid
from .timeline import Cycle

_VALUES_PER_PIECE = 2_000_000  # This bounds a batch's memory.


@dataclass(frozen=True)
class Panel:
    """Standardised values at each place of a grid, NaN where there is none."""

    grid: Grid
    targets: Tensor  # [places, targets]
    past: Tensor  # [places, predictors]; a category is its number
    known: Tensor
    calendar: Tensor
    past_categories: tuple[int, ...]  # how many each predictor has; 0 for a numeric one
    known_categories: tuple[int, ...]
    mean: np.ndarray  # [recordings, targets]
    deviation: np.ndarray
    dates: Tensor  # [places]: seconds since 1970 on the local clock, or 0 where times are numbers
    # [places]: how many steps that clock is ahead of UTC, if it changes and windows follow it.
    offsets: Tensor | None
    effects: Effects | None  # of the calendar. They have been taken off `targets`,
    observed: Tensor  # and not off these.

    def as_observed(self) -> "Panel":
        """Returns the panel that a simple baseline reads."""
        return dataclasses.replace(self, targets=self.observed, offsets=None, effects=None)

    def without_predictors(self) -> "Panel":
        none = self.past[:, :0]
        return dataclasses.replace(
            self, past=none, known=none, calendar=none, past_categories=(), known_categories=()
        )


def channels(categories: tuple[int, ...]) -> int:
    """Counts how many inputs predictors make, with one for each category."""
    return sum(count or 1 for count in categories)


class Inputs(NamedTuple):
    past: Tensor  # [B, history, targets + past channels]
    known: Tensor  # [B, history + horizon, known channels]
    calendar: Tensor  # [B, history + horizon, calendar]
    column: Tensor  # [B]: which target a sample holds, if each holds one
    origin: Tensor  # [B]: its place in the grid
    present: Tensor  # [B, history]: whether its first target's value is real, and not filled in
    zero: Tensor  # [B]: what 0 in that target's own units is standardised to
    dates: Tensor = torch.zeros(0)  # [B, horizon], as in `Panel`

    def to(self, device: torch.device) -> "Inputs":
        return Inputs(*(x.to(device) for x in self))

    def last(self, history: int) -> "Inputs":
        """Returns the inputs with a shorter history."""
        start = self.past.shape[1] - history
        past, known, calendar = (x[:, start:] for x in self[:3])
        return self._replace(
            past=past, known=known, calendar=calendar, present=self.present[:, start:]
        )

    def phases(self, cycle: Cycle) -> Tensor:
        """Returns each step's place in the cycle: [B, history + horizon]."""
        sine, cosine = (self.calendar[..., cycle.sine + i].contiguous() for i in (0, 1))
        # The 0.3 keeps whole and half steps away from an edge, where rounding would decide.
        places = torch.atan2(sine, cosine) * (cycle.phases / math.tau) + (cycle.phases + 0.3)
        return (places.int() % cycle.phases).long()


class Batch(NamedTuple):
    inputs: Inputs
    past: Tensor  # [B, history, targets]: the truth, NaN where it is not to be scored
    future: Tensor  # [B, horizon, targets]

    def to(self, device: torch.device) -> "Batch":
        return Batch(self.inputs.to(device), self.past.to(device), self.future.to(device))

    def part(self, samples: slice) -> "Batch":
        inputs = Inputs(*(x[samples] for x in self.inputs))
        return Batch(inputs, self.past[samples], self.future[samples])


@dataclass(frozen=True)
class Windows:
    """A sample is a window, or with `by_column` one target of a window."""

    panel: Panel
    origins: Tensor  # the place of each window's first forecast step
    history: int
    horizon: int
    by_column: bool = False
    # Each recording's end, if windows may reach beyond their recording. They are blank there.
    stops: np.ndarray | None = None

    @property
    def per_window(self) -> int:
        return self.panel.targets.shape[1] if self.by_column else 1

    def __len__(self) -> int:
        return len(self.origins) * self.per_window

    def but(self, **changes: object) -> "Windows":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def at_most(self, count: int) -> "Windows":
        """Takes one window from each of `count` stretches.

        A stride could keep step with a season.
        """
        if len(self.origins) <= count:
            return self
        edges = np.arange(count + 1) * len(self.origins) // count
        chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        return self.but(origins=self.origins[chosen])

    def scaling(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and deviation that lead back to the table's units: [windows, 1,
        targets]."""
        recording = self.panel.grid.recording(self.origins.numpy())
        return self.panel.mean[recording, None], self.panel.deviation[recording, None]

    def targets(self) -> Iterator[Batch]:
        """Yields every window in order, with all its targets and nothing else."""
        bare = self.but(panel=self.panel.without_predictors(), by_column=False)
        return map(bare.batch, bare.pieces())

    def truth(self) -> Tensor:
        """Returns the true values, [windows, horizon, targets], with NaN for what is not to be
        scored."""
        return torch.cat([batch.future.clone() for batch in self.targets()])

    def deviation(self) -> np.ndarray:
        """Returns the deviation of each history: [windows, 1, targets]."""
        parts = [batch.inputs.past.numpy().std(1, keepdims=True) for batch in self.targets()]
        return np.concatenate(parts)

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the least and the greatest value of each history."""
        parts = [batch.inputs.past.aminmax(dim=1, keepdim=True) for batch in self.targets()]
        lowest, highest = (torch.cat(x).numpy() for x in zip(*parts, strict=True))
        return lowest, highest

    def pieces(self, most: int = 512) -> Iterator[Tensor]:
        """Yields every sample's index once, in order, in pieces of a modest size."""
        panel = self.panel
        width = channels(panel.past_categories + panel.known_categories) + panel.calendar.shape[1]
        width += 1 if self.by_column else panel.targets.shape[1]
        size = max(1, min(most, _VALUES_PER_PIECE // (width * (self.history + self.horizon))))
        for start in range(0, len(self), size):
            yield torch.arange(start, min(start + size, len(self)))

    def batch(self, index: Tensor) -> Batch:
        """Returns these samples.

        Blanks are filled from within each window, so nothing outside it can reach its inputs.
        """
        panel, history = self.panel, self.history
        origins, column = self.origins[index // self.per_window], index % self.per_window
        recording, length = panel.grid.recording(origins.numpy()), history + self.horizon
        places, outside = self._places(origins, recording)

        def cut(values: Tensor, length: int) -> Tensor:
            if places is None:
                return values.unfold(0, length, 1).transpose(1, 2)[origins - history]
            rows = values.index_select(0, places[:, :length].flatten())
            return rows.view(len(origins), length, values.shape[1])

        if not self.by_column:
            truth = cut(panel.targets, length)
        elif places is None:
            truth = panel.targets.unfold(0, length, 1)[origins - history, column][..., None]
        else:
            truth = panel.targets.take(places * self.per_window + column[:, None])[..., None]
        seen = _filled(truth[:, :history])
        if outside is not None:
            truth = truth.masked_fill(outside[..., None], torch.nan)
        past, future = truth[:, :history], truth[:, history:]
        present = ~past.isnan()
        if not present[:, -1].all():  # a forecast from nothing is not worth scoring
            future = future.masked_fill(~present.any(1, keepdim=True), torch.nan)
        if panel.past_categories:
            others = _expanded(cut(panel.past, history), panel.past_categories)
            seen = torch.cat([seen, others], 2)
        known = _expanded(cut(panel.known, length), panel.known_categories)
        own = recording, column.numpy()
        zero = torch.from_numpy(-panel.mean[own] / panel.deviation[own]).float()
        calendar = cut(panel.calendar, length)
        dates = cut(panel.dates[:, None], length)[:, history:, 0]
        inputs = Inputs(seen, known, calendar, column, origins, present[..., 0], zero, dates)
        return Batch(inputs, past, future)

    def on_the_clock(self) -> np.ndarray:
        """Tells which of a window's steps has the time of day of each row ahead: [windows,
        horizon]."""
        steps = np.arange(self.horizon)
        if (offsets := self.panel.offsets) is None:
            return np.broadcast_to(steps, (len(self.origins), self.horizon))
        later = offsets[self.origins[:, None] + torch.from_numpy(steps)]
        return (steps + (later - offsets[self.origins - 1, None]).numpy()).clip(0, steps[-1])

    def _places(
        self, origins: Tensor, recording: np.ndarray
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """Returns the place for each step and which left their recording, if any window leaves it
        or meets a clock change.

        Across a clock change an hour is repeated or left out, so that rows a day apart have the
        same time of day.
        """
        edges, offsets = self.panel.grid.edges, self.panel.offsets
        stops = edges[1:] if self.stops is None else self.stops
        first, stop = (torch.from_numpy(x[recording]) for x in (edges, stops))
        inside = (origins - self.history >= first) & (origins + self.horizon <= stop)
        if offsets is None and inside.all():
            return None, None
        wanted = origins[:, None] + torch.arange(-self.history, self.horizon)
        places = wanted.clamp(first[:, None], stop[:, None] - 1)
        outside = places != wanted
        if offsets is not None:
            moved = places + offsets[origins - 1, None] - offsets[places]
            before, after = moved.split([self.history, self.horizon], 1)
            before = before.clamp(places[:, :1], origins[:, None] - 1)
            places = torch.cat([before, after.clamp(origins[:, None], places[:, -1:])], 1)
        return places, outside


def _filled(values: Tensor, empty: float = 0.0) -> Tensor:
    """Fills each NaN with the last value before it, or else the window's first, or else `empty`."""
    if not values.sum().isnan():
        return values
    present = ~values.isnan()
    steps = torch.arange(values.shape[1])[:, None]
    first = present.to(torch.uint8).argmax(1, keepdim=True)
    return values.gather(1, torch.where(present, steps, first).cummax(1).values).nan_to_num(empty)


def _expanded(values: Tensor, categories: tuple[int, ...]) -> Tensor:
    """Returns the values filled, and with a channel for each category."""
    if not any(categories):
        return _filled(values)
    columns = [
        (_filled(x, -1) == torch.arange(count)).float() if count else _filled(x)
        for x, count in zip(values.split(1, 2), categories, strict=True)
    ]
    return torch.cat(columns, 2)
