"""The mixture as a member of the pool."""

import torch

from .....training.stages import checking
from ....design import Design
from ...config import PoolConfig
from ...history import History
from ...quantiles import MEDIAN
from ..protocol import Fit, Forecast, Member, Spread, Task, further, is_worth_more_training
from . import plan
from .network import MixtureConfig, MixtureNetwork

_FURTHER = 0.5  # steps on all rows, for each that led to the best weights
_KNEE = 0.3  # see Spread


class Mixture(Member):
    name = "mixture"
    prior_of_few = 0.15
    prior_of_many = 0.35
    always_asked = True

    def __init__(self, design: Design, config: PoolConfig) -> None:
        super().__init__(design, config)
        assert design.mixture
        self.network = MixtureNetwork(MixtureConfig(**design.mixture))

    def fit(self, task: Task) -> Fit:
        split, schedule, network = task.prepared.split, task.schedules[self.name], self.network
        network.never_negative.copy_(torch.tensor(task.prepared.schema.never_negative))
        validation = split.validation(network.config.history, partial=True).but(by_column=True)
        outcome = task.stages.run(
            "mixture",
            network,
            training=plan.training(split, network.config, schedule),
            validation=checking(validation),
            schedule=schedule,
        )

        def finish(share: float) -> None:
            if is_worth_more_training(share) and outcome.best_step:
                later = further(schedule, _FURTHER * outcome.best_step)
                task.stages.run(
                    "mixture on all rows",
                    network,
                    training=plan.training(split.with_validation_rows(), network.config, later),
                    validation=None,
                    schedule=later,
                )

        return Fit(finish)

    def forecast(self, history: History) -> Forecast:
        output = self.network(history.whole.last(self.network.config.history))
        median = output.floored[..., MEDIAN]
        spread = Spread(output.quantiles - median[..., None], output.floor, output.unit, _KNEE)
        return Forecast(median, spread=spread)
