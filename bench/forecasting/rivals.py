"""The default recipe against neuralforecast, on hourly bike rentals.

`python -m bench.forecasting.rivals` runs it.

Every model is scored on the forecasts of `yformer backtest`. Each rival trains for at least as long
as our fit took, on squared error, and on the validation rows too. It runs with its own batch size
and with small batches, which make many more steps in that time.
"""

import argparse
import logging
import math
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MSE
from neuralforecast.models import NHITS, PatchTST

from bench import markdown
from yformer import Forecaster, read_series
from yformer.pipeline import backtest
from yformer.settings import Settings

_TARGET = "cnt"  # the count of rentals
_KNOWN = ("holiday", "workingday")  # the predictors that are known ahead
_HISTORY = 336  # of the rivals: two weeks
_SMALL: dict[str, Any] = {"windows_batch_size": 64, "learning_rate": 1e-3, "num_lr_decays": 3}
_RIVALS: dict[str, tuple[Any, dict[str, Any]]] = {
    "NHITS": (NHITS, {}),
    "NHITS, small batches": (NHITS, _SMALL),
    "PatchTST": (PatchTST, {}),
    "PatchTST, small batches": (PatchTST, _SMALL),
}
_QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)


def _trained(name: str, rows: pd.DataFrame, horizon: int, steps: int) -> NeuralForecast:
    kind, options = _RIVALS[name]
    if kind.EXOGENOUS_FUTR:
        options = options | {"futr_exog_list": list(_KNOWN), "scaler_type": "standard"}
    model = kind(horizon, _HISTORY, loss=MSE(), max_steps=steps, alias="rival", **options, **_QUIET)
    rival = NeuralForecast([model], freq="h")
    rival.fit(rows)
    return rival


def _trained_for(
    seconds: float, name: str, rows: pd.DataFrame, horizon: int
) -> tuple[NeuralForecast, str]:
    """Returns the first of ever longer runs that takes the time, and what it took."""
    steps = 1
    while True:
        start = time.perf_counter()
        rival = _trained(name, rows, horizon, steps)
        if (taken := time.perf_counter() - start) >= seconds:
            return rival, f"{taken:.0f} s, {steps:,} steps"
        steps = math.ceil(steps * (3 if taken < seconds / 8 else 1.1 * seconds / taken))


def _contest(table: pd.DataFrame, horizon: int) -> Iterator[tuple[str, float, str]]:
    """Yields each model's name, standardised MSE and training."""
    earlier = backtest.earlier_rows(table, Settings(horizon, (_TARGET,), _KNOWN))
    start = time.perf_counter()
    model = Forecaster(horizon, targets=_TARGET, known=_KNOWN).fit(earlier)
    seconds = time.perf_counter() - start
    listing = model.backtest(table)
    summary = listing.attrs.pop("summary")
    deviation = summary["targets"][_TARGET]["rmse"] / summary["mse"] ** 0.5
    yield "default", summary["mse"], f"{seconds:.0f} s"
    yield "ridge", summary["baselines"]["ridge"]["mse"], ""

    filled = table.set_index("time")[[_TARGET, *_KNOWN]].asfreq("h").ffill()
    rows = filled.rename_axis("ds").reset_index().assign(unique_id="bike")
    rows["y"] = (rows.pop(_TARGET) - earlier[_TARGET].mean()) / deviation
    seen = rows[rows.ds <= earlier.time.max()]
    actual = (listing.actual - earlier[_TARGET].mean()) / deviation
    places = pd.MultiIndex.from_frame(listing[["origin", "time"]])
    for name in _RIVALS:
        rival, training = _trained_for(seconds, name, seen, horizon)
        origins = len(rows) - len(seen) - horizon + 1
        forecasts = rival.cross_validation(rows, n_windows=origins, use_fitted=True)
        errors = forecasts.set_index(["cutoff", "ds"]).rival.loc[places].to_numpy() - actual
        yield name, (errors**2).mean(skipna=False), training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    folder = Path(os.environ.get("YFORMER_DATA", "."))
    parser.add_argument("--file", type=Path, default=folder / "bike_hourly.csv")
    parser.add_argument("--horizons", type=int, nargs="+", default=[48, 168])
    options = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="neuralforecast|pytorch_lightning")
    table = read_series(options.file)[["time", _TARGET, *_KNOWN]]
    rows = (
        (h, name, f"{mse:.3f}", took)
        for h in options.horizons
        for name, mse, took in _contest(table, h)
    )
    markdown.stream(["horizon", "model", "MSE", "training"], rows)


if __name__ == "__main__":
    main()
