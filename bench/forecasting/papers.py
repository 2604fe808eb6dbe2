"""`python -m bench.forecasting.papers`: checks the papers' tables at a width that a CPU can afford.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import argparse
import functools
import statistics

from bench.forecasting import sweeps
from bench.forecasting.accuracy import PAPER_CELLS
from bench.forecasting.sweeps import Job, Summaries, print_table
from yformer.benchmark.published import Cell
from yformer.cli.printing import score

# These get several seeds. They were chosen, before any was run, for their short windows.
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
ONE_SEED_CELLS = [x for x in PAPER_CELLS if x not in CELLS]
MODELS = ("yformer", "informer")
ABLATED_CELLS = [("ETTh1", "M", 24), ("ETTh2", "S", 24)]
ABLATIONS = ["no-reconstruction", "no-skips", "dense"]
INFORMER_CELL = ("ECL", "S", 48)  # where its decoder matters most
INFORMER_ABLATIONS = ["summing-decoder", "mixed-decoder", "no-distilling", "dense"]
LONGER = 3  # times the steps
TSD_CELLS = [("ETTh1", "M", 24), ("Exchange", "M", 96), ("ILI", "M", 24)]


def _ratios(done: Summaries, model: str, cells: list[Cell]) -> str:
    """Returns the geometric mean and the worst of our MSE over the published one."""
    scores = [done[cell, model, None] for cell in cells]
    ratios = [x["mse"] / x["published"][model]["mse"] for x in scores]
    return f"{statistics.geometric_mean(ratios):.3f} ({max(ratios):.2f})"


def _print(done: Summaries, longer: Summaries) -> None:
    def ours(cell: Cell, model: str, ablation: str | None = None) -> str:
        return score(done[cell, model, ablation], "mse")

    def beside(cell: Cell, *models: str) -> list[str]:
        summary = done[cell, models[0], None]
        pairs = [(ours(cell, x), f"{summary['published'][x]['mse']:.3f}") for x in models]
        baselines = [f"{x['mse']:.3f}" for x in summary["baselines"].values()]
        return [*(x for pair in pairs for x in pair), *baselines]

    titles = ["Yformer", "published", "Informer", "published", "last value", "ridge"]
    print_table(titles, {cell: beside(cell, *MODELS) for cell in PAPER_CELLS})
    groups = {"short": CELLS, "other": ONE_SEED_CELLS, "all": PAPER_CELLS}
    means = {(x,): [_ratios(done, x, cells) for cells in groups.values()] for x in MODELS}
    means["yformer, trained longer",] = [_ratios(longer, "yformer", CELLS), "", ""]
    print_table([f"{name} ({len(x)})" for name, x in groups.items()], means, corner="model")
    ablated = {
        cell: [ours(cell, "yformer", x) for x in (None, *ABLATIONS)] for cell in ABLATED_CELLS
    }
    print_table(["whole", *ABLATIONS], ablated)
    row = [ours(INFORMER_CELL, "informer", x) for x in (None, *INFORMER_ABLATIONS)]
    print_table(["whole", *INFORMER_ABLATIONS], {INFORMER_CELL: row})
    print_table(
        ["TSD", "published", "last value", "ridge"],
        {x: beside(x, "tsd") for x in TSD_CELLS},
    )


def main() -> None:
    parser = sweeps.parser(__doc__, "papers.jsonl", seeds=3)
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--max-steps", type=int, default=800)
    options = parser.parse_args()
    jobs: list[Job] = [(cell, x, None) for cell in CELLS[::-1] for x in MODELS]
    jobs += [(cell, "yformer", ablation) for cell in ABLATED_CELLS for ablation in ABLATIONS]
    jobs += [(INFORMER_CELL, "informer", ablation) for ablation in INFORMER_ABLATIONS]
    jobs += [(cell, "tsd", None) for cell in TSD_CELLS]
    run = functools.partial(sweeps.run, options=options, recipe="paper", width=options.width)
    done = run(jobs, max_steps=options.max_steps)
    others: list[Job] = [(cell, x, None) for cell in ONE_SEED_CELLS for x in MODELS]
    once = argparse.Namespace(**vars(options) | {"seeds": 1})
    done |= run(others, options=once, max_steps=options.max_steps)
    again: list[Job] = [(cell, "yformer", None) for cell in CELLS[::-1]]
    _print(done, run(again, max_steps=LONGER * options.max_steps))


if __name__ == "__main__":
    main()
