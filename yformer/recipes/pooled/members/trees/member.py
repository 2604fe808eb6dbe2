"""The trees as a member of the pool. LightGBM grows and evaluates them."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .....errors import InputError
from ....design import Design
from ...config import PoolConfig
from ...history import History
from ...weighting import unsquash
from ..protocol import Fit, Forecast, Member, Task, is_worth_more_training
from ..smoothing import smoothed
from . import rows, text
from .columns import columns

if TYPE_CHECKING:
    import lightgbm

_MOST_ROUNDS = 200  # of boosting, which bounds a fit's time
_PATIENCE = 25  # rounds without a better validation error
_VALUES_IN_A_LEAF = 4  # of the table; windows that overlap make many rows of one value
_ROWS_IN_A_LEAF = 20  # at least; it is LightGBM's default
_OPTIONS: dict[str, Any] = {
    "objective": "huber",
    "alpha": 0.5,
    "metric": "l1",
    "learning_rate": 0.12,
    "num_leaves": 40,
    "feature_fraction": 0.6,
    "max_bin": 255,
    "bin_construct_sample_cnt": 10_000,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


class Trees(Member):
    """Trees that correct the smoothing. Their saved state is LightGBM's own text, as bytes."""

    name = "trees"
    prior_of_few = 0.05
    prior_of_many = 0.3

    def __init__(self, design: Design, config: PoolConfig) -> None:
        super().__init__(design, config)
        self.config = config
        self._booster: lightgbm.Booster | None = None
        self._text = ""

    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(np.frombuffer(self._text.encode(), np.uint8).copy())

    def set_extra_state(self, state: Tensor) -> None:
        self._load(state.cpu().numpy().tobytes().decode())

    @property
    def ready(self) -> bool:
        return self._booster is not None

    def fit(self, task: Task) -> Fit:
        stages, seed = task.stages, task.prepared.settings.seed
        gathered: list[rows.Rows] = []  # Only the first process has them.

        def grow() -> str:
            gathered.extend(rows.of(task.prepared, self.config))
            if not gathered:
                return ""
            training, validation = gathered
            return _grown(training, validation, _MOST_ROUNDS, seed)

        def grow_on_all_rows() -> str:
            assert self._booster
            return _grown(rows.joined(gathered), None, self._booster.num_trees(), seed)

        def finish(share: float) -> None:
            if not share:
                self._load("")
            elif is_worth_more_training(share) and not stages.interrupted:
                self._load(stages.machine.from_leader(grow_on_all_rows))

        if not stages.interrupted:
            self._load(stages.machine.from_leader(grow))
        return Fit(finish)

    def forecast(self, history: History) -> Forecast:
        assert self._booster
        base = history.once(smoothed)
        steps = torch.arange(self.config.horizon, device=base.unit.device)
        features = columns(history, steps).flatten(0, 1).cpu().numpy()
        if features.shape[1] != self._booster.num_feature():
            raise InputError("the model is damaged: its trees read other columns than it has")
        found = self._booster.predict(features, num_threads=_threads())
        corrections = unsquash(base.unit.new_tensor(found).view(-1, len(steps)))
        return Forecast(base.forecast + corrections * base.unit)

    def _load(self, stored: str) -> None:
        self._booster, self._text = None, stored
        if stored:
            import lightgbm  # It takes a while to import, and a forecast may not need it.

            self._booster = lightgbm.Booster(model_str=text.checked(stored))


def _grown(training: rows.Rows, validation: rows.Rows | None, rounds: int, seed: int) -> str:
    """Returns the text of new trees. With `validation` they stop when its error stops falling."""
    import lightgbm

    leaf = math.ceil(_VALUES_IN_A_LEAF * len(training.values) / len(training.values.unique()))
    options = _OPTIONS | {
        "seed": seed % 2**31,
        "num_threads": _threads(),
        "min_data_in_leaf": max(leaf, _ROWS_IN_A_LEAF),
    }
    data = lightgbm.Dataset(training.features.numpy(), training.labels.numpy(), params=options)
    if validation is None:
        return lightgbm.train(options, data, rounds).model_to_string()
    checked = data.create_valid(validation.features.numpy(), validation.labels.numpy())
    stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
    return lightgbm.train(options, data, rounds, [checked], callbacks=[stop]).model_to_string()


def _threads() -> int:
    """Returns how many threads LightGBM may use.

    On macOS torch and LightGBM each bring an OpenMP runtime, and only one may start threads.
    """
    return 1 if sys.platform == "darwin" else torch.get_num_threads()
