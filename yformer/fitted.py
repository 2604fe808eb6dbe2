"""A trained model: what it consists of, how it forecasts windows, and its file."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from . import storage
from .data.schema import Predictor, Schema
from .data.timeline import Timeline
from .data.windows import Windows
from .errors import InputError
from .intervals import Intervals
from .networks import Design
from .settings import Settings, Tuning
from .training import scoring
from .training.loop import Outcome
from .training.machine import Machine

_KIND = "yformer model"


class Forecasts(NamedTuple):
    """Each is [windows, horizon, targets], in the table's units."""

    forecast: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Fitted:
    settings: Settings
    design: Design
    network: nn.Module
    schema: Schema
    timeline: Timeline
    intervals: Intervals
    outcome: Outcome
    seen_until: tuple[str, ...]  # for each series, the last time that it was fitted or chosen on

    def forecast(self, windows: Windows, level: float, machine: Machine) -> Forecasts:
        windows = windows.but(by_column=self.design.by_column)
        scaled = scoring.forecasts(self.network.to(machine.device), windows, machine).numpy()
        if not np.isfinite(scaled).all():
            raise InputError("the forecast is not finite; look for extreme values in the last rows")
        reach = self.intervals.reach(windows.deviation(), level)
        mean, deviation = windows.scaling()
        # A count or a price stays at zero or above, unless this very history went below.
        bounded = np.array(self.schema.never_negative)
        bounded = bounded & ~(
            windows.lowest() * deviation + mean < -1e-5 * (deviation + np.abs(mean))
        )
        floor = np.where(bounded, 0, -np.inf)
        return Forecasts(
            *(np.maximum((scaled + side * reach) * deviation + mean, floor) for side in (0, -1, 1))
        )

    def save(self, path: Path) -> None:
        columns = dataclasses.asdict(self.schema)
        arrays = {f"scaling/{name}": columns.pop(name) for name in ("mean", "deviation")}
        arrays |= {f"intervals/{name}": x for name, x in dataclasses.asdict(self.intervals).items()}
        tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
        tensors |= {f"network/{name}": x for name, x in self.network.state_dict().items()}
        facts = {
            "settings": dataclasses.asdict(self.settings),
            "config": dataclasses.asdict(self.design),
            "columns": columns,
            "frequency": dataclasses.asdict(self.timeline),
            "training": dataclasses.asdict(self.outcome),
            "seen_until": self.seen_until,
        }
        storage.write(path, _KIND, tensors, facts)

    @classmethod
    def load(cls, path: Path) -> "Fitted":
        tensors, facts = storage.read(path, _KIND)

        def part(name: str) -> dict[str, Any]:
            return {key.split("/")[1]: x for key, x in tensors.items() if key.split("/")[0] == name}

        try:
            design = Design(**facts["config"])
            with torch.device("meta"):  # nothing is allocated on the word of the file's config
                network = design.build()
            network.load_state_dict(part("network"), assign=True)
            columns = _frozen(facts["columns"])
            for role in ("past", "known"):
                columns[role] = tuple(Predictor(**_frozen(x)) for x in columns[role])
            tuning = Tuning(**facts["settings"].pop("tuning"))
            settings = Settings(**_frozen(facts["settings"]), tuning=tuning)
            return cls(
                settings,
                design,
                network.eval(),
                Schema(**columns, **{name: x.numpy() for name, x in part("scaling").items()}),
                Timeline(**_frozen(facts["frequency"])),
                Intervals(**{name: x.numpy() for name, x in part("intervals").items()}),
                Outcome(**facts["training"]),
                tuple(facts["seen_until"]),
            )
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: the model's parts do not fit together ({reason})") from None


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON gives lists for tuples."""
    return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
