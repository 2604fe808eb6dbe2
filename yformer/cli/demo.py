"""`yformer demo`: fit, score, forecast and plot on a built-in series."""

from pathlib import Path

from ..data.synthetic import electric_load
from ..forecaster import Forecaster
from ..plots import figures
from ..runtime.writing import check_writable
from .printing import describe_backtest
from .tables import rounded, write_table

_HORIZON, _HELD_OUT = 24, 24 * 56


def run(folder: Path, max_steps: int | None, device: str | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "forecast.csv")
    whole = electric_load()
    table, calendar = whole[:-_HORIZON], whole[-_HORIZON:][["time", "holiday"]]
    model = Forecaster(
        _HORIZON, known="holiday", max_steps=max_steps or 200, device=device, verbose=True
    )
    backtest = model.fit(table[:-_HELD_OUT]).backtest(table)
    print(describe_backtest(backtest.attrs["summary"], "yformer"))
    forecast = model.predict(table, future=calendar)
    files = {"load": table, "calendar": calendar, "forecast": rounded(forecast, table, ())}
    for name, rows in files.items():
        write_table(rows, folder / f"{name}.csv")
    figures.of_forecast(table, (), forecast, 90).save(folder / "forecast.png")
    figures.of_backtest(backtest, "yformer").save(folder / "backtest.png")
    print(f"The series, its next {_HORIZON} hours and two plots are in the folder {folder}")
