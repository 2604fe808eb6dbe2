"""`python -m bench.papers`: checks the papers' tables at a width that a CPU can afford.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import statistics

from yformer.benchmark.published import Cell
from yformer.cli.printing import score

from . import sweeps
from .sweeps import Job, Summaries, print_table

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
INFORMER_CELL, INFORMER_ABLATIONS = ("ECL", "S", 48), ["no-distilling", "dense"]  # its worst
TSD_CELLS = [("ETTh1", "M", 24), ("Exchange", "M", 96), ("ILI", "M", 24)]


def _print(done: Summaries) -> None:
    def ours(cell: Cell, model: str, ablation: str | None = None) -> str:
        return score(done[cell, model, ablation], "mse")

    def beside(cell: Cell, *models: str) -> list[str]:
        summary = done[cell, models[0], None]
        pairs = [(ours(cell, x), f"{summary['published'][x]['mse']:.3f}") for x in models]
        baselines = [f"{x['mse']:.3f}" for x in summary["baselines"].values()]
        return [f"{summary['windows']:,}", *(x for pair in pairs for x in pair), *baselines]

    titles = ["windows", "Yformer", "published", "Informer", "published", "last value", "ridge"]
    print_table(titles, {cell: beside(cell, "yformer", "informer") for cell in CELLS})
    for model in ("yformer", "informer"):
        scores = [done[cell, model, None] for cell in CELLS]
        ratio = statistics.geometric_mean(x["mse"] / x["published"][model]["mse"] for x in scores)
        print(f"{model}: {ratio:.3f} of the published MSE, in geometric mean")
    print()
    ablated = {
        cell: [ours(cell, "yformer", x) for x in (None, *ABLATIONS)] for cell in ABLATED_CELLS
    }
    print_table(["whole", *ABLATIONS], ablated)
    row = [ours(INFORMER_CELL, "informer", x) for x in (None, *INFORMER_ABLATIONS)]
    print_table(["whole", *INFORMER_ABLATIONS], {INFORMER_CELL: row})
    print_table(
        ["windows", "TSD", "published", "last value", "ridge"],
        {x: beside(x, "tsd") for x in TSD_CELLS},
    )


def main() -> None:
    parser = sweeps.parser(__doc__, "papers.jsonl", seeds=3)
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--max-steps", type=int, default=800)
    options = parser.parse_args()
    jobs: list[Job] = [(cell, x, None) for cell in CELLS[::-1] for x in ("yformer", "informer")]
    jobs += [(cell, "yformer", ablation) for cell in ABLATED_CELLS for ablation in ABLATIONS]
    jobs += [(INFORMER_CELL, "informer", ablation) for ablation in INFORMER_ABLATIONS]
    jobs += [(cell, "tsd", None) for cell in TSD_CELLS]
    sizes = {"width": options.width, "max_steps": options.max_steps}
    _print(sweeps.run(jobs, options, recipe="paper", **sizes))


if __name__ == "__main__":
    main()
