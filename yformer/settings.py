"""What a user may choose. Whatever is None is worked out from the data."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from . import limits
from .errors import InputError, listed

MODEL_NAMES = ("yformer", "informer", "tsd")
RECIPES = ("default", "quick", "paper")
SEASONS = ("day", "week", "year")
Codes = tuple[tuple[str, float], ...]  # columns, each with a number found to stand for missing
ABLATIONS = {  # and the models that have them
    "no-reconstruction": ("yformer",),
    "no-skips": ("yformer",),
    "dense": ("yformer", "informer"),
    "no-distilling": ("informer",),
    "summing-decoder": ("informer",),
    "mixed-decoder": ("informer",),
    "standard-decoder": ("informer",),
    "no-network": MODEL_NAMES,  # the default recipe then leaves its model untrained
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
    season: tuple[int | str, ...] = ()
    holidays: str | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    keep_all: bool = False
    leave_out: tuple[str, ...] = ()
    # These say how a table is read. They are saved, so that the same raw file serves later.
    every: str | None = None
    repeats: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    sheet: str | None = None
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
        object.__setattr__(self, "season", as_seasons(self.season))
        object.__setattr__(self, "bounds", as_bounds(self.bounds))
        if not isinstance(self.holidays, str | None):
            raise InputError(f"holidays is a code such as 'DE' or 'US-CA', not {self.holidays!r}")
        self.tuning.check(self.model)
        if self.tuning.ablation == "no-network" and self.recipe == "paper":
            raise InputError("the paper recipe is nothing but its model, so it has no no-network")


def as_seasons(given: Any) -> tuple[int | str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    texts = [str(x) for x in (given if several else [given]) if x is not None]
    for x in texts:
        if x not in SEASONS and not (x.isdecimal() and 2 <= int(x) <= limits.SEASON):
            raise InputError(
                f"a season is {', '.join(SEASONS)} or from 2 to {limits.SEASON:,} rows, not {x!r}"
            )
    return tuple(x if x in SEASONS else int(x) for x in texts)


def as_bounds(given: Any) -> tuple[float | None, float | None]:
    pair = (None, None) if given is None else given
    pair = tuple(pair) if isinstance(pair, Iterable) else ()
    if len(pair) != 2 or not all(
        x is None or (isinstance(x, numbers.Real) and x == x) for x in pair
    ):
        raise InputError(f"bounds are two numbers, of which one may be None, and not {given!r}")
    least, most = (None if x is None or math.isinf(x) else float(x) for x in pair)
    if least is not None and most is not None and least >= most:
        raise InputError(f"the lower bound, {least:g}, must be below the upper one, {most:g}")
    return least, most


@dataclass(frozen=True)
class Asked:
    """What a forecast gives beside the mean."""

    level: float = 90  # of the interval, in percent
    quantiles: tuple[float, ...] = ()  # ascending

    @classmethod
    def of(cls, level: float, quantiles: Iterable[float] | float | None) -> "Asked":
        if not isinstance(level, numbers.Real):
            raise InputError(
                f"level is one number, not {level!r}; for more intervals ask for their ends, such "
                "as quantiles=[0.1, 0.9] for 80%"
            )
        if not 1 <= level < 100:
            raise InputError(f"level is in percent, from 1 to under 100, and not {level}")
        several = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
        given: list[object] = list(quantiles) if several else [quantiles]
        wanted = set()
        for x in [] if quantiles is None else given:
            if not isinstance(x, numbers.Real) or not 0 < (value := float(f"{x:.7g}")) < 1:
                raise InputError(f"a quantile is a number between 0 and 1, such as 0.9, not {x!r}")
            wanted.add(value)
        return cls(level, tuple(sorted(wanted)))

    @property
    def columns(self) -> dict[str, float]:
        """Returns each quantile column's level, by its name."""
        bounds = {"lower": (100 - self.level) / 200, "upper": (100 + self.level) / 200}
        return bounds | {str(x): x for x in self.quantiles}


@dataclass(frozen=True)
class Origins:
    """Where a backtest forecasts from."""

    start: object = None  # the first: a time, or text that gives one
    stride: int | None = None
    refit: bool = False

    def __post_init__(self) -> None:
        stride = self.stride
        if stride is not None and not (isinstance(stride, numbers.Integral) and stride >= 1):
            raise InputError(f"stride must be a whole number from 1 on, not {stride!r}")
