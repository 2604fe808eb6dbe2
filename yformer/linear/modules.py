"""Linear forecasts of one target, as modules. `ridge` and `blend` find their numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..data.timeline import Cycle
from ..data.windows import Inputs
from ..models import Prediction


class Linear(nn.Module):
    """One matrix from history to horizon for all targets, about each window's mean.

    The effects of the known predictors, and each target's profile over a cycle, are taken off the
    history first and put back on the forecast. Of a longer history it reads the end.
    """

    weight: Tensor
    effects: Tensor
    profile: Tensor

    def __init__(
        self, history: int, horizon: int, targets: int, known: int, cycle: Cycle | None = None
    ) -> None:
        super().__init__()
        self.cycle = cycle
        self.penalty, self.memory = 0.0, 0.0  # what it was solved with; not saved
        self.register_buffer("weight", torch.zeros(history, horizon))
        self.register_buffer("effects", torch.zeros(targets, known))
        self.register_buffer("profile", torch.zeros(targets, cycle.phases if cycle else 0))

    def explained(self, inputs: Inputs) -> Tensor:
        """Returns the part that the predictors and the profile explain: [B, history + horizon]."""
        inputs = inputs.last(len(self.weight))
        effects = (inputs.known * self.effects[inputs.column, None]).sum(2)
        if self.cycle is None:
            return effects
        return effects + self.profile[inputs.column].gather(1, inputs.phases(self.cycle))

    def extend(self, series: Tensor) -> Tensor:
        """Maps [..., history] to a forecast, [..., horizon]."""
        mean = series.mean(-1, keepdim=True)
        return (series - mean) @ self.weight + mean

    def forward(self, inputs: Inputs) -> Prediction:
        before, after = self.explained(inputs).split(list(self.weight.shape), 1)
        with torch.autocast(after.device.type, enabled=False):
            forecast = self.extend(inputs.past[:, -len(self.weight) :, 0] - before) + after
        return Prediction(None, forecast[..., None])


class Blend(nn.Module):
    """A weighted mean of linear forecasts."""

    shares: Tensor

    def __init__(self, members: Sequence[Linear]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.register_buffer("shares", torch.full((len(members),), 1 / len(members)))

    @property
    def history(self) -> int:
        """Returns the longest history that a member reads."""
        return max(history for history, _ in self.layout())

    def layout(self) -> tuple[tuple[int, bool], ...]:
        """Returns each member's history, and whether it has a profile."""
        linears = (x for x in self.members if isinstance(x, Linear))
        return tuple((len(x.weight), x.cycle is not None) for x in linears)

    def forward(self, inputs: Inputs) -> Prediction:
        forecasts = torch.stack([member(inputs).future for member in self.members], 3)
        return Prediction(None, (forecasts * self.shares).sum(3))
