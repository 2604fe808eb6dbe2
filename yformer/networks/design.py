"""All that it takes to build a network again."""

from dataclasses import dataclass
from typing import Any

from .. import models
from ..data.timeline import Cycle
from ..linear.modules import Blend, Linear
from .corrected import Corrected
from .ensemble import Ensemble
from .mixture import Mixture, MixtureConfig
from .network import Network, Plain

_MODELS: dict[str, tuple[Any, Any]] = {
    "yformer": (models.Yformer, models.YformerConfig),
    "informer": (models.Informer, models.InformerConfig),
    "tsd": (models.TSD, models.TSDConfig),
}


@dataclass(frozen=True)
class Design:
    model: str
    config: dict[str, Any]  # the fields of the model's config
    history: int
    horizon: int
    targets: int
    known: int  # channels
    # The rest is of a Corrected network.
    patch: int = 0  # steps in a token; 0 for a Plain network
    recent: int = 0  # steps of the history that its model reads
    cycle: Cycle | None = None
    members: tuple[tuple[int, bool], ...] = ()  # see Blend.layout
    mixture: dict[str, Any] | None = None  # the fields of its config, which makes an Ensemble

    @property
    def by_column(self) -> bool:
        return self.patch > 0

    @property
    def needed(self) -> int:
        """The rows of the history that must be there. Only a mixture reads more."""
        return max((history for history, _ in self.members), default=self.history)

    def build(self) -> Network:
        model_class, config_class = _MODELS[self.model]
        model = model_class(config_class(**self.config))
        if not self.by_column:
            return Plain(model)
        cycle, sizes = self.cycle and Cycle(*self.cycle), (self.horizon, self.targets, self.known)
        members = [Linear(n, *sizes, cycle if cyclic else None) for n, cyclic in self.members]
        corrected = Corrected(model, Blend(members), self.targets, self.patch, self.recent, cycle)
        if self.mixture is None:
            return corrected
        return Ensemble(corrected, Mixture(MixtureConfig(**self.mixture)))
