"""Training windows, cut from the table only when a batch is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    past: Tensor  # [B, history, targets]
    known: Tensor  # [B, history + horizon, known]
    calendar: Tensor  # [B, history + horizon, calendar]
    future: Tensor  # [B, horizon, targets]: the truth, which no network is given

    @property
    def inputs(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.past, self.known, self.calendar


@dataclass(frozen=True)
class Windows:
    """A window's origin is the row of its first forecast step."""

    values: Tensor  # [rows, targets], standardised
    calendar: Tensor  # [rows, calendar]
    origins: Tensor
    history: int
    horizon: int

    def __len__(self) -> int:
        return len(self.origins)

    def batch(self, index: Tensor) -> Batch:
        rows = self.origins[index, None] + torch.arange(-self.history, self.horizon)
        past, future = self.values[rows].split([self.history, self.horizon], 1)
        return Batch(past, past.new_empty(*rows.shape, 0), self.calendar[rows], future)
