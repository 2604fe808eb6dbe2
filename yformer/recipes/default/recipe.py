"""A corrected linear forecast and a mixture. Each is trained and judged, and then both go on to
learn from the validation rows."""

import dataclasses
import math

from ...data.prepare import Prepared
from ...data.timeline import Cycle
from ...linear.modules import Blend, Linear
from ...training.loop import Outcome
from ...training.network import Network
from ...training.schedule import Schedule
from ...training.stages import Stages, calibrating, checking
from ..design import Design, Trained
from . import blend, corrected_setup, mixture_setup
from .corrected import Corrected
from .ensemble import Ensemble
from .mixture import Mixture, MixtureConfig

_FURTHER = {"model": 0.25, "mixture": 0.5}  # steps on all rows, for each that led to the best
_SLOWER = 0.5  # the learning rate there
_LEAST_GAIN = 0.005  # a correction that lowers the MSE by less is said to add nothing


def build(design: Design) -> Network:
    """Format version 1 has no mixture."""
    model, cycle = design.new_model(), design.cycle and Cycle(*design.cycle)
    sizes = (design.horizon, design.targets, design.known)
    linear = Blend([Linear(n, *sizes, cycle if cyclic else None) for n, cyclic in design.members])
    corrected = Corrected(model, linear, design.targets, design.patch, design.recent, cycle)
    if design.mixture is None:
        return corrected
    return Ensemble(corrected, Mixture(MixtureConfig(**design.mixture)))


def train(prepared: Prepared, stages: Stages) -> Trained:
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    machine = stages.machine
    linear = corrected_setup.fit_linear_part(settings, split, timeline, machine)
    design, schedule = corrected_setup.choose(settings, split, timeline, linear)
    config = mixture_setup.config(settings, split, timeline, design.history)
    design = dataclasses.replace(design, history=config.history, mixture=dataclasses.asdict(config))
    network = build(design)
    assert isinstance(network, Ensemble)
    corrected, mixture = network.corrected, network.mixture
    corrected.linear.load_state_dict(linear.state_dict())
    mixture.never_negative.copy_(mixture.never_negative.new_tensor(prepared.schema.never_negative))
    schedules = {"model": schedule, "mixture": mixture_setup.schedule(settings, split)}
    stages.begin(design.history, design, schedules)

    validation = split.validation(corrected.history).but(by_column=True)
    training = split.training(corrected.history).but(by_column=True)
    outcome = stages.run(settings.model, corrected, training, checking(validation), schedule)
    stages.say(outcome.summary() + _gain(outcome))
    validation = split.validation(config.history, partial=True).but(by_column=True)
    training = mixture_setup.training(split, config, schedules["mixture"])
    mixed = stages.run("mixture", mixture, training, checking(validation), schedules["mixture"])
    network.to(machine.device).choose(calibrating(validation), machine, split.validation_rows)
    stages.say(_summary(network))

    def finish() -> None:
        every = split.with_validation_rows()
        state = machine.from_leader(lambda: blend.refitted(linear, every).state_dict())
        corrected.linear.load_state_dict(state)
        if outcome.best_step and corrected.share > 0:
            later = _further(schedule, _FURTHER["model"] * outcome.best_step)
            training = every.training(corrected.history).but(by_column=True)
            stages.run(f"{settings.model} on all rows", corrected, training, None, later)
        if mixed.best_step:
            later = _further(schedules["mixture"], _FURTHER["mixture"] * mixed.best_step)
            training = mixture_setup.training(every, config, later)
            stages.run("mixture on all rows", mixture, training, None, later)

    return Trained(design, network, outcome, finish)


def _further(schedule: Schedule, steps: float) -> Schedule:
    rate, seed = _SLOWER * schedule.learning_rate, schedule.seed + 1
    return dataclasses.replace(schedule, max_steps=math.ceil(steps), learning_rate=rate, seed=seed)


def _gain(outcome: Outcome) -> str:
    if outcome.untrained_mse is None:
        return ""
    if outcome.validation_mse >= (1 - _LEAST_GAIN) * outcome.untrained_mse:
        return "; the correction adds nothing to the linear forecast on this data"
    gain = 1 - outcome.validation_mse / outcome.untrained_mse
    return f", {gain:.1%} below the linear forecast alone"


def _summary(network: Ensemble) -> str:
    mean, median = (1 - float(x) for x in (network.mean_share, network.median_share))
    return (
        f"the mixture of simple forecasts makes {mean:.0%} of the forecast, and {median:.0%} of "
        "its median"
    )
