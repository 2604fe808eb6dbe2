"""`python -m bench.forecasting.jobs`: seven real forecasting jobs, against Chronos-2.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import logging
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.forecasting import sweeps
from bench.forecasting.suites import held, timed_fit
from yformer import Forecaster, InputError
from yformer.benchmark.runs import Record

QUANTILES = (0.1, 0.5, 0.9)  # those that Chronos-2 was scored on
VARIANTS = ("default", "no-network", "quick")


class Job(NamedTuple):
    horizon: int
    first_origin: str  # the last row that the fit knows
    origins: int
    stride: int
    season: int
    mae: float  # Chronos-2's
    wql: float


JOBS = {
    "victoria": Job(168, "2013-12-31 23:00", 24, 360, 168, 148.5, 0.02087),
    "wind": Job(48, "2013-08-01", 21, 144, 24, 0.1697, 0.2588),
    "germany": Job(365, "2015-12-31", 2, 366, 364, 32.02, 0.01598),
    "stores": Job(13, "2011-10-28", 4, 13, 52, 60630, 0.03715),
    "juice": Job(6, "1992-04-16", 4, 6, 1, 8544, 0.3416),
    "air": Job(24, "1958-12-01", 1, 24, 12, 36.95, 0.04429),
    "co2": Job(60, "1996-12-01", 1, 60, 12, 0.9118, 0.001486),
}


def run(folder: Path | None, name: str, variant: str, seed: int = 0) -> Record:
    """Fits once, and scores a forecast from each origin that is given only the rows up to it."""
    logging.getLogger("yformer").setLevel(logging.ERROR)
    job, path = JOBS[name], Path(folder or ".", "jobs", f"{name}.csv.gz")
    if not path.is_file():
        raise InputError(f"there is no {path}; bench/results/accuracy.md says where it comes from")
    table = pd.read_csv(path, parse_dates=["ds"], dtype={"unique_id": str})
    times, known = pd.DatetimeIndex(table["ds"].unique()).sort_values(), list(table.columns[3:])
    first = int(times.searchsorted(job.first_origin))
    recipe = "quick" if variant == "quick" else "default"
    model = Forecaster(
        job.horizon, targets="y", known=known, id="unique_id", recipe=recipe, seed=seed
    )
    ablation = variant if variant == "no-network" else None
    record = timed_fit(model, table[table["ds"] <= times[first]], ablation)

    parts, values = [], table.pivot(index="ds", columns="unique_id", values="y").ffill()
    for origin in range(first, first + job.origins * job.stride, job.stride):
        past, steps = table[table["ds"] <= times[origin]], times[origin + 1 :][: job.horizon]
        ahead = table[table["ds"].isin(steps)]
        future = ahead.drop(columns="y") if known else None
        forecast = model.predict(past, future=future, quantiles=QUANTILES, keep_names=True)
        last = values.iloc[origin + 1 - job.season + np.arange(len(steps)) % job.season]
        naive = last.set_axis(steps.rename("ds")).melt(value_name="naive", ignore_index=False)
        parts.append(ahead.merge(forecast).merge(naive.reset_index()))
        assert len(parts[-1]) == len(ahead)
    rows = pd.concat(parts).rename(columns={"y": "actual"}).dropna(subset="actual")
    errors = rows[["actual"]].to_numpy() - rows[list(map(str, QUANTILES))].to_numpy()
    pinball = (errors * (np.array(QUANTILES) - (errors < 0))).mean(1)
    scores = {
        "mae": (rows["actual"] - rows["0.5"]).abs().mean(),
        "naive_mae": (rows["actual"] - rows["naive"]).abs().mean(),
        "wql": 2 * pinball.sum() / rows["actual"].abs().sum(),
    }
    return record | scores | held(rows)


def _print(records: list[Record]) -> None:
    def mean(name: str, score: str, variant: str = "default") -> float:
        own = [x for x in records if (x["run"]["name"], x["run"]["variant"]) == (name, variant)]
        return float(statistics.mean(x[score] for x in own))

    ratios = {
        name: [
            *(mean(name, "mae", x) / job.mae for x in VARIANTS),
            mean(name, "naive_mae") / job.mae,
            *(mean(name, "wql", x) / job.wql for x in ("default", "quick")),
        ]
        for name, job in JOBS.items()
    }
    rows = {
        (name, job.horizon): [
            *(f"{x:.3f}" for x in ratios[name]),
            f"{mean(name, 'held_80'):.0%}",
            *(f"{mean(name, 'fit_seconds', x):.1f} s" for x in ("default", "quick")),
        ]
        for name, job in JOBS.items()
    }
    means = [f"{statistics.geometric_mean(x):.3f}" for x in zip(*ratios.values(), strict=True)]
    titles = ["MAE", "without the Yformer", "quick", "last season", "WQL", "quick", "in 80%"]
    table = rows | {("geometric mean",): [*means, "", "", ""]}
    sweeps.print_table([*titles, "fit", "quick"], table, "job, horizon")


def main() -> None:
    options = sweeps.parser(__doc__, "jobs.jsonl", seeds=1).parse_args()
    keys = [
        {"name": name, "variant": variant, "seed": seed}
        for variant in VARIANTS
        for seed in range(options.seeds)
        for name in JOBS
    ]
    _print(sweeps.measure(run, keys, options))


if __name__ == "__main__":
    main()
