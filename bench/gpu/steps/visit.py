"""What a step knows of the run that it is part of, and how it records its results."""

import contextlib
import dataclasses
import functools
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import torch

from probsparse.core import backends
from probsparse.core.family import UnavailableError

from ... import rows

Item = TypeVar("Item")
ROOT = Path(__file__).resolve().parents[3]
BUILD = ROOT / "build" / "gpu-check" / str(sys.implementation.cache_tag)
LIBRARIES = BUILD / "lib"  # the compiled kernels that no installation had
BACKENDS = {"triton": "Triton", "cuda": "CUDA C++"}
DEVICE = "cuda:0"


@dataclasses.dataclass
class Visit:
    step: str
    folder: Path
    rehearsal: bool
    has_failed: bool = False

    @property
    def rows_file(self) -> Path:
        return self.folder / "rows.jsonl"

    @functools.cached_property
    def _origin(self) -> rows.Row:
        card = "no GPU (a rehearsal)" if self.rehearsal else torch.cuda.get_device_name()
        return rows.origin(card, "cpu" if self.rehearsal else "cuda", self.rehearsal)

    def append(self, row: rows.Row) -> None:
        rows.append(self.rows_file, row | self._origin)

    def record(self, case: str, **figures: object) -> None:
        self.append({"step": self.step, "case": case} | figures)
        shown = {x: f"{y:.4g}" if isinstance(y, float) else y for x, y in figures.items()}
        print(f"{case}:", *(f"\n{y}" if x == "code" else f"{x}={y}" for x, y in shown.items()))

    def fail(self, case: str, why: str, **figures: object) -> None:
        self.has_failed = True
        self.record(case, **figures, result=f"failed: {why}")

    @contextlib.contextmanager
    def attempt(self, case: str) -> Iterator[None]:
        """Records an error in one case, which fails the step but does not stop its other cases."""
        try:
            yield
        except torch.OutOfMemoryError:
            self.record(case, result="does not fit")
        except Exception as error:
            traceback.print_exc()
            self.fail(case, f"{type(error).__name__}: {str(error)[:300]}")

    def some(self, items: Sequence[Item], count: int = 1) -> Sequence[Item]:
        """Returns the items, or in a rehearsal only the first few."""
        return items[:count] if self.rehearsal else items

    def backends(self, family: str = "queries") -> list[str]:
        """Returns the backends that have the family's kernels for this card.

        Why another does not is recorded.
        """
        found = []
        for name in BACKENDS if family == "queries" else ["triton"]:
            try:
                backends.COMPILED[name].require(torch.device(DEVICE), torch.float32)
                backends.load(family, name)
            except UnavailableError as error:
                self.record(f"{family}, {BACKENDS[name]}", result=f"skipped: {error}")
            else:
                found.append(name)
        return found

    def command(self, function: str = "run", *arguments: str) -> list[str]:
        """Returns the command that calls a function of this step's module in a new process."""
        words = [sys.executable, "-m", "bench.gpu.steps", self.step, function, str(self.folder)]
        return [*words, *arguments, *(["--rehearse"] if self.rehearsal else [])]


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
