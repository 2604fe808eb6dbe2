"""Ridge regression from history to horizon, in closed form: the baseline to beat, and the linear
part of the default network."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .data.split import Split
from .data.windows import Windows, channels
from .networks import Linear

_PENALTIES = 10 ** torch.arange(-4, 1.6, 0.5)  # times the mean of the Gram matrix's diagonal
_MOST_PRODUCTS = 2e11  # in one pass over the training samples; past it, windows are thinned
_VALIDATION_SAMPLES = 20_000


class Fit(NamedTuple):
    linear: Linear
    history: int
    validation_mse: float


@torch.no_grad()
def fit(split: Split, histories: Sequence[int]) -> Fit:
    """The history, the penalty and whether known predictors count are chosen on validation."""
    validation = split.validation(max(histories)).but(by_column=True)
    validation = validation.at_most(max(_VALIDATION_SAMPLES // validation.per_window, 32))
    known = channels(split.panel.known_categories)
    fits = []
    for history in histories:
        training = split.training(history).but(by_column=True)
        samples = int(_MOST_PRODUCTS / (history * (history + split.horizon) + 2e5))
        training = training.at_most(max(samples // training.per_window, 32))
        effects = torch.zeros(training.per_window, known)
        fits.append(_solve(effects, training, validation.but(history=history)))
        for _ in range(2 if known else 0):  # the effects and the matrix each improve the other
            effects = _effects(fits[-1].linear, training)
            fits.append(_solve(effects, training, validation.but(history=history)))
    return min(fits, key=lambda fit: fit.validation_mse)


def _centred(linear: Linear, windows: Windows) -> Iterator[tuple[Tensor, Tensor]]:
    """Histories and horizons, less the known effects and the history's mean."""
    if not linear.effects.any():
        windows = windows.but(panel=windows.panel.without_predictors())
    for batch in map(windows.batch, windows.pieces(4096)):
        rows = torch.cat([batch.inputs.past[..., 0], batch.future[..., 0]], 1)
        if linear.effects.any():
            rows -= linear.explained(batch.inputs)
        rows -= rows[:, : windows.history].mean(1, keepdim=True)
        yield rows[:, : windows.history], rows[:, windows.history :]


def _solve(effects: Tensor, training: Windows, validation: Windows) -> Fit:
    history, horizon = training.history, training.horizon
    linear = Linear(history, horizon, *effects.shape)
    linear.effects = effects
    gram = torch.zeros(history, history, dtype=torch.float64)
    cross = torch.zeros(history, horizon, dtype=torch.float64)
    blanks = False
    for x, y in _centred(linear, training):
        if y.sum().isnan():
            scored = ~y.isnan().all(1)
            x, y, blanks = x[scored], y[scored].nan_to_num(), True
        gram += x.T @ x
        cross += x.T @ y
    values, vectors = torch.linalg.eigh(gram)
    penalties = _PENALTIES * values.mean().clamp(min=1e-12)

    def weight(penalty: Tensor, cross: Tensor) -> Tensor:
        return (vectors @ (vectors.T @ cross / (values.clamp(min=0) + penalty)[:, None])).float()

    def score(weights: list[Tensor]) -> Tensor:
        total, count = torch.zeros(len(weights), dtype=torch.float64), 0
        for x, y in _centred(linear, validation):
            total += torch.stack([(y - x @ w).square().nansum() for w in weights])
            count += int((~y.isnan()).sum())
        return total / max(count, 1)

    weights = [weight(penalty, cross) for penalty in penalties]
    errors = score(weights)
    best = int(errors.argmin())
    linear.weight = weights[best]
    if not blanks:
        return Fit(linear, history, float(errors[best]))
    for _ in range(2):  # a blank stands in as its own forecast, and so pulls in no direction
        cross.zero_()
        for x, y in _centred(linear, training):
            x, y = x[scored := ~y.isnan().all(1)], y[scored]
            cross += x.T @ torch.where(y.isnan(), x @ linear.weight, y)
        linear.weight = weight(penalties[best], cross)
    return Fit(linear, history, float(score([linear.weight])))


def _effects(linear: Linear, training: Windows) -> Tensor:
    """Regresses what the matrix misses of each target on what it misses of the known predictors."""
    targets, known = linear.effects.shape
    windows = training.but(by_column=False).at_most(
        max(200, 20_000_000 // (training.history * (targets + known)))
    )
    gram = torch.zeros(known, known, dtype=torch.float64)
    cross = torch.zeros(known, targets, dtype=torch.float64)
    present, steps = torch.zeros(targets), 0
    for batch in map(windows.batch, windows.pieces()):
        before, after = batch.inputs.known.transpose(1, 2).split(
            [windows.history, windows.horizon], 2
        )
        surprise = (after - linear.extend(before)).transpose(1, 2).flatten(0, 1)
        forecast = linear.extend(batch.inputs.past[..., :targets].transpose(1, 2)).transpose(1, 2)
        missed = (batch.future - forecast).flatten(0, 1)
        gram += surprise.T @ surprise
        cross += surprise.T @ missed.nan_to_num()
        present, steps = present + (~missed.isnan()).sum(0), steps + len(missed)
    gram += torch.eye(known) * (1e-3 * gram.diagonal().mean() + 1e-4 * steps)
    return (torch.linalg.solve(gram, cross) * (steps / present.clamp(min=1))).T.float().contiguous()
