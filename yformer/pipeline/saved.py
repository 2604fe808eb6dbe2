"""All that a fit leaves behind, and the file that holds it."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data.schema import Predictor, Schema
from ..data.table import as_names
from ..data.timeline import Timeline
from ..errors import InputError
from ..recipes import RECIPES
from ..recipes.design import Design
from ..runtime import tensor_file
from ..settings import Settings, Tuning
from ..training.loop import Outcome
from ..training.network import Network
from .intervals import Intervals

_KIND = "yformer model"


@dataclass(frozen=True)
class Fitted:
    settings: Settings
    design: Design
    network: Network
    schema: Schema
    timeline: Timeline
    intervals: Intervals | None  # None where the network gives its own quantiles
    outcome: Outcome
    seen_until: tuple[str, ...]  # for each series, the last time that it was fitted or chosen on
    validation: dict[str, Any] | None = None  # see validation.scores
    notes: tuple[str, ...] = ()

    def save(self, path: Path) -> None:
        columns = dataclasses.asdict(self.schema)
        names = [name for name, x in columns.items() if isinstance(x, np.ndarray)]
        arrays = {f"scaling/{name}": columns.pop(name) for name in names}
        if self.intervals:
            arrays |= {f"intervals/{name}": x for name, x in vars(self.intervals).items()}
        tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
        tensors |= {f"network/{name}": x for name, x in self.network.state_dict().items()}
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
        tensor_file.write(path, _KIND, tensors, facts)

    @classmethod
    def load(cls, path: Path) -> "Fitted":
        tensors, facts = tensor_file.read(path, _KIND)

        def part(name: str) -> dict[str, Any]:
            return {key.split("/")[1]: x for key, x in tensors.items() if key.split("/")[0] == name}

        try:
            design = Design(**facts["config"])
            with torch.device("meta"):  # nothing is allocated on the word of the file's config
                network = RECIPES[facts["settings"]["recipe"]].build(design)
            network.load_state_dict(part("network"), assign=True)
            columns = _frozen(facts["columns"])
            for role in ("past", "known"):
                columns[role] = tuple(Predictor(**_frozen(x)) for x in columns[role])
            tuning = Tuning(**facts["settings"].pop("tuning"))
            chosen = _frozen(facts["settings"])
            chosen["id"] = as_names(chosen["id"] or None)  # version 1 has one name, or null
            settings = Settings(**chosen, tuning=tuning)
            intervals = {name: x.numpy() for name, x in part("intervals").items()}
            return cls(
                settings,
                design,
                network.eval(),
                Schema(**columns, **{name: x.numpy() for name, x in part("scaling").items()}),
                Timeline(**_frozen(facts["frequency"])),
                None if network.gives_quantiles else Intervals(**intervals),
                Outcome(**facts["training"]),
                tuple(facts["seen_until"]),
                facts.get("validation"),
                tuple(facts.get("notes", ())),
            )
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: the model's parts do not fit together ({reason})") from None


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON gives lists for tuples."""
    return {name: _tuples(x) for name, x in fields.items()}


def _tuples(x: Any) -> Any:
    return tuple(map(_tuples, x)) if isinstance(x, list) else x
