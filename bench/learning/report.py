"""The table and the picture of the recorded curves. A curve is the mean over the seeds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .. import markdown

Curves = dict[str, NDArray[np.float64]]  # for each kind: [seeds, points, seconds and quality]
_COLOURS = {"dense": "#222222", "blocks": "#8250df", "standard": "#0b63c5"}
_COLOURS |= {"informer": "#d9730d", "none": "#aaaaaa", "sdpa": "#1a7f37"}


class Measure(NamedTuple):
    unit: str
    near: float  # this much worse than dense attention's final quality counts as getting there
    sign: int = 1  # -1 where more is better


MEASURES = {
    "text": Measure("bits a byte", 0.02),
    "recall": Measure("share recalled", 0.02, -1),
    "forecast": Measure("MSE", 0.03),
}


def time_to(curve: NDArray[np.float64], goal: float, sign: int) -> float | None:
    """Returns the time from which on the quality is at least `goal`, between two points
    by a line."""
    seconds, excess = curve[:, 0], sign * (curve[:, 1] - goal)
    if excess[-1] > 0:
        return None
    if not (excess > 0).any():
        return float(seconds[0])
    last = np.flatnonzero(excess > 0)[-1]
    share = excess[last] / (excess[last] - excess[last + 1])
    return float(seconds[last] + share * (seconds[last + 1] - seconds[last]))


def table(results: dict[tuple[str, int], Curves]) -> str:
    rows = []
    for (task, length), curves in results.items():
        (unit, near, sign), dense = MEASURES[task], curves["dense"].mean(0)
        goals = dense[-1, 1], dense[-1, 1] * (1 + sign * near)
        for kind, seeds in curves.items():
            mean, finals = seeds.mean(0), seeds[:, -1, 1]
            times = [time_to(mean, goal, sign) for goal in goals]
            sooner = f"{(time_to(dense, goals[1], sign) or 0) / times[1]:.2f}" if times[1] else ""
            rows.append(
                [
                    f"{task}, {length:,}: {unit}" if kind == "dense" else "",
                    kind,
                    f"{mean[-1, 1]:.3f}",
                    f"{finals.min():.3f} to {finals.max():.3f}",
                    *("never" if x is None else f"{x:.1f}" for x in (mean[-1, 0], *times)),
                    sooner,
                ]
            )
    header = ["task, length", "attention", "quality", "over the seeds", "all steps, s"]
    header += ["to dense's quality, s", "to near it, s", "times as soon"]
    return "\n".join(map(markdown.line, [header, ["---"] * len(header), *rows]))


def draw(results: dict[tuple[str, int], Curves], path: Path) -> None:
    figure = Figure(figsize=(3.1 * len(results), 3.3), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for panel, ((task, length), curves) in zip(panels, results.items(), strict=True):
        for kind, seeds in curves.items():
            seconds, quality = seeds.mean(0).T
            panel.plot(seconds, quality, color=_COLOURS[kind], label=kind)
            spread = seeds[..., 1].min(0), seeds[..., 1].max(0)
            panel.fill_between(seconds, *spread, color=_COLOURS[kind], alpha=0.12, linewidth=0)
        panel.set(xlabel="seconds of training", ylabel=MEASURES[task].unit, xlim=(0, None))
        panel.set_title(f"{task}, length {length:,}", fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    panels[0].legend(frameon=False, fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
