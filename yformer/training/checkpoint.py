"""A run's state on disk, from which `--resume` goes on as if it had never stopped."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import storage
from ..errors import InputError, note

_KIND = "yformer checkpoint"
State = tuple[dict[str, Tensor], dict[str, Any]]


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    resume: bool
    fingerprint: str  # of the data and the settings

    def load(self) -> State | None:
        if not self.path.exists():
            if self.resume:
                note(
                    f"there is no checkpoint at {self.path}, so training starts from the beginning"
                )
            return None
        if not self.resume:
            note(f"{self.path} is from an unfinished run; without --resume it is replaced")
            return None
        tensors, facts = storage.read(self.path, _KIND)
        if facts.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} is from a run with other data or settings; repeat that command "
                "exactly, or leave out --resume"
            )
        note(f"resuming from step {facts['step']:,}")
        return tensors, facts

    def save(self, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
        try:
            storage.write(self.path, _KIND, tensors, facts | {"fingerprint": self.fingerprint})
        except InputError as error:  # a full disk is no reason to lose the run too
            note(f"no checkpoint was written: {error}")
