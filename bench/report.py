"""`python -m bench.report [RESULTS.csv] [PICTURE.png]`: prints the tables and draws the scaling."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from . import results, suite, tables

_COLOURS = {
    "probsparse": "#0b63c5",
    "plain": "#2a9d6f",
    "neuralforecast": "#d9730d",
    "sdpa": "#777777",
}


def draw(measured: results.Results, hardware: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = {"median_ms": "time (ms)", "peak_mib": "peak memory beyond the inputs (MiB)"}
    for panel, (name, label) in zip(figure.subplots(1, 2), axes.items(), strict=True):
        for contender, colour in _COLOURS.items():
            title = tables.TITLES[contender]
            points = results.curve(measured, suite.SCALING.but(contender=contender), name)
            if len(points) > 1:
                title += f", slope {results.slope(points):.2f}"
            panel.loglog(list(points), list(points.values()), "o-", color=colour, label=title)
        lengths = [4**power for power in range(5, 11)]
        panel.set_xticks(lengths, [f"{length:,}" for length in lengths])
        panel.set_xticks([], minor=True)
        panel.set(xlabel="sequence length", ylabel=label)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.legend(frameon=False, loc="lower right")
    figure.suptitle(f"Forward and backward, B=1, H=4, D=64, float32. {hardware}", fontsize=10)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=Path("build/bench/results.csv"))
    parser.add_argument("picture", nargs="?", type=Path, default=Path("build/bench/scaling.png"))
    arguments = parser.parse_args()
    if not arguments.results.is_file():
        parser.error(f"{arguments.results} does not exist; run pytest bench/ --benchmark-only")
    measured, hardware = results.read(arguments.results)
    print(tables.summary(measured))
    arguments.picture.parent.mkdir(parents=True, exist_ok=True)
    draw(measured, hardware, arguments.picture)


if __name__ == "__main__":
    main()
