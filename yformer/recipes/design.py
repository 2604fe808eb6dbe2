"""What a recipe leaves behind: a trained network, and all that it takes to build that again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from .. import models
from ..data.timeline import Cycle
from ..training.loop import Outcome
from ..training.network import Network

_MODELS: dict[str, tuple[Any, Any]] = {
    "yformer": (models.Yformer, models.YformerConfig),
    "informer": (models.Informer, models.InformerConfig),
    "tsd": (models.TSD, models.TSDConfig),
}


@dataclass(frozen=True)
class Design:
    model: str
    config: dict[str, Any]  # the fields of the model's config; none where there is no model
    history: int
    horizon: int
    targets: int
    known: int  # channels
    # The other fields are the default recipe's.
    patch: int = 0  # steps in a token; 0 where all targets are forecast at once
    recent: int = 0  # steps of the history that its model reads
    cycle: Cycle | None = None
    linears: tuple[tuple[int, bool], ...] = ()  # see Blend.layout
    mixture: dict[str, Any] | None = None  # the fields of MixtureConfig
    pool: dict[str, Any] | None = None  # the fields of PoolConfig

    @property
    def by_column(self) -> bool:
        return self.patch > 0

    @property
    def needed(self) -> int:
        """Returns the rows of the history that must be there. Some members read more."""
        return max((history for history, _ in self.linears), default=self.recent or self.history)

    def new_model(self) -> nn.Module:
        model_class, config_class = _MODELS[self.model]
        return model_class(config_class(**self.config))


class Trained(NamedTuple):
    """Every choice is made, and no validation row has been trained on."""

    design: Design
    network: Network
    outcome: Outcome  # that of the stage that trained its model
    finish: Callable[[], None] | None = None  # trains on those rows too, if the recipe does
