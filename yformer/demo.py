"""`yformer demo`: fit, score, forecast and plot on a built-in series."""

from pathlib import Path

from .backtest import describe
from .data.synthetic import electric_load
from .forecaster import Forecaster
from .outputs import check_writable, write_table
from .plots import plot_backtest, plot_forecast

_HORIZON, _HELD_OUT = 24, 24 * 56


def run(folder: Path, max_steps: int | None, device: str | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "forecast.csv")
    whole = electric_load()
    table, calendar = whole[:-_HORIZON], whole[-_HORIZON:][["time", "holiday"]]
    model = Forecaster(
        _HORIZON, known="holiday", max_steps=max_steps or 600, device=device, verbose=True
    )
    backtest = model.fit(table[:-_HELD_OUT]).backtest(table)
    print(describe(backtest.attrs["summary"], "yformer"))
    forecast = model.predict(table, future=calendar)
    for name, rows in {"load": table, "calendar": calendar, "forecast": forecast}.items():
        write_table(rows, folder / f"{name}.csv")
    plot_forecast(table, None, forecast, 90, folder / "forecast.png")
    plot_backtest(backtest, "yformer", folder / "backtest.png")
    print(f"The series, its next {_HORIZON} hours and two plots are in the folder {folder}")
