"""Applies a benchmark's changes and ablations to any recipe."""

import dataclasses
from typing import Any

from ..settings import Settings
from ..training.schedule import Schedule

_ABLATED: dict[str | None, dict[str, Any]] = {
    "no-skips": {"skips": "none"},
    "dense": {"factor": None},
    "no-distilling": {"distil": False},
    "summing-decoder": {"decoder": "informer"},
    "mixed-decoder": {"decoder": "mixed"},
    "standard-decoder": {"decoder": "standard"},
}


def own_fields(settings: Settings, history: int, horizon: int) -> dict[str, Any]:
    """Returns the fields that only the chosen model's config has. The lengths count tokens."""
    tuning = settings.tuning
    fields: dict[str, Any] = (
        {"history": history, "horizon": horizon} if settings.model == "tsd" else {}
    )
    fields |= {name: x for name in ("blocks", "pooling") if (x := getattr(tuning, name))}
    return fields | _ABLATED.get(tuning.ablation, {})


def tuned(schedule: Schedule, settings: Settings) -> Schedule:
    names = ("learning_rate", "weight_decay", "alpha", "batch_size")
    changes = {name: x for name in names if (x := getattr(settings.tuning, name)) is not None}
    changes |= {"alpha": 0.0} if settings.tuning.ablation == "no-reconstruction" else {}
    changes |= {"max_steps": 0} if settings.tuning.ablation == "no-network" else {}
    return dataclasses.replace(schedule, seed=settings.seed, **changes)


def most_heads(width: int, most: int) -> int:
    return max(n for n in range(1, most + 1) if width % n == 0)
