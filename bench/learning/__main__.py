"""Trains small models with each kind of attention, and gives their quality against their time."""

from pathlib import Path

import numpy as np

from yformer.benchmark import runs

from ..forecasting import sweeps
from . import models, race, report, tasks

RUNS = [("text", 1024), ("text", 4096), ("recall", 1024), ("recall", 4096), ("forecast", 2048)]


def _measure(folder: Path | None, task: str, length: int, seed: int) -> runs.Record:
    return {"curves": race.run(tasks.TASKS[task](folder, length), models.KINDS, seed)}


def main() -> None:
    parser = sweeps.parser(__doc__, "learning.jsonl", seeds=3)
    parser.add_argument("--task", choices=tasks.TASKS, action="append", help="repeatable")
    parser.add_argument("--picture", type=Path, help="by default, beside the results")
    options = parser.parse_args()
    options.results.parent.mkdir(parents=True, exist_ok=True)
    found: dict[tuple[str, int], list[runs.Record]] = {}
    for seed in range(options.seeds):  # one at a time, since they are timed
        for task, length in [x for x in RUNS if x[0] in (options.task or tasks.TASKS)]:
            key = {"task": task, "length": length, "seed": seed}
            found.setdefault((task, length), []).append(sweeps.recorded(_measure, key, options))
    results = {
        run: {kind: np.array([x["curves"][kind] for x in records]) for kind in models.KINDS}
        for run, records in found.items()
    }
    print(report.table(results))
    report.draw(results, options.picture or options.results.with_suffix(".png"))


if __name__ == "__main__":
    main()
