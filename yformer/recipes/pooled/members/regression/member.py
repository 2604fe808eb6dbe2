"""The regression as a member of the pool."""

from .....data.timeline import Cycle
from .....linear.modules import Blend, Linear
from .....training.loop import Outcome
from .....training.stages import checking
from ....design import Design
from ...config import PoolConfig
from ...history import History
from ..protocol import Fit, Forecast, Member, Task, further, is_worth_more_training
from . import blend
from .corrected import Corrected

_FURTHER = 0.25  # steps on all rows, for each that led to the best weights
_LEAST_GAIN = 0.005  # A correction that lowers the MSE by less is said to add nothing.


class Regression(Member):
    """A blend of ridge regressions, which a model corrects except in the quick recipe."""

    name = "regression"
    prior_of_few = 0.1
    prior_of_many = 0.2
    estimates_mean = True

    def __init__(self, design: Design, config: PoolConfig) -> None:
        super().__init__(design, config)
        self.network = network(design)

    @property
    def linear(self) -> Blend:
        return self.network.linear if isinstance(self.network, Corrected) else self.network

    def title(self, model: str) -> str:
        corrects = isinstance(self.network, Corrected) and self.network.corrects
        return f"regression with {model}" if corrects else "regression"

    def fit(self, task: Task) -> Fit:
        prepared, stages, corrected = task.prepared, task.stages, self.network
        settings, split = prepared.settings, prepared.split
        solved = stages.machine.from_leader(lambda: blend.fit(prepared, self.linear.layout()))
        self.linear.load_state_dict(solved.state_dict())
        outcome = None
        if isinstance(corrected, Corrected):
            outcome = stages.run(
                settings.model,
                corrected,
                training=split.training(corrected.history).but(by_column=True),
                validation=checking(split.validation(corrected.history).but(by_column=True)),
                schedule=task.schedules[self.name],
            )
            stages.say(outcome.summary() + _gain(outcome))

        def finish(share: float) -> None:
            if share:
                again = stages.machine.from_leader(lambda: blend.refitted(solved, prepared))
                self.linear.load_state_dict(again.state_dict())
            if not isinstance(corrected, Corrected) or not is_worth_more_training(share):
                return
            if corrected.share > 0 and outcome and outcome.best_step:
                every = split.with_validation_rows()
                stages.run(
                    f"{settings.model} on all rows",
                    corrected,
                    training=every.training(corrected.history).but(by_column=True),
                    validation=None,
                    schedule=further(task.schedules[self.name], _FURTHER * outcome.best_step),
                )

        return Fit(finish, outcome)

    def forecast(self, history: History) -> Forecast:
        inputs = history.whole.last(self.network.history)
        # It was fitted on whole histories, and a young series has only part of one.
        coverage = inputs.present.cummax(1).values.float().mean(1, keepdim=True) ** 2
        return Forecast(self.network(inputs).future[..., 0], coverage)


def network(design: Design) -> Corrected | Blend:
    """Returns the regression's network, as yet without its numbers."""
    cycle = design.cycle and Cycle(*design.cycle)
    linear = Blend(
        [
            Linear(rows, design.horizon, design.targets, design.known, cycle if profile else None)
            for rows, profile in design.linears
        ]
    )
    if not design.config:
        return linear
    return Corrected(design.new_model(), linear, design.targets, design.patch, design.recent, cycle)


def _gain(outcome: Outcome) -> str:
    if outcome.untrained_mse is None:
        return ""
    if outcome.validation_mse >= (1 - _LEAST_GAIN) * outcome.untrained_mse:
        return "; the correction adds nothing to the linear forecast on this data"
    gain = 1 - outcome.validation_mse / outcome.untrained_mse
    return f", {gain:.1%} below the linear forecast alone"
