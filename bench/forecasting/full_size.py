"""Each model at its paper's width and with its paper's schedule.

`python -m bench.forecasting.full_size` runs it.

It makes the runs that the results file lacks, a process to a core, and prints the table.
"""

from pathlib import Path

from bench.forecasting import sweeps
from yformer.benchmark import datasets, published, runs
from yformer.benchmark.runs import Record
from yformer.settings import MODEL_NAMES, Settings

# The papers' first cell with all columns, and the one with a single column and the shortest window.
CELLS = [("ETTh1", "M", 24), ("ETTh2", "S", 24)]


def _run(folder: Path | None, name: str, features: str, horizon: int, model: str) -> Record:
    settings = Settings(horizon, model=model, recipe="paper")
    sweep = runs.Sweep(datasets.load(name, features, folder), None)
    record = sweep.run(published.with_preset(settings, (name, features, horizon)))
    return {name: x for name, x in record.items() if name != "run"}


def main() -> None:
    options = sweeps.parser(__doc__, "full_size.jsonl", seeds=1).parse_args()
    keys = [
        {"name": name, "features": features, "horizon": horizon, "model": model}
        for name, features, horizon in CELLS
        for model in MODEL_NAMES
    ]
    rows = {}
    for x in sweeps.measure(_run, keys, options):
        name, features, horizon, model = key = tuple(x["run"].values())
        theirs = published.figures((name, features, horizon)).get(model)
        rows[key] = [
            *(
                y
                for z in ("mse", "mae")
                for y in (f"{x[z]:.3f}", f"{theirs[z]:.3f}" if theirs else "")
            ),
            f"{x['steps']:,}",
            f"{x['fit_seconds'] / 60:.0f} min",
        ]
    titles = ["MSE", "published", "MAE", "published", "steps", "time"]
    sweeps.print_table(titles, rows, "data, features, horizon, model")


if __name__ == "__main__":
    main()
