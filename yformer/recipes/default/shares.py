"""Shares chosen on validation rows: of several forecasts, and of a correction to one."""

import itertools

import torch
from torch import Tensor

_STRETCHES = 3
_PULL = 0.03  # toward equal shares, in units of the best forecast's squared error
_FEW = 1.0  # and what is added to that, over the count of independent horizons
_DOUBT = 4  # independent horizons that allow half of a correction
_TRIED = 21  # shares from 0 to 1


def shares(errors: Tensor, horizons: float, doubts: Tensor | float = 1.0) -> Tensor:
    """The shares of several forecasts, from their errors: [forecasts, windows in order, ...].

    Validation rows hold few independent `horizons`, and the shares that fit them best mostly fit
    their luck. So each of a few stretches chooses its own, and the result is their mean. The fewer
    they are, the more it leans to shares that are equal, or in inverse proportion to `doubts`.
    """
    return _votes(errors, (_PULL + _FEW / horizons) * doubts).mean(0).float()


def absolute_share(errors: Tensor, horizons: float) -> float:
    """Like the first of two `shares`, but for the least absolute error."""
    tried, votes = torch.linspace(0, 1, _TRIED), []
    for stretch in _stretches(errors):
        first, second = stretch.flatten(1).nan_to_num()
        losses = torch.stack([second.lerp(first, x).abs().sum() for x in tried])
        pull = (_PULL + _FEW / horizons) * losses.min() * (tried - 0.5) ** 2
        votes.append(tried[(losses + pull).argmin()])
    return float(torch.stack(votes).mean())


def safe_share(without: Tensor, whole: Tensor, horizons: float) -> float:
    """How much of a correction to make, from the errors without it and with the whole of it.

    It is the least that any stretch asks for, and is limited where few `horizons` back it.
    """
    asked = _votes(torch.stack([without, whole]), 0.0)[:, 1]
    return min(float(asked.min()), horizons / (horizons + _DOUBT))


def _stretches(errors: Tensor) -> tuple[Tensor, ...]:
    return errors.tensor_split(min(_STRETCHES, errors.shape[1]), 1)


def _votes(errors: Tensor, pull: Tensor | float) -> Tensor:
    """[stretches, forecasts]"""
    votes = []
    for stretch in _stretches(errors):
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
