"""The default recipe against the ridge and the published figures.

`python -m bench.forecasting.accuracy` runs it.

It makes the runs that the results file lacks, a process to a core, and prints the tables.
"""

import itertools
import statistics

from bench.forecasting import sweeps
from bench.forecasting.sweeps import Job, Summaries, print_table
from yformer.benchmark import published
from yformer.benchmark.published import Cell

# ECL with all its columns is left out: it needs a file of 321 clients.
PAPER_CELLS = [x for x in published.cells("yformer") if x[:2] != ("ECL", "M")]
BEST_CELLS = published.cells("duet")
OTHER_CELLS = [("Weather", "M", 48), ("Exchange", "M", 96), ("ILI", "M", 24)]
ABLATED_CELLS = [("ETTh1", "M", 96), ("ETTm1", "M", 96), ("ECL", "S", 168), ("Weather", "M", 48)]
CELLS = sorted({*PAPER_CELLS, *BEST_CELLS}) + OTHER_CELLS


def _print(done: Summaries) -> None:
    errors: dict[Cell, dict[str, float]] = {}
    for cell in CELLS:
        summary = done[cell, "yformer", None]
        rows = {"default": summary, "linear part": summary["linear_part"]}
        rows["training rows only"] = summary["training_rows_only"]
        rows |= summary["baselines"] | summary["published"]
        errors[cell] = {name: scores["mse"] for name, scores in rows.items()}
    for cell in ABLATED_CELLS:
        errors[cell]["no network"] = done[cell, "yformer", "no-network"]["mse"]

    def table(cells: list[Cell], *names: str) -> None:
        rows = {x: [f"{errors[x][y]:.4f}" if y in errors[x] else "" for y in names] for x in cells}
        print_table(list(names), rows)

    ours = ["default", "training rows only"]
    table(CELLS, *ours, "linear part", "ridge", "yformer", "patchtst", "duet")
    table(ABLATED_CELLS, "linear part", "no network", "default")
    for cells, rivals in ((PAPER_CELLS, ["yformer"]), (BEST_CELLS, ["patchtst", "duet"])):
        for rival, own in itertools.product(["ridge", *rivals], ours):
            ratios = [errors[x][own] / errors[x][rival] for x in cells]
            print(
                f"{own} against {rival}: "
                f"lower in {sum(x < 1 for x in ratios)} of {len(cells)} cells, "
                f"{statistics.geometric_mean(ratios):.3f} in geometric mean, "
                f"at worst {max(ratios):.3f}"
            )


def main() -> None:
    options = sweeps.parser(__doc__, "accuracy.jsonl", seeds=1).parse_args()
    jobs: list[Job] = [(cell, "yformer", None) for cell in CELLS]
    jobs += [(cell, "yformer", "no-network") for cell in ABLATED_CELLS]
    _print(sweeps.run(jobs, options))


if __name__ == "__main__":
    main()
