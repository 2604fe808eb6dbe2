"""Fits a ridge regression for each of several histories, and blends them."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from .....data.prepare import Prepared
from .....data.split import Split
from .....data.timeline import Cycle
from .....data.windows import Windows
from .....linear import ridge
from .....linear.modules import Blend, Linear
from ...shares import shares

_SAMPLES = 6000  # of the validation rows, and of the training rows behind a profile
_TRAINING_SAMPLES = {"default": 100_000, "quick": 20_000}  # Windows overlap, so more add little.
_CHECKED_SAMPLES = 500  # of the validation rows, on which a second solution is tried
_SPOILED = 1.3  # It is dropped if it raises their median error by this factor.
_LEAST_MEMORY = 8  # rows; see ridge.solve
_MOST_MEMORY = 96


@torch.no_grad()
def fit(prepared: Prepared, layout: Sequence[tuple[int, bool]]) -> Blend:
    """Solves the regressions of a `Blend.layout`, whose first is the longest and has no profile."""
    split, cycle = prepared.split, prepared.timeline.cycle
    (longest, _), *others = layout
    memory = min(max(prepared.timeline.season, _LEAST_MEMORY), _MOST_MEMORY)
    validation = ridge.samples(split.validation(longest), _SAMPLES)
    most = _TRAINING_SAMPLES[prepared.settings.recipe]
    plain = ridge.with_effects(split, longest, validation, memory, most).linear
    training = ridge.samples(split.training(longest), _SAMPLES)
    profile = _profile(plain, cycle, training) if cycle else plain.profile
    targets, known = plain.effects.shape
    members = [plain]
    for history, _ in others:
        linear = Linear(history, split.horizon, targets, known, cycle)
        linear.effects, linear.profile = plain.effects, profile
        members.append(ridge.solve(linear, split, validation, memory, most).linear)
    errors = [
        torch.stack([member(batch.inputs).future - batch.future for member in members])
        for batch in map(validation.batch, validation.pieces())
    ]
    blend = Blend(members)
    # A history that is shorter than the horizon seldom has much to say of its far end.
    doubts = torch.tensor([max(split.horizon / len(x.weight), 1.0) for x in members])
    blend.shares = shares(torch.cat(errors, 1), split.validation_rows / split.horizon, doubts)
    return blend


@torch.no_grad()
def refitted(blend: Blend, prepared: Prepared) -> Blend:
    """Solves the blend on the validation rows too, with the same penalties and shares.

    It stays as it is if that spoils most of their forecasts, as a leap in the level does to least
    squares.
    """
    split = prepared.split
    solved = _solved(blend, split.with_validation_rows(), prepared.settings.recipe)
    validation = ridge.samples(split.validation(blend.history), _CHECKED_SAMPLES)
    before, after = (_errors(x, validation).abs().nanmedian() for x in (blend, solved))
    return blend if after > _SPOILED * before else solved


def _errors(forecaster: Linear | Blend, windows: Windows) -> Tensor:
    batches = map(windows.batch, windows.pieces())
    return torch.cat([forecaster(x.inputs).future - x.future for x in batches])


def _solved(blend: Blend, split: Split, recipe: str) -> Blend:
    blend = copy.deepcopy(blend)
    members = [x for x in blend.members if isinstance(x, Linear)]
    plain, cycle = members[0], members[-1].cycle
    training, most = split.training(len(plain.weight)), _TRAINING_SAMPLES[recipe]
    if plain.effects.any():
        plain.effects = ridge.effects(plain, training, most)
    profile = _profile(plain, cycle, ridge.samples(training, _SAMPLES)) if cycle else plain.profile
    for linear, share in zip(members, blend.shares, strict=True):
        if share > 0:
            linear.effects = plain.effects
            linear.profile = profile if linear.cycle else linear.profile
            ridge.solve(linear, split, None, linear.memory, most)
    return blend


def _profile(plain: Linear, cycle: Cycle, training: Windows) -> Tensor:
    """Returns each target's mean at each phase, less the known effects and its window's mean."""
    sums, counts = torch.zeros(2, training.per_window, cycle.phases, dtype=torch.float64)
    for inputs, past, future in map(training.batch, training.pieces()):
        rows = torch.cat([past, future], 1)[..., 0] - plain.explained(inputs)
        rows -= rows.nanmean(1, keepdim=True)
        places = (inputs.column[:, None] * cycle.phases + inputs.phases(cycle)).flatten()
        sums.view(-1).index_add_(0, places, rows.nan_to_num().flatten().double())
        counts.view(-1).index_add_(0, places, (~rows.isnan()).flatten().double())
    return (sums / counts.clamp(min=1)).float()
