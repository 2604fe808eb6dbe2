"""Shares chosen on validation rows: of several forecasts, and of a correction to one."""

import itertools

import torch
from torch import Tensor

_STRETCHES = 3  # of the validation rows, each of which votes
_PULL = 0.03  # toward equal shares, in units of the best forecast's squared error
_FEW = 1.0  # and what is added to that, over the count of independent horizons
_DOUBT = 4  # independent horizons that allow half of a correction
_PRIOR_PULL = 0.03  # as _PULL, but toward a pool's prior
_PRIOR_FEW = 4.0  # as _FEW
_ROUNDS = 8  # each sizes the pull by the last one's error, and weighs squares like absolute values
_ROUNDING = 0.05  # of the mean error; the absolute value is rounded off below it


def shares(errors: Tensor, horizons: float, doubts: Tensor | float = 1.0) -> Tensor:
    """Returns the shares of forecasts whose errors are [forecasts, windows in order, ...].

    Validation rows hold few independent `horizons`, and the shares that fit them best mostly fit
    their luck. So each of a few stretches chooses its own, and the result is their mean. The fewer
    they are, the more it leans to shares that are equal, or in inverse proportion to `doubts`.
    """
    return _votes(errors, (_PULL + _FEW / horizons) * doubts).mean(0).float()


def pooled(errors: Tensor, horizons: float, prior: Tensor, absolute: bool) -> Tensor:
    """Returns shares as `shares` does, for errors of [windows in order, ..., forecasts].

    They lean to the `prior`, and a forecast gets none where that is 0.
    """
    kept, votes = prior > 0, []
    prior, errors = prior[kept].double() / prior.sum(), errors[..., kept].movedim(-1, 0)
    away = torch.eye(len(prior)) - prior  # w' away away' w is the squared distance from the prior
    for stretch in _stretches(errors):
        rows = stretch.flatten(1).nan_to_num().double()
        vote, weights = prior, torch.ones(())
        for _ in range(_ROUNDS):
            if absolute:
                sizes = (vote @ rows).abs()
                weights = 1 / (sizes + _ROUNDING * sizes.mean() + 1e-30)
            gram = (rows * weights) @ rows.T
            pull = (_PRIOR_PULL + _PRIOR_FEW / horizons) * (vote @ gram @ vote) * away @ away.T
            gram.diagonal().add_(1e-9 * gram.trace() + 1e-30)
            vote = _least_on_simplex(gram + pull)
        votes.append(vote)
    return torch.zeros(len(kept)).masked_scatter(kept, torch.stack(votes).mean(0).float())


def safe_share(without: Tensor, whole: Tensor, horizons: float) -> float:
    """Returns how much of a correction to make, from the errors without it and with all of it.

    It is the least that any stretch asks for, and is limited where few `horizons` back it.
    """
    asked = _votes(torch.stack([without, whole]), 0.0)[:, 1]
    return min(float(asked.min()), horizons / (horizons + _DOUBT))


def _stretches(errors: Tensor) -> tuple[Tensor, ...]:
    return errors.tensor_split(min(_STRETCHES, errors.shape[1]), 1)


def _votes(errors: Tensor, pull: Tensor | float) -> Tensor:
    """Returns the shares that each stretch asks for, [stretches, forecasts]."""
    votes = []
    for stretch in _stretches(errors):
        rows = stretch.flatten(1).nan_to_num().double()
        gram = rows @ rows.T
        gram.diagonal().add_(pull * gram.diagonal().min() + 1e-9 * gram.trace() + 1e-30)
        votes.append(_least_on_simplex(gram))
    return torch.stack(votes)


def _least_on_simplex(gram: Tensor) -> Tensor:
    """Finds the w >= 0 with a sum of 1 that minimises w' G w, by trying each support."""
    supports = torch.tensor([*itertools.product((0.0, 1.0), repeat=len(gram))][1:]).to(gram)
    grams = gram * supports[:, None] * supports[..., None] + (1 - supports).diag_embed()
    w = torch.linalg.solve(grams, supports[..., None])[..., 0]
    w = w[(w >= 0).all(1)]
    w = w / w.sum(1, keepdim=True)
    best: Tensor = w[((w @ gram) * w).sum(1).argmin()]
    return best
