"""The picture of time and memory against the length. It holds only what was measured."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from . import rows
from .attention import growth, results, suite, tables
from .rows import Row

_COLOURS = {
    "probsparse": "#0b63c5",
    "standard": "#0b63c5",
    "informer": "#1ba3b8",
    "blocks": "#8250df",
    "layer": "#c2298a",
    "Yformer": "#8a6d1d",
    "plain PyTorch": "#2a9d6f",
    "ProbAttention": "#d9730d",
}
_DENSE_COLOUR = "#666666"


def draw(measured: results.Results, hardware: str, found: list[Row], path: Path) -> None:
    """Draws a panel of times, and one of memory for each processor or card that has rows."""
    cards = rows.by_card(x for x in found if x["step"] == "memory" and "length" in x)
    figure = Figure(figsize=(6 * (1 + len(cards)), 4.6), layout="constrained")
    time, *panels = figure.subplots(1, 1 + len(cards), squeeze=False)[0]
    for name in ("probsparse", "plain", "neuralforecast", "sdpa"):
        points = results.curve(measured, suite.SCALING.but(contender=name), "median_ms")
        _plot(time, points, tables.TITLES[name])
    _finish(time, f"Time, measured on {hardware}", "time (ms)")

    for panel, (card, own) in zip(panels, cards.items(), strict=True):
        curves = growth.curves(own)
        for name, curve in curves.items():
            if "CUDA C++" in name and name.replace("CUDA C++", "Triton") in curves:
                continue  # It would lie on Triton's.
            if name in growth.ON_A_CPU and name not in growth.OURS:  # they would hide the others
                continue
            _plot(panel, {x: size / 2**20 for x, size in growth.fitting(curve).items()}, name)
        if card == hardware:
            peer = suite.SCALING.but(contender="neuralforecast")
            _plot(panel, results.curve(measured, peer, "peak_mib"), tables.TITLES[peer.contender])
        _finish(panel, f"Memory, measured on {card}", "peak memory beyond the inputs (MiB)")
    figure.suptitle("Forward and backward, B=1, H=4, D=64, float32", fontsize=10)
    figure.savefig(path, dpi=100)


def _plot(panel: Axes, points: dict[int, float], name: str) -> None:
    if len(points) < 2:
        return
    kind, *more = name.split(", ")
    panel.loglog(
        list(points),
        list(points.values()),
        color=_COLOURS.get(kind, _DENSE_COLOUR),
        marker="x" if "CUDA C++" in more or kind == "informer" else "o",
        linestyle="--" if "causal" in more else "-",
        label=f"{name}, slope {results.slope(points):.2f}",
    )


def _finish(panel: Axes, title: str, label: str) -> None:
    panel.set_xscale("log", base=4)
    panel.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_locator=NullLocator())
    panel.tick_params(labelsize=8)
    panel.set(xlabel="sequence length", ylabel=label)
    panel.set_title(title, fontsize=9)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)
    if panel.lines:
        panel.legend(frameon=False, loc="best", fontsize=8)
