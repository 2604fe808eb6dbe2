"""A fitted forecaster, in words."""

import numpy as np

from ..errors import counted, listed, number
from .saved import Fitted


class Text(str):
    """A notebook shows it as it is, without quotes."""

    __repr__ = str.__str__


def describe(fitted: Fitted) -> Text:
    settings, schema = fitted.settings, fitted.schema
    model = "" if settings.recipe == "quick" else f"{settings.model}, "
    series = f", in {len(schema.series):,} series" if settings.id else ""
    steps = counted(settings.horizon, "step")
    lines = [
        f"{model}{settings.recipe} recipe: {steps} of {listed(schema.targets)}{series}",
        f"step: {fitted.timeline}",
        f"history: {counted(fitted.design.history, 'row')}",
        *choices(fitted),
    ]
    if scores := fitted.validation:
        errors = (f"{name.replace('_', ' ')} {x:.4f}" for name, x in scores["mae"].items())
        lines.append(
            f"standardised MAE on the {scores['rows']:,} validation rows: {', '.join(errors)}. "
            "The model was chosen on them, so a backtest is the fairer test"
        )
        if ranked := sorted(scores["predictors"].items(), key=lambda x: -x[1]):
            lines.append("that error when a predictor is shuffled:")
            lines += [f"  {name}: {rise:+.1%}" for name, rise in ranked]
    else:
        lines += [
            f"{role} predictors: {listed(names)}"
            for role in ("known", "past")
            if (names := getattr(settings, role))
        ]
        lines.append("validation scores: none")
    if fitted.notes:
        lines += ["notes:", *(f"  {x}" for x in fitted.notes)]
    return Text("\n".join(lines))


def choices(fitted: Fitted) -> list[str]:
    """Describes the seasons, the shares and the bounds."""
    timeline, schema, network = fitted.timeline, fitted.schema, fitted.network
    seasons = [f"{x} rows{timeline.name_of(x)}" for x in network.seasons() or timeline.seasons]
    lines = [f"seasons: {listed(seasons) or 'none'}"]
    for estimate, shares in network.shares(fitted.settings.model).items():
        parts = (f"{name} {x:.0%}" for name, x in shares.items())
        lines.append(f"shares of the {estimate}: {', '.join(parts)}")
    if schema.occasions:
        lines.append(f"days with an effect of their own: {'; '.join(schema.occasions)}")
    least, most = fitted.settings.bounds
    limits = [f"at least {number(least, 6)}"] if least is not None else []
    if most is not None:
        limits.append(f"at most {number(most, 6)}")
    else:
        for name, caps in zip(schema.targets, schema.capacities.T, strict=True):
            if len(found := caps[np.isfinite(caps)]):
                limits.append(
                    f"{name!r} presses against a capacity of "
                    + listed((number(x, 6) for x in np.unique(found)), 3)
                    + (f" in {len(found):,} series" if len(caps) > 1 else "")
                )
    for index, code in schema.flags:
        limits.append(
            f"zero where {schema.known[index].name!r} is {schema.known[index].decode(code)}"
        )
    if limits:
        lines.append(f"bounds: {'; '.join(limits)}")
    return lines
