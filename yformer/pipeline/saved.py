"""All that a fit leaves behind, and the file that holds it."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data.schema import Predictor, Schema
from ..data.timeline import Timeline
from ..errors import InputError, about
from ..recipes import RECIPES
from ..recipes.design import Design
from ..runtime import tensor_file
from ..settings import Settings, Tuning
from ..training.loop import Outcome
from ..training.network import Network
from . import migrate
from .intervals import Intervals
from .migrate import Facts, Tensors

_KIND = "yformer model"


@dataclass(frozen=True)
class Fitted:
    settings: Settings
    design: Design
    network: Network
    schema: Schema
    timeline: Timeline
    intervals: Intervals | None  # None where the network's own quantiles are used
    outcome: Outcome
    seen_until: tuple[str, ...]  # for each series, the last time that it was fitted or chosen on
    validation: dict[str, Any] | None  # see validation.scores
    notes: tuple[str, ...]

    def save(self, path: Path) -> None:
        tensor_file.write(path, _KIND, *self.contents())

    @classmethod
    def load(cls, path: Path) -> "Fitted":
        tensors, facts = tensor_file.read(path, _KIND)
        with about(path):
            return cls.of(tensors, facts, version=facts["format_version"])

    def contents(self) -> tuple[Tensors, Facts]:
        """Returns what its file holds."""
        columns = dataclasses.asdict(self.schema)
        names = [name for name, x in columns.items() if isinstance(x, np.ndarray)]
        arrays = {f"scaling/{name}": columns.pop(name) for name in names}
        if self.intervals:
            arrays |= {f"intervals/{name}": x for name, x in vars(self.intervals).items()}
        tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
        tensors |= {f"network/{name}": x.cpu() for name, x in self.network.state_dict().items()}
        facts = {
            "settings": dataclasses.asdict(self.settings),
            "config": dataclasses.asdict(self.design),
            "columns": columns,
            "frequency": dataclasses.asdict(self.timeline),
            "training": dataclasses.asdict(self.outcome),
            "seen_until": self.seen_until,
            "validation": self.validation,
            "notes": self.notes,
        }
        return tensors, facts

    @classmethod
    def of(cls, tensors: Tensors, facts: Facts, *, version: int) -> "Fitted":
        """Builds it from the contents of a file of any version."""
        try:
            migrate.to_current(tensors, facts, version)
            return cls._of_current(tensors, facts)
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"the model's parts do not fit together ({reason})") from None

    @classmethod
    def _of_current(cls, tensors: Tensors, facts: Facts) -> "Fitted":
        def part(name: str) -> Tensors:
            return {key.split("/")[1]: x for key, x in tensors.items() if key.split("/")[0] == name}

        settings, design = settings_of(facts["settings"]), Design(**_frozen(facts["config"]))
        with torch.device("meta"):  # Nothing is allocated on the word of the file's config.
            network = RECIPES[settings.recipe].build(design)
        _check_types(tensors, network.state_dict())
        network.load_state_dict(part("network"), assign=True)

        columns = _frozen(facts["columns"])
        for role in ("past", "known"):
            columns[role] = tuple(Predictor(**x) for x in columns[role])
        columns |= {name: x.numpy() for name, x in part("scaling").items()}
        intervals = {name: x.numpy() for name, x in part("intervals").items()}
        return cls(
            settings=settings,
            design=design,
            network=network.eval(),
            schema=Schema(**columns),
            timeline=Timeline(**_frozen(facts["frequency"])),
            intervals=Intervals(**intervals) if intervals or not network.gives_quantiles else None,
            outcome=Outcome(**facts["training"]),
            seen_until=tuple(facts["seen_until"]),
            validation=facts["validation"],
            notes=tuple(facts["notes"]),
        )


def settings_of(fields: Facts) -> Settings:
    return Settings(**_frozen(fields) | {"tuning": Tuning(**fields["tuning"])})


def _check_types(tensors: Tensors, weights: Tensors) -> None:
    """Refuses tensors of the wrong type.

    The checksum of versions 1 to 3 does not cover the tensors' types.
    """
    for name, tensor in tensors.items():
        part, _, key = name.partition("/")
        if part == "network":
            expected = weights.get(key, tensor).dtype
        elif part == "scaling":
            expected = torch.bool if key == "means_zero" else torch.float64
        else:
            expected = torch.float32
        if tensor.dtype != expected:
            raise ValueError(f"{name} is {tensor.dtype}, and not {expected}")


def _frozen(value: Any) -> Any:
    """Gives back the tuples that JSON made lists of."""
    if isinstance(value, dict):
        return {name: _frozen(x) for name, x in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
