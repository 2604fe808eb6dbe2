"""Fits a ridge regression for each of several histories, and blends them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.split import Split
from ..data.timeline import Cycle
from ..data.windows import Windows
from . import ridge
from .modules import Blend, Linear
from .shares import shares

_SAMPLES = 6000  # of the validation rows, and of the training rows behind a profile


@torch.no_grad()
def fit(split: Split, histories: Sequence[int], season: int, cycle: Cycle | None) -> Blend:
    """A member for each history, with the cycle's profile taken off. The longest comes without it
    as well, since a profile that grows with the level is better read from the history."""
    longest, memory = max(histories), min(max(season, 8), 96)
    validation = ridge.samples(split.validation(longest), _SAMPLES)
    members = [plain := ridge.with_effects(split, longest, validation, memory).linear]
    training = ridge.samples(split.training(longest), _SAMPLES)
    profile = _profile(plain, cycle, training) if cycle else plain.profile
    targets, known = plain.effects.shape
    for history in (x for x in histories if cycle or x < longest):
        linear = Linear(history, split.horizon, targets, known, cycle)
        linear.effects, linear.profile = plain.effects, profile
        members.append(ridge.solve(linear, split, validation, memory).linear)
    errors = [
        torch.stack([member(batch.inputs).future - batch.future for member in members])
        for batch in map(validation.batch, validation.pieces())
    ]
    blend = Blend(members)
    blend.shares = shares(torch.cat(errors, 1))
    return blend


def _profile(plain: Linear, cycle: Cycle, training: Windows) -> Tensor:
    """Each target's mean at each phase, less the known effects and its window's mean."""
    sums, counts = torch.zeros(2, training.per_window, cycle.phases, dtype=torch.float64)
    for inputs, past, future in map(training.batch, training.pieces()):
        rows = torch.cat([past, future], 1)[..., 0] - plain.explained(inputs)
        rows -= rows.nanmean(1, keepdim=True)
        places = (inputs.column[:, None] * cycle.phases + inputs.phases(cycle)).flatten()
        sums.view(-1).index_add_(0, places, rows.nan_to_num().flatten().double())
        counts.view(-1).index_add_(0, places, (~rows.isnan()).flatten().double())
    return (sums / counts.clamp(min=1)).float()
