"""A corrected linear forecast and a mixture. Each is trained and judged, and then both go on to
learn from the validation rows."""

import dataclasses
import math

from ...linear import blend
from ...networks.ensemble import Ensemble
from ...training.schedule import Schedule
from ..prepare import Prepared
from ..stages import Stages, Trained, calibrating, checking
from . import correction, mixing

_FURTHER = {"model": 0.25, "mixture": 0.5}  # steps on all rows, for each that led to the best
_SLOWER = 0.5  # the learning rate there


def train(prepared: Prepared, stages: Stages) -> Trained:
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    machine = stages.machine
    linear = correction.fit_linear_part(settings, split, timeline, machine)
    design, schedule = correction.plan(settings, split, timeline, linear)
    config = mixing.config(settings, split, timeline, design.history)
    design = dataclasses.replace(design, history=config.history, mixture=dataclasses.asdict(config))
    network = design.build()
    assert isinstance(network, Ensemble)
    corrected, mixture = network.corrected, network.mixture
    corrected.linear.load_state_dict(linear.state_dict())
    mixture.never_negative.copy_(mixture.never_negative.new_tensor(prepared.schema.never_negative))
    schedules = {"model": schedule, "mixture": mixing.schedule(settings, split)}
    stages.begin(design, schedules)

    validation = split.validation(corrected.history).but(by_column=True)
    training = split.training(corrected.history).but(by_column=True)
    outcome = stages.run(settings.model, corrected, training, checking(validation), schedule)
    stages.say(outcome.summary())
    validation = split.validation(config.history, partial=True).but(by_column=True)
    training = mixing.training(split, config, schedules["mixture"])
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
            training = mixing.training(every, config, later)
            stages.run("mixture on all rows", mixture, training, None, later)

    return Trained(design, network, outcome, finish)


def _further(schedule: Schedule, steps: float) -> Schedule:
    rate, seed = _SLOWER * schedule.learning_rate, schedule.seed + 1
    return dataclasses.replace(schedule, max_steps=math.ceil(steps), learning_rate=rate, seed=seed)


def _summary(network: Ensemble) -> str:
    mean, median = (1 - float(x) for x in (network.mean_share, network.median_share))
    return (
        f"the mixture of simple forecasts makes {mean:.0%} of the forecast, and {median:.0%} of "
        "its median"
    )
