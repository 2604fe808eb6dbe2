"""What a user may choose. Whatever is None is worked out from the data."""

import numbers
from dataclasses import dataclass

from . import limits
from .errors import InputError, listed

MODEL_NAMES = ("yformer",)
RECIPES = ("default",)


@dataclass(frozen=True)
class Settings:
    horizon: int
    targets: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    id: str | None = None
    model: str = "yformer"
    recipe: str = "default"
    history: int | None = None
    width: int | None = None
    max_steps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        bounds = {
            "horizon": (1, limits.HORIZON),
            "history": (1, limits.HISTORY),
            "width": (1, limits.WIDTH),
            "max_steps": (1, 10**9),
            "seed": (0, 2**63 - 1),
        }
        for name, (least, most) in bounds.items():
            value = getattr(self, name)
            if value is None and name not in ("horizon", "seed"):
                continue
            if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
                raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
            object.__setattr__(self, name, int(value))
        for name, choices in (("model", MODEL_NAMES), ("recipe", RECIPES)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {listed(choices)}, not {getattr(self, name)!r}")
