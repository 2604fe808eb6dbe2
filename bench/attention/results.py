"""The one CSV of results, a row for each case."""

import csv
import dataclasses
import functools
import math
import statistics
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import torch

from probsparse.core import cpu

from . import rivals
from .case import Case


@dataclass
class Result:
    median_ms: float | None = None
    fastest_ms: float | None = None
    peak_mib: float | None = None
    note: str = ""


class Results(dict[Case, Result]):
    def ms(self, case: Case) -> float | None:
        return self.get(case, Result()).median_ms

    def best_ms(self, case: Case) -> float | None:
        """Returns a dense rival's time: the faster of eager and compiled."""
        return min(filter(None, (self.ms(case), self.ms(case.but(compiled=True)))), default=None)

    def dense(self, case: Case) -> tuple[str, float | None]:
        """Returns the title and the time of the fastest exact attention that ran the case."""
        times = {title: self.best_ms(case.but(contender=x)) for x, title in rivals.TITLES.items()}
        ran = [(title, x) for title, x in times.items() if x]
        return min(ran, key=lambda x: x[1]) if ran else ("", None)

    def mib(self, case: Case) -> float | None:
        return self.get(case, Result()).peak_mib


@functools.cache
def environment() -> dict[str, str]:
    import cpuinfo  # It comes with pytest-benchmark, which the check on a card does not need.

    hardware = cpuinfo.get_cpu_info().get("brand_raw", "")
    hardware += f", {cpu.core().instruction_set()}, {torch.get_num_threads()} threads"
    installed = {x.name.lower(): x.version for x in metadata.distributions()}
    packages = ("probsparse", "torch", "triton", "neuralforecast", "transformers")
    return {
        "hardware": torch.cuda.get_device_name() if torch.cuda.is_available() else hardware,
        "versions": ", ".join(f"{x} {installed[x]}" for x in packages if x in installed),
    }


def write(results: Results, path: Path) -> None:
    rows = []
    for case, result in results.items():
        row = dataclasses.asdict(case) | dataclasses.asdict(result) | environment()
        rows.append({key: f"{x:.5g}" if isinstance(x, float) else x for key, x in row.items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read(path: Path) -> tuple[Results, str]:
    """Returns the results, and the hardware that they came from."""
    parsers: dict[object, object] = {bool: "True".__eq__}
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    results = Results()
    for row in rows:
        fields = {
            field.name: parsers.get(field.type, field.type)(row[field.name])  # type: ignore[operator]
            for field in dataclasses.fields(Case)
            if row.get(field.name)
        }
        figures = {x: float(row[x]) for x in ("median_ms", "fastest_ms", "peak_mib") if row[x]}
        results[Case(**fields)] = Result(**figures, note=row["note"])
    return results, rows[0]["hardware"]


def curve(results: Results, like: Case, figure: str) -> dict[int, float]:
    """Returns a figure against the length, for the cases that differ from `like` in
    length alone."""
    points = {
        case.length: getattr(result, figure)
        for case, result in results.items()
        if case.but(length=like.length) == like
    }
    return {length: y for length, y in sorted(points.items()) if y}


def slope(points: dict[int, float]) -> float:
    """Returns the slope of the least-squares line on log axes."""
    logs = [[math.log(x) for x in axis] for axis in (points.keys(), points.values())]
    return statistics.linear_regression(logs[0], logs[1]).slope
