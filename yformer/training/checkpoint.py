"""A run's state on disk, from which it goes on as if it had never stopped."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import InputError, note, option
from ..runtime import tensor_file

_KIND = "yformer checkpoint"
State = tuple[dict[str, Tensor], dict[str, Any]]


class Checkpoint:
    """One file, with the state of each stage that has begun."""

    def __init__(self, path: Path, resume: bool, fingerprint: str) -> None:
        """Prepares a checkpoint for the fingerprint of the data and the settings."""
        self.path, self.resume, self.fingerprint = path, resume, fingerprint
        self._stages: dict[str, State] = {}
        self._opened = False

    def load(self, stage: str) -> State | None:
        if not self._opened:
            self._opened, self._stages = True, self._read()
        return self._stages.get(stage)

    def save(self, stage: str, state: State) -> None:
        self._stages[stage] = {name: x.clone() for name, x in state[0].items()}, state[1]
        tensors = {
            f"{part}:{name}": x
            for part, (own, _) in self._stages.items()
            for name, x in own.items()
        }
        facts = {name: own for name, (_, own) in self._stages.items()}
        try:
            tensor_file.write(
                self.path, _KIND, tensors, {"stages": facts, "fingerprint": self.fingerprint}
            )
        except InputError as error:  # a full disk is no reason to lose the run too
            note(f"no checkpoint was written: {error}")

    def _read(self) -> dict[str, State]:
        if not self.path.exists():
            if self.resume:
                note(
                    f"there is no checkpoint at {self.path}, so training starts from the beginning"
                )
            return {}
        if not self.resume:
            note(
                f"{self.path} is from an unfinished run; without {option('resume')} it is replaced"
            )
            return {}
        tensors, facts = tensor_file.read(self.path, _KIND)
        if facts.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} is from a run with other data or settings; repeat that run "
                f"exactly, or leave out {option('resume')}"
            )
        stages: dict[str, State] = {name: ({}, own) for name, own in facts["stages"].items()}
        for key, tensor in tensors.items():
            stage, name = key.split(":")
            stages[stage][0][name] = tensor
        last = list(stages)[-1]
        note(f"resuming from step {stages[last][1]['step']:,} of the {last}")
        return stages
