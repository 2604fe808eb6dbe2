"""`python -m bench.report [RESULTS.csv] [PICTURE.png]`: prints the tables and draws the scaling."""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .attention import results, suite, tables
from .gpu import memory

_COLOURS = {
    "probsparse": "#0b63c5",
    "plain": "#2a9d6f",
    "neuralforecast": "#d9730d",
    "sdpa": "#777777",
    "materialised": "#777777",
    "blocks": "#8250df",
}
_MEMORY = "peak memory beyond the inputs (MiB)"


def draw(measured: results.Results, hardware: str, path: Path) -> None:
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    *panels, counted = figure.subplots(1, 3)
    axes = {"median_ms": "time (ms)", "peak_mib": _MEMORY}
    for panel, (name, label) in zip(panels, axes.items(), strict=True):
        for contender in ("probsparse", "plain", "neuralforecast", "sdpa"):
            points = results.curve(measured, suite.SCALING.but(contender=contender), name)
            _plot(panel, points, tables.TITLES[contender], _COLOURS[contender], "o-")
        _finish(panel, f"Measured on {hardware}", label)

    for title, case in memory.cases(backward=True):
        if case.contender in _COLOURS:
            style = "x:" if case.backend == "cuda" else "o--"
            _plot(counted, memory.curve(case), title, _COLOURS[case.contender], style)
    for size in memory.GIGABYTES:
        counted.axhline(size << 10, color="black", linewidth=0.4)
    counted.set_ylim(1, 1 << 18)
    _finish(counted, "On a GPU: counted, not measured. Lines at 8, 12, 24 GB", _MEMORY)
    figure.suptitle("Forward and backward, B=1, H=4, D=64, float32", fontsize=10)
    figure.savefig(path, dpi=100)


def _plot(panel: Axes, points: dict[int, float], title: str, colour: str, style: str) -> None:
    if len(points) > 1:
        title += f", slope {results.slope(points):.2f}"
    panel.loglog(list(points), list(points.values()), style, color=colour, label=title)


def _finish(panel: Axes, title: str, label: str) -> None:
    lengths = [4**power for power in range(5, 11)]
    panel.set_xticks(lengths, [f"{length:,}" for length in lengths], fontsize=8)
    panel.set_xticks([], minor=True)
    panel.set(xlabel="sequence length", ylabel=label)
    panel.set_title(title, fontsize=9)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)
    panel.legend(frameon=False, loc="lower right", fontsize=8)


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
