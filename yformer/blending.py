"""Shares chosen on validation rows: of several ridge regressions, and of a correction to them."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from . import ridge
from .data.split import Split
from .data.timeline import Cycle
from .data.windows import Windows
from .linear import Blend, Linear

_STRETCHES = 3
_PULL = 0.03  # toward equal shares, in units of the best forecast's squared error
_DOUBT = 4  # independent horizons that allow half of a correction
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


def shares(errors: Tensor) -> Tensor:
    """Of several forecasts, from their errors: [forecasts, windows in order, ...].

    Validation rows hold few independent horizons, and the shares that fit them best mostly fit
    their luck. So each of a few stretches chooses its own, and the result is their mean.
    """
    return _votes(errors, _PULL).mean(0).float()


def safe_share(without: Tensor, whole: Tensor, horizons: float) -> float:
    """How much of a correction to make, from the errors without it and with the whole of it.

    It is the least that any stretch asks for, and is limited where few `horizons` back it.
    """
    asked = _votes(torch.stack([without, whole]), 0.0)[:, 1]
    return min(float(asked.min()), horizons / (horizons + _DOUBT))


def _votes(errors: Tensor, pull: float) -> Tensor:
    """[stretches, forecasts]"""
    votes = []
    for stretch in errors.tensor_split(min(_STRETCHES, errors.shape[1]), 1):
        rows = stretch.flatten(1).nan_to_num().double()
        gram = rows @ rows.T
        gram.diagonal().add_(pull * gram.diagonal().min() + 1e-9 * gram.trace() + 1e-30)
        votes.append(_least_on_simplex(gram))
    return torch.stack(votes)


def _least_on_simplex(gram: Tensor) -> Tensor:
    """The w >= 0 with a sum of 1 that minimises w' G w. It is small, so each support is tried."""
    candidates = []
    for support in map(torch.tensor, itertools.product((False, True), repeat=len(gram))):
        w = gram.new_zeros(len(gram))
        w[support] = torch.linalg.solve(gram[support][:, support], w[support] + 1)
        if support.any() and (w >= 0).all():
            candidates.append(w / w.sum())
    return min(candidates, key=lambda w: float(w @ gram @ w))
