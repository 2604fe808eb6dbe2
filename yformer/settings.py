"""What a user may choose. Whatever is None is worked out from the data."""

import dataclasses
import numbers
from dataclasses import dataclass

from . import limits
from .errors import InputError, listed

MODEL_NAMES = ("yformer", "informer", "tsd")
RECIPES = ("default", "paper")
Codes = tuple[tuple[str, float], ...]  # columns, each with a number found to stand for missing
ABLATIONS = {  # and the models that have them
    "no-reconstruction": ("yformer",),
    "no-skips": ("yformer",),
    "dense": ("yformer", "informer"),
    "no-distilling": ("informer",),
}


@dataclass(frozen=True)
class Tuning:
    """What a benchmark may change in a recipe."""

    learning_rate: float | None = None  # in the paper recipe, at width 512
    weight_decay: float | None = None
    alpha: float | None = None
    blocks: int | None = None
    batch_size: int | None = None
    pooling: str | None = None
    ablation: str | None = None

    def over(self, defaults: "Tuning") -> "Tuning":
        return dataclasses.replace(
            defaults, **{x: y for x, y in vars(self).items() if y is not None}
        )

    def check(self, model: str) -> None:
        bounds = {
            "learning_rate": (1e-12, 1),
            "weight_decay": (0, 10),
            "alpha": (0, 1),
            "blocks": (1, 16),
        }
        for name, (least, most) in bounds.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least} to {most}, not {value}")
        if self.ablation is not None and model not in ABLATIONS.get(self.ablation, ()):
            own = [name for name, models in ABLATIONS.items() if model in models]
            raise InputError(
                f"{model} has no ablation {self.ablation!r}; it has {listed(own) or 'none'}"
            )
        if self.pooling is not None and (model != "tsd" or self.pooling not in ("max", "average")):
            raise InputError("pooling is max or average, and only tsd has it")
        if self.alpha is not None and model != "yformer":
            raise InputError("alpha weighs the reconstruction, which only yformer makes")


@dataclass(frozen=True)
class Settings:
    horizon: int
    targets: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    model: str = "yformer"
    recipe: str = "default"
    history: int | None = None
    width: int | None = None
    max_steps: int | None = None
    seed: int = 0
    tuning: Tuning = dataclasses.field(default_factory=Tuning)
    # How a table is read. A model keeps them, so that the same raw file serves for its forecasts.
    every: str | None = None
    repeats: str | None = None
    missing: tuple[str, ...] = ()
    codes: Codes = ()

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
                raise InputError(
                    f"{name} must be a whole number from {least} to {most:,}, not {value!r}"
                )
            object.__setattr__(self, name, int(value))
        for name, choices in (("model", MODEL_NAMES), ("recipe", RECIPES)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} must be one of {listed(choices)}, not {getattr(self, name)!r}"
                )
        self.tuning.check(self.model)
