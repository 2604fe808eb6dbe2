"""The rows that the trees learn from: one for each window and step ahead."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .....data.prepare import Prepared
from .....data.split import SHORTEST_HISTORY
from .....data.windows import Windows
from ...config import PoolConfig
from ...history import History
from ...weighting import squash
from ..smoothing import smoothed
from .columns import columns

_FEWEST_VALUES = 400  # Trees on fewer learn only noise.
_ROWS_FOR_A_VALUE = 12  # More would repeat what the others say.
_MOST_ROWS = {"default": 80_000, "quick": 30_000}  # They bound the time of a fit.
_VALIDATED = 0.2  # rows, for each that trains
_STEPS = 24  # Of a longer horizon, each piece of the windows gives a random choice.


class Rows(NamedTuple):
    features: Tensor
    labels: Tensor  # what the smoothing missed, in its units and squashed
    values: Tensor  # a number for the value of the table that each row is about


def of(prepared: Prepared, config: PoolConfig) -> list[Rows]:
    """Returns the training rows and the validation rows, or none where the values are too few."""
    settings, split = prepared.settings, prepared.split
    if split.values < _FEWEST_VALUES:
        return []
    wanted = min(_ROWS_FOR_A_VALUE * split.values, _MOST_ROWS[settings.recipe])
    fewest = int(np.clip(config.history // 4, SHORTEST_HISTORY, 2 * max((*config.seasons, 12))))
    training = split.ragged_training(config.history, fewest)
    validation = split.validation(config.history, partial=True)
    if not len(training) or not len(validation):
        return []
    found = [
        _sampled(config, training.but(by_column=True), wanted, settings.seed),
        _sampled(config, validation.but(by_column=True), int(wanted * _VALIDATED), settings.seed),
    ]
    return found if all(len(x.labels) for x in found) else []


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def _sampled(config: PoolConfig, windows: Windows, wanted: int, seed: int) -> Rows:
    """Returns about `wanted` rows, from windows that are spread evenly."""
    random = np.random.default_rng(seed)
    count = min(config.horizon, _STEPS)
    windows = windows.at_most(max(wanted // (count * windows.per_window), 8))
    count = min(config.horizon, max(count, wanted // len(windows)))
    order = torch.from_numpy(random.permutation(len(windows)))
    parts = []
    for piece in windows.pieces(128):
        inputs, _, future = windows.batch(order[piece])
        steps = torch.from_numpy(random.permutation(config.horizon)[:count])
        history = History(inputs, config)
        base = history.once(smoothed)
        labels = squash(((future[..., 0] - base.forecast) / base.unit)[:, steps])
        values = (inputs.origin[:, None] + steps) * config.targets + inputs.column[:, None]
        known = labels.isfinite()
        parts.append(Rows(columns(history, steps)[known], labels[known], values[known]))
    return joined(parts)
