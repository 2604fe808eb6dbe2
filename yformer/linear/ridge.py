"""Ridge regression from history to horizon, in closed form: the baseline to beat, and the linear
part of the default recipe."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.split import SHORTEST_HISTORY, Split
from ..data.windows import Windows, channels
from .modules import Linear

_PENALTIES = 10 ** torch.arange(-4, 1.6, 0.5)  # times the mean of the Gram matrix's diagonal
_MOST_PRODUCTS = 2e11  # in one pass over the training samples; past it, windows are thinned
_VALIDATION_SAMPLES = 20_000  # are enough to choose a penalty
_CALMER = 10  # Histories are calm if the horizons' squared steps are this many times theirs.
_TIED = 1 + 1e-6  # Of penalties whose errors differ by less, the largest is the safest.
_ALL = 10**12  # more samples than any table has
_SAMPLES_FOR_A_WINDOW = 10  # the effects are far fewer than the matrix's weights


class Fit(NamedTuple):
    linear: Linear
    history: int
    validation_mse: float


def samples(windows: Windows, most: int) -> Windows:
    """Returns about `most` samples of the windows, each of one target."""
    windows = windows.but(by_column=True)
    return windows.at_most(max(most // windows.per_window, 32))


@torch.no_grad()
def fit(split: Split, histories: Sequence[int]) -> Fit:
    """Fits the ridge regression.

    The history, the penalty and whether known predictors count are chosen on validation.
    """
    validation = samples(split.validation(max(histories)), _VALIDATION_SAMPLES)
    fits = [with_effects(split, history, validation) for history in histories]
    return min(fits, key=lambda fit: fit.validation_mse)


def with_effects(
    split: Split, history: int, validation: Windows, memory: float = math.inf, most: int = _ALL
) -> Fit:
    """Fits a regression with the known predictors' effects.

    The known predictors' effects and the matrix each improve the other, so they take turns.
    """
    shape = (history, split.horizon, validation.per_window, channels(split.panel.known_categories))
    fits = [solve(Linear(*shape), split, validation, memory, most)]
    for _ in range(2 if shape[-1] else 0):
        linear = Linear(*shape)
        linear.effects = effects(fits[-1].linear, split.training(history), most)
        fits.append(solve(linear, split, validation, memory, most))
    return min(fits, key=lambda fit: fit.validation_mse)


def _centred(linear: Linear, windows: Windows) -> Iterator[tuple[Tensor, Tensor]]:
    """Returns histories and horizons, less what is explained otherwise and the history's mean."""
    if not (explains := bool(linear.cycle or linear.effects.any())):
        windows = windows.but(panel=windows.panel.without_predictors())
    for batch in map(windows.batch, windows.pieces(4096)):
        rows = torch.cat([batch.inputs.past[..., 0], batch.future[..., 0]], 1)
        if explains:
            rows -= linear.explained(batch.inputs)
        rows -= rows[:, : windows.history].mean(1, keepdim=True)
        yield rows[:, : windows.history], rows[:, windows.history :]


def solve(
    linear: Linear, split: Split, validation: Windows | None, memory: float, most: int = _ALL
) -> Fit:
    """Sets the matrix of `linear`, from at most `most` samples.

    The penalty on a step's weights grows as (1 + its lag / memory) squared. Its size is chosen on
    `validation`, or else stays as it was.
    """
    history, horizon = linear.weight.shape
    most = min(most, int(_MOST_PRODUCTS / (history * (history + horizon) + 2e5)))
    training = samples(split.training(history), most)
    gram = torch.zeros(history, history, dtype=torch.float64)
    cross = torch.zeros(history, horizon, dtype=torch.float64)
    blanks, squares = False, torch.zeros(3, dtype=torch.float64)
    for x, y in _centred(linear, training):
        parts = x.diff(), y.diff(prepend=x[:, -1:]), y
        squares += torch.stack([z.square().nansum() / max(z.shape[1], 1) for z in parts])
        if y.sum().isnan():
            scored = ~y.isnan().all(1)
            x, y, blanks = x[scored], y[scored].nan_to_num(), True
        gram += x.T @ x
        cross += x.T @ y
    fading = 1 / (1 + torch.arange(history, dtype=torch.float64).flip(0) / memory)[:, None]
    values, vectors = torch.linalg.eigh(fading * gram * fading.T)
    vectors = fading * vectors
    sizes = torch.tensor([linear.penalty]) if validation is None else _PENALTIES
    penalties = sizes * values.mean().clamp(min=1e-12) + _penalty_for_a_calm_past(*squares)

    def weight(penalty: Tensor, cross: Tensor) -> Tensor:
        return (vectors @ (vectors.T @ cross / (values.clamp(min=0) + penalty)[:, None])).float()

    def score(weights: list[Tensor]) -> Tensor:
        total, count = torch.zeros(len(weights), dtype=torch.float64), 0
        for x, y in () if validation is None else _centred(linear, validation.but(history=history)):
            total += torch.stack([(y - x @ w).square().nansum() for w in weights])
            count += int((~y.isnan()).sum())
        return total / max(count, 1)

    weights = [weight(penalty, cross) for penalty in penalties]
    errors = score(weights)
    best = int((errors.nan_to_num() <= _TIED * errors.nan_to_num().min()).nonzero().max())
    linear.weight, linear.penalty, linear.memory = weights[best], float(sizes[best]), memory
    if not blanks:
        return Fit(linear, history, float(errors[best]))
    for _ in range(2):  # a blank stands in as its own forecast, and so pulls in no direction
        cross.zero_()
        for x, y in _centred(linear, training):
            x, y = x[scored := ~y.isnan().all(1)], y[scored]
            cross += x.T @ torch.where(y.isnan(), x @ linear.weight, y)
        linear.weight = weight(penalties[best], cross)
    return Fit(linear, history, float(score([linear.weight])))


def _penalty_for_a_calm_past(past_steps: Tensor, future_steps: Tensor, future: Tensor) -> Tensor:
    """Returns what is added to the penalty, from sums of squares. It is 0 for an ordinary series.

    A series that first moves in its last rows has those in horizons alone. Least squares would
    explain them by huge weights on the calm histories' noise, and then apply those to the move.
    """
    return future * (1 - _CALMER * past_steps / future_steps.clamp(min=1e-30)).relu()


def effects(linear: Linear, training: Windows, most: int = _ALL) -> Tensor:
    """Regresses what the matrix misses of each target on what it misses of the known predictors."""
    targets, known = linear.effects.shape
    affordable = max(200, 20_000_000 // (training.history * (targets + known)))
    windows = training.at_most(min(affordable, most // _SAMPLES_FOR_A_WINDOW))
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


def candidate_histories(split: Split, season: int) -> list[int]:
    """Returns a short, a middling and a long history, as far as the rows allow."""
    lengths = [min(max(96, 2 * season), 720), 336, min(max(720, 2 * season), 2048)]
    fitting = sorted({min(length, split.room) for length in lengths})
    return [length for length in fitting if split.allows(length)] or [SHORTEST_HISTORY]
