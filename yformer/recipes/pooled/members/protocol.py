"""What a pool asks of a member: to fit, to forecast, and to keep its state as a module does."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from ....data.prepare import Prepared
from ....training.loop import Outcome
from ....training.schedule import Schedule
from ....training.stages import Stages
from ...design import Design
from ..config import PoolConfig
from ..history import History

_WORTH_MORE = 0.1  # A member with a smaller share does not train on the validation rows.
_SLOWER = 0.5  # The learning rate on those rows, over the first one.


class Spread(NamedTuple):
    """A distribution about a member's median, in standardised values."""

    offsets: Tensor  # [B, horizon, LEVELS]: of the quantiles from the median
    floor: Tensor  # [B, 1, 1]: minus infinity where there is none
    unit: Tensor  # [B, 1, 1]: the size of the errors to expect
    # Below this share of its median, a positive series falls by factors. Symmetric offsets need
    # that from the median on, and those that have learned the skew only near the floor.
    knee: float = 1.0

    def towards(self, other: "Spread", share: float) -> "Spread":
        """Returns this spread with a share of the other's shape.

        An upper quantile that lies on the floor with the median, as a slow seller's may, stays put.
        """
        same_side = self.offsets * other.offsets > 0
        offsets = self.offsets.lerp(other.offsets, share * same_side.to(self.offsets.dtype))
        return self._replace(offsets=offsets, knee=self.knee + share * (other.knee - self.knee))


class Peaks(NamedTuple):
    """The steps at which a member is sure enough to overrule the blend."""

    belief: Tensor  # [B, horizon], from 0 to 1
    noise: Tensor  # [B, 1]: a smaller difference from the blend is chance


class Forecast(NamedTuple):
    """A member's forecast, in standardised values."""

    values: Tensor  # [B, horizon]
    # From 0 to 1: how far the history has the rows that it needs. The lead member fills the rest.
    coverage: Tensor | float = 1.0
    spread: Spread | None = None
    peaks: Peaks | None = None
    extra_offsets: Tensor | float = 0.0  # [B, 1, LEVELS]: is added to the calibrated quantiles


@dataclass(frozen=True)
class Task:
    """What a member is fitted on."""

    prepared: Prepared
    stages: Stages
    schedules: dict[str, Schedule]  # by the names of the members that train a network


class Fit(NamedTuple):
    """The result of fitting a member on the training rows."""

    # Is given the member's share, and lets it learn from the validation rows too.
    finish: Callable[[float], None] = lambda share: None
    outcome: Outcome | None = None  # of training the recipe's model, if this member has it


class Member(nn.Module, abc.ABC):
    name: ClassVar[str]
    # The shares that a pool leans to, where it has few values to learn from and where many.
    prior_of_few: ClassVar[float]
    prior_of_many: ClassVar[float]
    estimates_mean: ClassVar[bool] = False  # The others estimate the median.
    learns: ClassVar[bool] = True  # One that does may be misled by its validation rows.
    always_asked: ClassVar[bool] = False  # It gives more than values, which count without a share.

    def __init__(self, design: Design, config: PoolConfig) -> None:
        super().__init__()

    @property
    def ready(self) -> bool:
        """Tells whether it can forecast. Fitting may find too few rows for that."""
        return True

    def title(self, model: str) -> str:
        """Returns what a summary calls it."""
        return self.name.replace("_", " ")

    def fit(self, task: Task) -> Fit:
        """Learns from the training rows, and may choose on the validation rows."""
        return Fit()

    @abc.abstractmethod
    def forecast(self, history: History) -> Forecast: ...


def is_worth_more_training(share: float) -> bool:
    return share >= _WORTH_MORE


def further(schedule: Schedule, steps: float) -> Schedule:
    """Returns the schedule of `steps` more steps, on all rows."""
    return dataclasses.replace(
        schedule,
        max_steps=math.ceil(steps),
        learning_rate=_SLOWER * schedule.learning_rate,
        seed=schedule.seed + 1,
        trial=None,
    )
