"""Trains and scores under the protocol, and keeps each run in a results file."""

import dataclasses
import functools
import hashlib
import importlib.util
import itertools
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.prepare import Prepared, prepare
from ..data.split import windows_between
from ..data.windows import Inputs, Windows
from ..errors import InputError, counted, note
from ..linear import ridge
from ..linear.ridge import candidate_histories
from ..models import Prediction
from ..pipeline import baselines
from ..pipeline.fit import train_network
from ..recipes.design import Design, Trained
from ..runtime import tensor_file
from ..runtime.machine import Machine
from ..settings import Settings, Tuning
from ..training import scoring
from . import published
from .datasets import Dataset

Record = dict[str, Any]
_RIDGE_HISTORIES = (336, 720)  # The baseline takes the better on validation rows.
_VALUES_AT_ONCE = 10_000_000  # are scored, which bounds the memory
_GRID: dict[str, tuple[float, ...]] = {
    "learning_rate": (1e-3, 1e-4),
    "blocks": (2, 3, 4),
    "weight_decay": (0, 0.02, 0.05),
}
_GRIDS = {
    "yformer": _GRID | {"alpha": (0, 0.3, 0.5, 0.7, 1)},
    "informer": _GRID,
    "tsd": {"learning_rate": (2e-5, 1e-5, 5e-6, 1e-6, 1e-7), "blocks": (3, 4, 5)},
}


class Sweep:
    """Runs on one data set. A run that the results file holds is not made again, unless other code
    made it. With `any_code` it is not made again even then."""

    def __init__(
        self,
        data: Dataset,
        results: Path | None,
        device: str | None = None,
        verbose: bool = False,
        any_code: bool = False,
    ) -> None:
        self._data, self._results, self._verbose = data, results, verbose
        self._machine = Machine.start(device)
        records = self._machine.from_leader(lambda: read(results))
        code = self._machine.from_leader(code_checksum)
        self._done = [x for x in reversed(records) if any_code or x.get("code") == code]
        if verbose and (stale := len(records) - len(self._done)):
            note(f"{results}: left out {counted(stale, 'run')} that other code made")
        values = torch.tensor(data.table.iloc[:, 1:].to_numpy())
        self._checksum = tensor_file.digest({"values": values}, "")[:12]

    def summary(self, settings: Settings, seeds: int, search: bool = False) -> Record:
        data = self._data
        cell = (data.name, data.features, settings.horizon)
        if settings.horizon > len(data.validation):
            raise InputError(
                f"{data.name} has {len(data.validation):,} validation rows, under one horizon"
            )
        fixed = settings.tuning
        if settings.recipe == "paper":
            settings = published.with_preset(settings, cell)
        if search:
            settings = self._search(settings, fixed)
        runs = [
            self.run(dataclasses.replace(settings, seed=settings.seed + i)) for i in range(seeds)
        ]
        summary: Record = {
            "dataset": data.name,
            "features": data.features,
            **_chosen(settings),
            "seeds": seeds,
        }
        for name in ("mse", "mae"):
            scores = [run[name] for run in runs]
            summary |= {
                name: statistics.mean(scores),
                f"{name}_spread": statistics.stdev(scores) if seeds > 1 else None,
            }
        if "linear_part" in runs[0]:  # it is the same for every seed
            summary["linear_part"] = runs[0]["linear_part"]
        if "training_rows_only" in runs[0]:
            earlier = [run["training_rows_only"] for run in runs]
            summary["training_rows_only"] = {
                name: statistics.mean(x[name] for x in earlier) for name in ("mse", "mae")
            }
        return summary | {
            "windows": runs[0]["windows"],
            "history": runs[0]["history"],
            "baselines": self.baselines(settings.horizon),
            "published": published.figures(cell),
        }

    def run(self, settings: Settings, test: bool = True) -> Record:
        key = {
            "dataset": self._data.name,
            "features": self._data.features,
            "data": self._checksum,
            **_chosen(settings),
        }
        for record in self._done:
            if record["run"] == key and ("mse" in record or not test):
                return record
        start, prepared = time.monotonic(), self._prepare(settings)
        scores: Record = {}

        def score(design: Design, network: Callable[[Inputs], Prediction]) -> Record:
            windows = _test_windows(prepared, design.history).but(by_column=design.by_column)
            return _score(windows, lambda part: scoring.forecasts(network, part, self._machine))

        def halfway(trained: Trained) -> None:
            nonlocal start
            if test:
                paused = time.monotonic()
                scores["training_rows_only"] = score(trained.design, trained.network)
                start += time.monotonic() - paused

        design, network, outcome, _ = train_network(
            prepared, self._machine, self._verbose, halfway=halfway
        )
        if outcome.interrupted:
            raise KeyboardInterrupt  # half a run is no result
        record = {
            "run": key,
            "code": code_checksum(),
            "history": design.history,
            "steps": outcome.steps,
            "validation_mse": outcome.validation_mse,
            "fit_seconds": round(time.monotonic() - start, 1),
        }
        if test:
            record |= score(design, network) | scores
            record |= {name: score(design, part) for name, part in network.parts().items()}
        self._done.append(record)
        if self._results and self._machine.leads:
            append(self._results, record)
        return record

    def baselines(self, horizon: int) -> Record:
        prepared = self._prepare(Settings(horizon))
        split = prepared.split
        roomy = all(map(split.allows, _RIDGE_HISTORIES))
        fit = ridge.fit(
            split,
            _RIDGE_HISTORIES if roomy else candidate_histories(split, prepared.timeline.season),
        )
        windows = _test_windows(prepared, fit.history)
        return {
            "last_value": _score(windows, lambda part: baselines.seasonal(part, 1)),
            "ridge": _score(windows, lambda part: baselines.linear(fit.linear, part))
            | {"history": fit.history},
        }

    def _prepare(self, settings: Settings) -> Prepared:
        prepared = prepare(self._data.table, settings, self._data.validation)
        if (
            len(prepared.split.panel.grid) != len(self._data.table)
            or len(prepared.split.panel.grid.names) > 1
        ):
            raise InputError(
                f"rows are missing from this copy of {self._data.name}, so its splits would shift"
            )
        return prepared

    def _search(self, settings: Settings, fixed: Tuning) -> Settings:
        """Returns the settings in the paper's grid that have the least validation error.

        Each candidate is trained with the first seed, and none sees the test rows.
        """
        grid = {
            name: x for name, x in _GRIDS[settings.model].items() if getattr(fixed, name) is None
        }
        points: list[Record] = [
            dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values())
        ]
        candidates = [
            dataclasses.replace(settings, tuning=Tuning(**x).over(settings.tuning)) for x in points
        ]
        errors = []
        for number, (point, candidate) in enumerate(zip(points, candidates, strict=True), 1):
            errors.append(self.run(candidate, test=False)["validation_mse"])
            note(f"candidate {number} of {len(points)}, {point}: validation MSE {errors[-1]:.4f}")
        return candidates[int(np.argmin(errors))]


@functools.cache
def code_checksum() -> str:
    """Returns a checksum of both packages' source, the compiled core and torch's version."""
    checksum = hashlib.sha256(torch.__version__.encode())
    for name in ("yformer", "probsparse", "_probsparse_cpu"):
        if (spec := importlib.util.find_spec(name)) and spec.origin:
            path = Path(spec.origin)
            for file in sorted(path.parent.rglob("*.py")) if path.suffix == ".py" else [path]:
                checksum.update(file.read_bytes())
    return checksum.hexdigest()[:12]


def read(path: Path | None) -> list[Record]:
    """Reads a file that has a JSON object on each line."""
    records = []
    lines = path.read_bytes().splitlines() if path and path.is_file() else []
    for number, line in enumerate(lines, 1):
        if not line.startswith(b'{"run": '[: len(line)]):
            raise InputError(
                f"{path}: line {number} is not a benchmark's result; name another file"
            )
        try:
            records.append(json.loads(line))
        except ValueError:
            note(f"{path}: line {number} was cut off, and is left out")
    return records


def append(path: Path, record: Record) -> None:
    with path.open("ab+") as file:  # a killed run may have left half a line
        file.seek(max(file.tell() - 1, 0))
        file.write(b"\n" * (file.read(1) not in (b"", b"\n")) + json.dumps(record).encode() + b"\n")


def _chosen(settings: Settings) -> Record:
    names = ("horizon", "model", "recipe", "history", "width", "max_steps", "seed")
    chosen = {name: getattr(settings, name) for name in names} | vars(settings.tuning)
    return {name: x for name, x in chosen.items() if x is not None}


def _test_windows(prepared: Prepared, history: int) -> Windows:
    split = prepared.split
    return windows_between(
        split.panel, split.stops, split.panel.grid.edges[1:], history, split.horizon
    )


def _score(windows: Windows, forecast: Callable[[Windows], Tensor]) -> Record:
    """Scores every window, a part at a time."""
    totals = torch.zeros(3, dtype=torch.float64)
    size = max(_VALUES_AT_ONCE // (windows.horizon * windows.panel.targets.shape[1]), 1)
    for origins in windows.origins.split(size):
        actual = (part := windows.but(origins=origins)).truth()
        errors = (forecast(part) - actual)[~actual.isnan()].double()
        totals += torch.stack(
            [errors.square().sum(), errors.abs().sum(), torch.tensor(len(errors))]
        )
    return {
        "mse": float(totals[0] / totals[2]),
        "mae": float(totals[1] / totals[2]),
        "windows": len(windows.origins),
    }
