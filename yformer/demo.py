"""`yformer demo`: fit, score, forecast and plot on a built-in series."""

from pathlib import Path

import numpy as np

from .data.synthetic import electric_load
from .forecaster import Forecaster
from .outputs import check_writable, write_table
from .plots import plot_forecast

_HORIZON, _HELD_OUT_DAYS = 24, 21


def run(folder: Path, max_steps: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "forecast.csv")
    table = electric_load()
    load, cut = table["load"].to_numpy(), len(table) - 24 * _HELD_OUT_DAYS
    model = Forecaster(_HORIZON, max_steps=max_steps, verbose=True).fit(table[:cut])

    origins = np.arange(cut, len(table) - _HORIZON + 1, 5)
    rows = origins[:, None] + np.arange(_HORIZON)
    forecasts = {
        "Yformer": np.stack([model.predict(table[:origin])["forecast"] for origin in origins]),
        "same hour yesterday": load[rows - 24],
        "last value": load[origins - 1, None],
    }
    print(f"Mean absolute error on the last {_HELD_OUT_DAYS} days, which training never saw:")
    for name, values in forecasts.items():
        print(f"  {name:<20}{np.abs(values - load[rows]).mean():6.1f}")

    forecast = model.predict(table)
    write_table(forecast, folder / "forecast.csv")
    plot_forecast(table, forecast, 90, folder / "forecast.png")
    print(
        f"The next {_HORIZON} hours are in {folder / 'forecast.csv'} and {folder / 'forecast.png'}"
    )
