"""Gradient-boosted trees that correct the smoothing's forecast, with a row for each step ahead.
They find what is not linear in the predictors and the calendar."""

import math
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...data.windows import Windows
from .columns import columns
from .guesses import squash
from .untrained import Untrained, UntrainedConfig

if TYPE_CHECKING:
    import lightgbm

_STEPS = 24  # of a longer horizon, each piece of the windows gives a random choice
_ROUNDS, _PATIENCE = 200, 25
_VALUES_IN_A_LEAF, _ROWS_IN_A_LEAF = 4, 20  # windows that overlap make many rows of a value
_OPTIONS: dict[str, Any] = {
    "objective": "huber", "alpha": 0.5, "metric": "l1", "learning_rate": 0.12, "num_leaves": 40,
    "feature_fraction": 0.6, "max_bin": 255, "bin_construct_sample_cnt": 10_000,
    "deterministic": True, "force_col_wise": True, "verbosity": -1,
}  # fmt: skip


class Rows(NamedTuple):
    features: Tensor
    labels: Tensor  # what the smoothing missed, in units and squashed
    values: Tensor  # a number for the value of the table that each is of


class Trees(nn.Module):
    """The saved state is LightGBM's own text, as bytes."""

    def __init__(self) -> None:
        super().__init__()
        self._booster: lightgbm.Booster | None = None

    def get_extra_state(self) -> Tensor:
        text = self._booster.model_to_string() if self._booster else ""
        return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())

    def set_extra_state(self, state: Tensor) -> None:
        self._booster = None
        if len(state):
            import lightgbm  # late, since it takes a while and a forecast may not need it

            self._booster = lightgbm.Booster(model_str=state.cpu().numpy().tobytes().decode())

    @property
    def rounds(self) -> int:
        return self._booster.num_trees() if self._booster else 0

    def forward(self, untrained: Untrained) -> Tensor:
        """[B, horizon]"""
        assert self._booster
        steps = torch.arange(untrained.config.horizon, device=untrained.unit.device)
        features = columns(untrained, steps).flatten(0, 1).cpu().numpy()
        found = self._booster.predict(features, num_threads=_threads())
        squashed = untrained.unit.new_tensor(found).view(-1, len(steps))
        return untrained.smoothing + squashed.abs().expm1().copysign(squashed) * untrained.unit

    def fit(self, training: Rows, validation: Rows | None, seed: int) -> None:
        """Without `validation` it takes as many rounds as it has."""
        import lightgbm

        leaf = math.ceil(_VALUES_IN_A_LEAF * len(training.values) / len(training.values.unique()))
        options = _OPTIONS | {"seed": seed % 2**31, "num_threads": _threads()}
        options |= {"min_data_in_leaf": max(leaf, _ROWS_IN_A_LEAF)}
        data = lightgbm.Dataset(training.features.numpy(), training.labels.numpy(), params=options)
        if validation is None:
            self._booster = lightgbm.train(options, data, self.rounds)
        else:
            checked = data.create_valid(validation.features.numpy(), validation.labels.numpy())
            stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
            self._booster = lightgbm.train(options, data, _ROUNDS, [checked], callbacks=[stop])


def _threads() -> int:
    """On macOS torch and LightGBM each bring an OpenMP runtime, and only one may start threads."""
    return 1 if sys.platform == "darwin" else torch.get_num_threads()


@torch.no_grad()
def rows(config: UntrainedConfig, windows: Windows, wanted: int, seed: int) -> Rows:
    """About so many."""
    random, count = np.random.default_rng(seed), min(config.horizon, _STEPS)
    windows = windows.at_most(max(wanted // (count * windows.per_window), 8))
    count = min(config.horizon, max(count, wanted // len(windows)))
    order, parts = torch.from_numpy(random.permutation(len(windows))), []
    for piece in windows.pieces(128):
        inputs, _, future = windows.batch(order[piece])
        steps = torch.from_numpy(random.permutation(config.horizon)[:count])
        untrained = Untrained(inputs, config)
        missed = (future[..., 0] - untrained.smoothing) / untrained.unit
        labels = squash(missed[:, steps])
        values = (inputs.origin[:, None] + steps) * config.targets + inputs.column[:, None]
        parts.append([x[labels.isfinite()] for x in (columns(untrained, steps), labels, values)])
    return Rows(*map(torch.cat, zip(*parts, strict=True)))
