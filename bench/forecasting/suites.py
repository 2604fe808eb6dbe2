"""The default recipe on many short series, and on day-ahead prices.

`python -m bench.forecasting.suites` runs it.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import dataclasses
import logging
import statistics
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench.forecasting import sweeps
from bench.forecasting.suite_data import PRICE_TEST_ROWS, PRICES, SUITES, load
from yformer import Forecaster
from yformer.benchmark.runs import Record
from yformer.pipeline.metrics import DECILES
from yformer.settings import Tuning


def timed_fit(model: Forecaster, table: pd.DataFrame, ablation: str | None) -> Record:
    model._settings = dataclasses.replace(model._settings, tuning=Tuning(ablation=ablation))
    start = time.monotonic()
    model.fit(table)
    seconds, fitted = time.monotonic() - start, model._require_fitted()
    shares = fitted.network.shares(fitted.settings.model)["median"]
    return {"fit_seconds": round(seconds, 1), "shares": {x: round(y, 3) for x, y in shares.items()}}


def held(rows: pd.DataFrame) -> Record:
    bounds = {"80": ("0.1", "0.9"), "90": ("lower", "upper")}
    return {
        f"held_{level}": rows["actual"].between(rows[low], rows[high]).mean()
        for level, (low, high) in bounds.items()
    }


def _suite(table: pd.DataFrame, name: str, seed: int, ablation: str | None) -> Record:
    """Fits and scores a suite, without the package's own metrics."""
    suite = SUITES[name]
    ahead = suite.horizon - table.groupby("unique_id").cumcount(ascending=False)
    past, test = table[ahead < 1], table[ahead >= 1].rename(columns={"y": "actual"})
    model = Forecaster(suite.horizon, id="unique_id", seed=seed)
    record = timed_fit(model, past, ablation)

    forecast = model.predict(past, quantiles=DECILES).set_index(["series", "time"])
    rows = test.dropna().join(forecast, on=["unique_id", "ds"])
    assert rows["forecast"].notna().all()
    changes = past.groupby("unique_id")["y"].diff(suite.season).abs()
    divisor = rows["unique_id"].map(changes.groupby(past["unique_id"]).mean())
    errors = rows[["actual"]].to_numpy() - rows[list(map(str, DECILES))].to_numpy()
    pinball = (errors * (np.array(DECILES) - (errors < 0))).mean(1)
    back = (suite.season * np.ceil(ahead[rows.index] / suite.season)).astype(int)
    naive = table["y"].groupby(table["unique_id"]).ffill().to_numpy()[rows.index - back]

    def mase(guess: pd.Series | np.ndarray) -> float:
        return float(((rows["actual"] - guess).abs() / divisor)[divisor > 0].mean())

    scores = {"mase": mase(rows["0.5"]), "naive_mase": mase(naive)}
    return record | scores | {"wql": 2 * pinball.sum() / rows["actual"].abs().sum()} | held(rows)


def _prices(table: pd.DataFrame, seed: int, ablation: str | None) -> Record:
    model = Forecaster(24, targets="price", known=list(table.columns[1:3]), seed=seed)
    record = timed_fit(model, table[:-PRICE_TEST_ROWS], ablation)
    rows = model.backtest(table, quantiles=[0.1, 0.5, 0.9])
    rows = rows[rows["origin"].dt.hour == 23]
    assert len(rows) == PRICE_TEST_ROWS
    columns = {"mae": "0.5", "mean_mae": "forecast"}
    scores = {name: (rows["actual"] - rows[x]).abs().mean() for name, x in columns.items()}
    return record | scores | held(rows)


def _run(folder: Path | None, name: str, seed: int, ablation: str | None) -> Record:
    logging.getLogger("yformer").setLevel(logging.ERROR)
    table = load(folder, name)
    return _prices(table, seed, ablation) if name in PRICES else _suite(table, name, seed, ablation)


def _print(records: list[Record]) -> None:
    def mean(name: str, score: str, ablation: str | None = None) -> float:
        own = [x for x in records if (x["run"]["name"], x["run"]["ablation"]) == (name, ablation)]
        return float(statistics.mean(x[score] for x in own))

    def last(name: str) -> list[str]:
        inside = [f"{mean(name, f'held_{level}'):.1%}" for level in (80, 90)]
        return [*inside, f"{mean(name, 'fit_seconds'):.0f} s"]

    rows, ends = {}, ["in 80%", "in 90%", "fit"]
    ratios: dict[str, list[float]] = {"MASE": [], "WQL": []}
    for name, suite in SUITES.items():
        naive = mean(name, "naive_mase")
        if suite.naive and abs(naive / suite.naive - 1) > 0.002:
            print(f"{name}: the last season scores {naive:.4f}, not {suite.naive}")
        mase, wql = mean(name, "mase"), mean(name, "wql")
        ratios["MASE"].append(mase / suite.tirex)
        ratios["WQL"] += [wql / suite.tirex_wql] if suite.tirex_wql else []
        errors = [f"{x:.3f}" for x in (mase, mean(name, "mase", "no-network"), suite.tirex)]
        losses = [f"{x:.4f}" if x else "" for x in (wql, suite.tirex_wql)]
        rows[name, suite.horizon] = [*errors, *losses, *last(name)]
    titles = ["MASE", "without the Yformer", "TiRex", "WQL", "TiRex", *ends]
    sweeps.print_table(titles, rows, "suite, horizon")
    for score, x in ratios.items():
        print(f"{score} over TiRex's: {statistics.geometric_mean(x):.3f}, at worst {max(x):.3f}")
    print()
    prices = {}
    for name, published in PRICES.items():
        maes = [mean(name, "mae"), mean(name, "mae", "no-network"), mean(name, "mean_mae")]
        prices[name,] = [*(f"{x:.3f}" for x in (*maes, published)), *last(name)]
    titles = ["MAE of the median", "without the Yformer", "of the mean", "DNN ensemble", *ends]
    sweeps.print_table(titles, prices, "prices")


def main() -> None:
    options = sweeps.parser(__doc__, "suites.jsonl", seeds=1).parse_args()
    keys = [
        {"name": name, "seed": seed, "ablation": ablation}
        for ablation in (None, "no-network")
        for seed in range(options.seeds)
        for name in [*PRICES, *SUITES][::-1]
    ]
    _print(sweeps.measure(_run, keys, options))


if __name__ == "__main__":
    main()
