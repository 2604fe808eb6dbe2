"""The stages of a fit. Each member is trained and judged, and then those that have a share go on
to learn from the validation rows."""

import dataclasses
import math

from ...data.prepare import Prepared
from ...data.split import SHORTEST_HISTORY
from ...data.windows import channels
from ...errors import note
from ...training.loop import Outcome
from ...training.schedule import Schedule
from ...training.stages import Stages
from ..design import Design, Trained
from .choice import choose
from .config import PoolConfig
from .members import MEMBERS
from .members.mixture import plan as mixture_plan
from .members.protocol import Task
from .members.regression import plan as regression_plan
from .pool import Pool

_NO_TRAINING = Outcome(0, 0, math.nan, None)


def build(design: Design) -> Pool:
    assert design.pool
    config = PoolConfig(**design.pool)
    return Pool(config, [MEMBERS[name](design, config) for name in config.members])


def train(prepared: Prepared, stages: Stages) -> Trained:
    design, schedules = _plan(prepared)
    pool = build(design)
    stages.begin(design.history, design, schedules)
    task = Task(prepared, stages, schedules)
    fits = [member.fit(task) for member in pool.each()]
    choose(pool.to(stages.machine.device), design, prepared.split, stages.machine)

    def finish() -> None:
        for fit, share in zip(fits, pool.largest_shares(), strict=True):
            fit.finish(share)

    outcome = next((x.outcome for x in fits if x.outcome), _NO_TRAINING)
    return Trained(design, pool, outcome, finish)


def _plan(prepared: Prepared) -> tuple[Design, dict[str, Schedule]]:
    """Chooses the members and their sizes.

    The quick recipe has no networks. Rows that are too few to hold any out for validation leave
    either recipe with the members that learn nothing.
    """
    settings, split, timeline = prepared.settings, prepared.split, prepared.timeline
    config = PoolConfig.of(settings, split, timeline)
    design = Design(
        model=settings.model,
        config={},
        history=config.history,
        horizon=split.horizon,
        targets=config.targets,
        known=channels(split.panel.known_categories),
        patch=1,
        recent=min(SHORTEST_HISTORY, config.history),
        cycle=timeline.cycle,
    )
    members = {"smoothing", "last_year"} if config.year else {"smoothing"}
    schedules = {}
    if split.validation_rows:
        members |= {"regression", "trees"}
        design = regression_plan.with_linears(design, prepared)
    else:
        sources = "exponential smoothing" + (" and last year's values" if config.year else "")
        note(
            f"too few rows to train on at a horizon of {split.horizon}, so the forecast comes "
            f"from {sources}, and its intervals are rough"
        )
    if split.validation_rows and settings.recipe == "default":
        members.add("mixture")
        design, schedules["regression"] = regression_plan.with_model(design, prepared)
        design, schedules["mixture"] = mixture_plan.with_mixture(design, prepared)
    config = dataclasses.replace(config, members=tuple(x for x in MEMBERS if x in members))
    return dataclasses.replace(design, pool=dataclasses.asdict(config)), schedules
