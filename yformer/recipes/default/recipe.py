"""The stages of a fit. Each member is trained and judged, and then those that have a share go on
to learn from the validation rows."""

import dataclasses
import math

import torch

from ...data.prepare import Prepared
from ...data.split import SHORTEST_HISTORY
from ...data.timeline import Cycle
from ...data.windows import Windows, channels
from ...errors import note
from ...linear.modules import Blend, Linear
from ...training.loop import Outcome
from ...training.network import Network
from ...training.schedule import Schedule
from ...training.stages import Stages, calibrating, checking
from ..design import Design, Trained
from . import blend, corrected_setup, mixture_setup, untrained_setup
from .choosing import choose
from .corrected import Corrected
from .ensemble import Ensemble
from .mixture import Mixture, MixtureConfig
from .pool import MIXTURE, REGRESSION, TREES, Pool
from .trees import Rows
from .untrained import UntrainedConfig

_FURTHER = {"model": 0.25, "mixture": 0.5}  # steps on all rows, for each that led to the best
_SLOWER = 0.5  # the learning rate there
_WORTH_MORE = 0.1  # a member with less of a share learns no more
_LEAST_GAIN = 0.005  # a correction that lowers the MSE by less is said to add nothing
_NO_TRAINING = Outcome(0, 0, math.nan, None)


def build(design: Design) -> Network:
    """Format version 1 has a corrected regression alone, and version 2 an ensemble."""
    cycle, sizes = design.cycle and Cycle(*design.cycle), (design.horizon, design.targets)
    linears = [Linear(n, *sizes, design.known, cycle if x else None) for n, x in design.members]
    regression: Corrected | Blend | None = Blend(linears) if linears else None
    if design.config:
        assert isinstance(regression, Blend)
        reading = design.targets, design.patch, design.recent, cycle
        regression = Corrected(design.new_model(), regression, *reading)
    mixture = Mixture(MixtureConfig(**design.mixture)) if design.mixture else None
    if design.untrained:
        return Pool(UntrainedConfig(**design.untrained), regression, mixture)
    assert isinstance(regression, Corrected)
    return Ensemble(regression, mixture) if mixture else regression


def train(prepared: Prepared, stages: Stages) -> Trained:
    fit = _Fit(prepared, stages)
    if fit.schedules:
        fit.train_networks()
    fit.choose()
    return Trained(fit.design, fit.pool, fit.outcomes["model"], fit.finish)


class _Fit:
    """The quick recipe has no networks. Rows that are too few to hold any out for validation leave
    either recipe with the members that learn nothing."""

    def __init__(self, prepared: Prepared, stages: Stages) -> None:
        settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
        self.settings, self.split, self.stages = settings, split, stages
        self.learns, self.schedules = split.validation_rows > 0, dict[str, Schedule]()
        self.outcomes = dict.fromkeys(("model", "mixture"), _NO_TRAINING)
        untrained = untrained_setup.config(settings, split, timeline)
        sizes = split.horizon, untrained.targets, channels(split.panel.known_categories)
        fewest = min(SHORTEST_HISTORY, untrained.history)
        design = Design(settings.model, {}, untrained.history, *sizes, 1, fewest, timeline.cycle)
        if self.learns:
            self.linear = corrected_setup.fit_linear_part(settings, split, timeline, stages.machine)
            design = dataclasses.replace(design, members=self.linear.layout())
        else:
            note(
                f"too few rows to train on at a horizon of {split.horizon}, so the forecast comes "
                "from exponential smoothing"
                + " and last year's values" * bool(untrained.year)
                + ", and its intervals are rough"
            )
        history = max(untrained.history, design.needed)
        if self.learns and settings.recipe == "default":
            design, schedule = corrected_setup.choose(settings, split, timeline, self.linear)
            config = mixture_setup.config(settings, split, timeline, design.history)
            design = dataclasses.replace(design, mixture=dataclasses.asdict(config))
            self.schedules = {"model": schedule, "mixture": mixture_setup.schedule(settings, split)}
            history = max(history, config.history)
        self.design = dataclasses.replace(design, history=history, untrained=vars(untrained))
        pool = build(self.design)
        assert isinstance(pool, Pool)
        self.pool = pool
        if self.learns:
            pool.parts()["linear_part"].load_state_dict(self.linear.state_dict())
        pool.never_negative.copy_(torch.tensor(prepared.schema.never_negative))
        if pool.mixture:
            pool.mixture.never_negative.copy_(pool.never_negative)
        stages.begin(history, self.design, self.schedules)

    def train_networks(self) -> None:
        corrected, mixture, split = self.pool.regression, self.pool.mixture, self.split
        assert isinstance(corrected, Corrected)
        assert mixture
        validation = checking(split.validation(corrected.history).but(by_column=True))
        training = split.training(corrected.history).but(by_column=True)
        self.outcomes["model"] = outcome = self.stages.run(
            self.settings.model, corrected, training, validation, self.schedules["model"]
        )
        self.stages.say(outcome.summary() + _gain(outcome))
        schedule = self.schedules["mixture"]
        validation = checking(self._validation(mixture.config.history))
        training = mixture_setup.training(split, mixture.config, schedule)
        self.outcomes["mixture"] = self.stages.run(
            "mixture", mixture, training, validation, schedule
        )

    def choose(self) -> None:
        split, history, machine = self.split, self.design.history, self.stages.machine
        pool, rows, training = self.pool.to(machine.device), split.validation_rows, None
        if self.learns:
            self._grow_trees(on_all_rows=False)
            windows = self._validation(history)
            training = split.ragged_training(history, self.design.needed).but(by_column=True)
        else:
            windows = split.ragged_training(history, SHORTEST_HISTORY).but(by_column=True)
            rows = int((split.stops - split.starts).sum())
        choose(pool, calibrating(windows), training, machine, rows, split.values)

    def finish(self) -> None:
        if not self.learns:
            return
        pool, stages, every = self.pool, self.stages, self.split.with_validation_rows()
        if pool.uses(REGRESSION):
            refitted = stages.machine.from_leader(
                lambda: blend.refitted(self.linear, self.split, self.settings.recipe)
            )
            pool.parts()["linear_part"].load_state_dict(refitted.state_dict())
        corrected, mixture = pool.regression, pool.mixture
        corrects = isinstance(corrected, Corrected) and corrected.share > 0
        if corrects and (later := self._further("model", REGRESSION)):
            assert isinstance(corrected, Corrected)
            training = every.training(corrected.history).but(by_column=True)
            stages.run(f"{self.settings.model} on all rows", corrected, training, None, later)
        if mixture and (later := self._further("mixture", MIXTURE)):
            training = mixture_setup.training(every, mixture.config, later)
            stages.run("mixture on all rows", mixture, training, None, later)
        if not pool.uses(TREES):
            pool.trees.set_extra_state(torch.zeros(0))
        elif self._share(TREES) >= _WORTH_MORE:
            self._grow_trees(on_all_rows=True)

    def _validation(self, history: int) -> Windows:
        return self.split.validation(history, partial=True).but(by_column=True)

    def _share(self, member: int) -> float:
        return float(max(self.pool.median_shares[member], self.pool.mean_shares[member]))

    def _further(self, name: str, member: int) -> Schedule | None:
        schedule, steps = self.schedules[name], _FURTHER[name] * self.outcomes[name].best_step
        if not steps or self._share(member) < _WORTH_MORE:
            return None
        rate, seed = _SLOWER * schedule.learning_rate, schedule.seed + 1
        return dataclasses.replace(
            schedule, max_steps=math.ceil(steps), learning_rate=rate, seed=seed, trial=None
        )

    def _grow_trees(self, on_all_rows: bool) -> None:
        def grown() -> torch.Tensor:
            if not on_all_rows:
                self.rows = untrained_setup.rows_for_trees(self.settings, self.split, pool.config)
            if self.rows:
                every = Rows(*map(torch.cat, zip(*self.rows, strict=True)))
                training, validation = (every, None) if on_all_rows else self.rows
                pool.trees.fit(training, validation, self.settings.seed)
            return pool.trees.get_extra_state()

        pool = self.pool
        if not self.stages.interrupted:
            pool.trees.set_extra_state(self.stages.machine.from_leader(grown))


def _gain(outcome: Outcome) -> str:
    if outcome.untrained_mse is None:
        return ""
    if outcome.validation_mse >= (1 - _LEAST_GAIN) * outcome.untrained_mse:
        return "; the correction adds nothing to the linear forecast on this data"
    gain = 1 - outcome.validation_mse / outcome.untrained_mse
    return f", {gain:.1%} below the linear forecast alone"
