"""Fits a Yformer to a table and forecasts in the table's own dates and units."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

import probsparse

from . import training
from .data.reader import TIME, tidy
from .data.timeline import Timeline
from .data.windows import Windows
from .errors import InputError
from .models import Yformer, YformerConfig
from .models.normalized import Normalized

_VALIDATION_SHARE = 0.15
_MOST_VALIDATION_WINDOWS = 1000
_HEAD_SIZE = 16


@dataclass(frozen=True)
class _Fitted:
    network: nn.Module
    targets: list[str]
    timeline: Timeline
    history: int
    mean: np.ndarray
    deviation: np.ndarray
    errors: Tensor  # standardised, on the validation windows: [windows, horizon, targets]


class Forecaster:
    """Forecasts the `horizon` steps after a table's last row.

    Args:
        targets: the columns to forecast; by default all.
        history: how many rows a forecast looks back. By default it follows from the horizon, the
            season and the number of rows.
        width: the network's width, a multiple of 16.
        max_steps: training stops here, or sooner once the validation error no longer falls.
        verbose: show progress on standard error.
    """

    def __init__(
        self,
        horizon: int,
        *,
        targets: Sequence[str] | None = None,
        history: int | None = None,
        width: int = 48,
        max_steps: int = 1500,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        counts = {"horizon": horizon, "history": history, "width": width, "max_steps": max_steps}
        for name, count in counts.items():
            if count is not None and count < 1:
                raise InputError(f"{name} must be at least 1, not {count}")
        if width % _HEAD_SIZE:
            raise InputError(f"width must be a multiple of {_HEAD_SIZE}, not {width}")
        self.horizon = horizon
        self._targets = [targets] if isinstance(targets, str) else list(targets or ())
        self._history, self._width, self._seed, self._verbose = history, width, seed, verbose
        self._schedule = training.Schedule(max_steps)
        self._fitted: _Fitted | None = None

    def fit(self, frame: pd.DataFrame) -> "Forecaster":
        """Trains on the earlier rows, and stops early on the last 15%."""
        table = tidy(frame)
        targets = list(dict.fromkeys(self._targets or table.columns[1:]))
        values, times = _columns(table, targets), pd.Index(table[TIME])
        timeline = Timeline.infer(times)
        history, cut = self._split(len(table), timeline)
        mean, deviation = values[:cut].mean(0), values[:cut].std(0)
        deviation = np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)
        scaled = torch.from_numpy((values - mean) / deviation).float()
        calendar = torch.from_numpy(timeline.calendar(times))

        def windows(first: int, stop: int, most: int) -> Windows:
            origins = torch.arange(first, stop - self.horizon + 1)
            if len(origins) > most:  # at random, since a stride could fall in step with a season
                origins = origins[torch.randperm(len(origins))[:most]]
            return Windows(scaled, calendar, origins, history, self.horizon)

        config = YformerConfig(
            len(targets),
            calendar=calendar.shape[1],
            width=self._width,
            heads=self._width // _HEAD_SIZE,
            feed_forward=2 * self._width,
        )
        self._note(
            f"{len(table):,} rows, {len(targets)} target(s), history {history}, horizon "
            f"{self.horizon}; attention on the {probsparse.backend_for(scaled)} backend"
        )
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self._seed)
            network = Normalized(Yformer(config))
            validation = windows(cut, len(table), _MOST_VALIDATION_WINDOWS)
            outcome = training.train(
                network, windows(history, cut, cut), validation, self._schedule, self._verbose
            )
        self._note(
            f"kept the weights of step {outcome.best_step} of {outcome.steps}: validation MSE "
            f"{outcome.validation_mse:.4f} on standardised values"
        )
        errors = training.errors(network, validation)
        self._fitted = _Fitted(network, targets, timeline, history, mean, deviation, errors)
        return self

    def predict(self, frame: pd.DataFrame, *, level: float = 90) -> pd.DataFrame:
        """Returns time, target, forecast, lower and upper.

        The interval held `level` percent of the validation errors, at each step.
        """
        if self._fitted is None:
            raise InputError("fit the forecaster before you predict with it")
        if not 0 < level < 100:
            raise InputError(f"level must lie between 0 and 100, not {level}")
        fitted, table = self._fitted, tidy(frame)
        if len(table) < fitted.history:
            raise InputError(f"there are {len(table)} rows, and {fitted.history} are needed")
        table = table.iloc[-fitted.history :]
        times = pd.Index(table[TIME])
        if not fitted.timeline.following(times[:1], len(times) - 1).equals(times[1:]):
            raise InputError(f"the last {len(times)} rows are not {fitted.timeline.step} apart")
        future = fitted.timeline.following(times, self.horizon)
        past = torch.from_numpy((_columns(table, fitted.targets) - fitted.mean) / fitted.deviation)
        calendar = torch.from_numpy(fitted.timeline.calendar(times.append(future)))[None]
        with torch.no_grad():
            scaled = fitted.network(past.float()[None], calendar[..., :0], calendar).future[0]
        forecast = scaled.numpy() * fitted.deviation + fitted.mean
        reach = np.quantile(fitted.errors.abs().numpy(), level / 100, axis=0) * fitted.deviation
        return pd.DataFrame(
            {
                "time": future[np.tile(np.arange(self.horizon), len(fitted.targets))],
                "target": np.repeat(fitted.targets, self.horizon),
                "forecast": forecast.T.ravel(),
                "lower": (forecast - reach).T.ravel(),
                "upper": (forecast + reach).T.ravel(),
            }
        )

    def _split(self, rows: int, timeline: Timeline) -> tuple[int, int]:
        """The history, and the first validation row."""
        cut = rows - max(round(_VALIDATION_SHARE * rows), self.horizon)
        usual = min(max(4 * self.horizon, 2 * timeline.season, 32), 720)
        history = self._history or max(min(usual, (cut - self.horizon) // 3), 4)
        if cut < history + self.horizon:
            window = history + self.horizon
            needed = max(window + self.horizon, int(np.ceil(window / (1 - _VALIDATION_SHARE))))
            raise InputError(
                f"there are {rows} rows, and a horizon of {self.horizon} with a history of "
                f"{history} needs {needed}"
            )
        return history, cut

    def _note(self, text: str) -> None:
        if self._verbose:
            print(text, file=sys.stderr, flush=True)


def _columns(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    for name in names:
        if name not in table.columns[1:]:
            raise InputError(
                f"no column is named {name!r}; there are {', '.join(table.columns[1:])}"
            )
    return table[names].to_numpy(np.float64)
