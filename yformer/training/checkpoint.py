"""A run's state on disk, from which it goes on as if it had never stopped."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import InputError, note, option
from ..runtime import tensor_file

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
            note(
                f"{self.path} is from an unfinished run; without {option('resume')} it is replaced"
            )
            return None
        tensors, facts = tensor_file.read(self.path, _KIND)
        if facts.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} is from a run with other data or settings; repeat that run "
                f"exactly, or leave out {option('resume')}"
            )
        note(f"resuming from step {facts['step']:,}")
        return tensors, facts

    def save(self, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
        try:
            tensor_file.write(self.path, _KIND, tensors, facts | {"fingerprint": self.fingerprint})
        except InputError as error:  # a full disk is no reason to lose the run too
            note(f"no checkpoint was written: {error}")
