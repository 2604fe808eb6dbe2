"""`python -m bench.papers`: checks the papers' tables at a width that a CPU can afford.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import argparse
import multiprocessing
import os
import statistics
from pathlib import Path
from typing import Any

import torch

from yformer.benchmark import datasets, runs
from yformer.benchmark.published import Cell
from yformer.benchmark.report import score
from yformer.settings import Settings, Tuning

# Chosen, before any was run, for their short windows.
CELLS = [
    ("ETTh1", "M", 24),
    ("ETTh1", "M", 48),
    ("ETTh2", "S", 24),
    ("ETTh2", "S", 48),
    ("ETTh2", "M", 24),
    ("ETTh2", "M", 48),
    ("ETTm1", "S", 24),
    ("ETTm1", "M", 48),
    ("ECL", "S", 48),
    ("ECL", "S", 336),
]
ABLATED_CELLS = [("ETTh1", "M", 24), ("ETTh2", "S", 24)]
ABLATIONS = ["no-reconstruction", "no-skips", "dense"]
TSD_CELLS = [("ETTh1", "M", 24), ("Exchange", "M", 96), ("ILI", "M", 24)]
Job = tuple[Cell, str, str | None]  # with the model and its ablation
Summaries = dict[Job, dict[str, Any]]


def _summary(job: Job, options: argparse.Namespace) -> dict[str, Any]:
    (name, features, horizon), model, ablation = job
    torch.set_num_threads(1)
    seeds = options.informer_seeds if model == "informer" else options.seeds
    sizes = {"width": options.width, "max_steps": options.max_steps}
    settings = Settings(
        horizon, model=model, recipe="paper", tuning=Tuning(ablation=ablation), **sizes
    )
    return runs.Sweep(datasets.load(name, features, options.data_dir), options.results).summary(
        settings, seeds
    )


def _print_table(titles: list[str], rows: dict[Cell, list[str]]) -> None:
    lines = [["data, features, horizon", *titles], ["---"] * (len(titles) + 1)]
    lines += [[", ".join(map(str, cell)), *row] for cell, row in rows.items()]
    print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


def _print(done: Summaries) -> None:
    def ours(cell: Cell, model: str, ablation: str | None = None) -> str:
        return score(done[cell, model, ablation], "mse")

    def beside(cell: Cell, *models: str) -> list[str]:
        summary = done[cell, models[0], None]
        pairs = [(ours(cell, x), f"{summary['published'][x]['mse']:.3f}") for x in models]
        baselines = [f"{x['mse']:.3f}" for x in summary["baselines"].values()]
        return [f"{summary['windows']:,}", *(x for pair in pairs for x in pair), *baselines]

    titles = ["windows", "Yformer", "published", "Informer", "published", "last value", "ridge"]
    _print_table(titles, {cell: beside(cell, "yformer", "informer") for cell in CELLS})
    for model in ("yformer", "informer"):
        scores = [done[cell, model, None] for cell in CELLS]
        ratio = statistics.geometric_mean(x["mse"] / x["published"][model]["mse"] for x in scores)
        print(f"{model}: {ratio:.3f} of the published MSE, in geometric mean")
    print()
    ablated = {
        cell: [ours(cell, "yformer", x) for x in (None, *ABLATIONS)] for cell in ABLATED_CELLS
    }
    _print_table(["whole", *ABLATIONS], ablated)
    _print_table(
        ["windows", "TSD", "published", "last value", "ridge"],
        {x: beside(x, "tsd") for x in TSD_CELLS},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=os.environ.get("YFORMER_DATA"))
    parser.add_argument("--results", type=Path, default=Path("build/bench/papers.jsonl"))
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--max-steps", type=int, default=800)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--informer-seeds", type=int, default=3)
    options = parser.parse_args()
    options.results.parent.mkdir(parents=True, exist_ok=True)
    jobs: list[Job] = [(cell, "yformer", None) for cell in CELLS[::-1]]
    jobs += [(cell, "yformer", ablation) for cell in ABLATED_CELLS for ablation in ABLATIONS]
    jobs += [(cell, "tsd", None) for cell in TSD_CELLS]
    jobs += [(cell, "informer", None) for cell in CELLS[::-1]]
    with multiprocessing.get_context("spawn").Pool(
        1 if torch.cuda.is_available() else None
    ) as pool:
        summaries = pool.starmap(_summary, [(job, options) for job in jobs], chunksize=1)
    _print(dict(zip(jobs, summaries, strict=True)))


if __name__ == "__main__":
    main()
