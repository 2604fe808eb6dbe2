"""`yformer demo`: ProbSparse against dense attention, and then a forecast, on a built-in series."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..benchmark import race
from ..data.synthetic import electric_load
from ..forecaster import Forecaster
from ..plots import figures
from ..runtime.machine import choose_device
from ..runtime.writing import check_writable
from .printing import describe_backtest
from .tables import rounded, write_table

_RACE_DAYS = 3 * 365  # The long history fits into these many times.
_HORIZON = 24  # of the forecast: a day
_HELD_OUT = 24 * 56  # eight weeks, for the backtest
_STEPS = 200  # of the forecaster's networks, which is enough for so plain a series


def run(folder: Path, max_steps: int | None, device: str | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "forecast.csv")
    _attention(folder, max_steps or race.STEPS, str(choose_device(device)))
    print("\nThe forecaster, a day ahead:", flush=True)
    _forecast(folder, max_steps or _STEPS, device)
    print(f"The series, its next {_HORIZON} hours and three plots are in the folder {folder}")


def _attention(folder: Path, steps: int, device: str) -> None:
    title = f"A Yformer trains for {steps} steps on histories of {race.HISTORY:,} hours"
    print(f"{title}, with each attention:", flush=True)
    table = electric_load(_RACE_DAYS)
    times = table["time"].dt
    day_off = (times.day_of_week >= 5) | (table["holiday"] == 1)
    angles = 2 * np.pi * times.hour.to_numpy()[:, None] * [1, 2, 3] / 24
    known = np.column_stack([day_off, np.sin(angles), np.cos(angles)])
    runs = race.race(table[["load"]].to_numpy(), known, steps, device)

    titles = {"seconds": "training, s", "peak_mib": "peak memory, MiB", "mse": "test MSE"}
    scores = pd.DataFrame(list(runs.values()), list(runs)).rename(columns=titles)
    scores = scores.round({"training, s": 1, "peak memory, MiB": 0, "test MSE": 3})
    print(scores.to_string(float_format="{:g}".format, col_space=12))
    print("Dense attention is a fused kernel too, which stores no weights.")
    figures.of_scores(scores, title).save(folder / "attention.png")


def _forecast(folder: Path, steps: int, device: str | None) -> None:
    whole = electric_load()
    table, calendar = whole[:-_HORIZON], whole[-_HORIZON:][["time", "holiday"]]
    model = Forecaster(_HORIZON, known="holiday", max_steps=steps, device=device, verbose=True)
    backtest = model.fit(table[:-_HELD_OUT]).backtest(table)
    print(describe_backtest(backtest.attrs["summary"], "yformer"))
    forecast = model.predict(table, future=calendar)
    files = {"load": table, "calendar": calendar, "forecast": rounded(forecast, table, ())}
    for name, rows in files.items():
        write_table(rows, folder / f"{name}.csv")
    figures.of_forecast(table, (), forecast, 90).save(folder / "forecast.png")
    figures.of_backtest(backtest, "yformer").save(folder / "backtest.png")
