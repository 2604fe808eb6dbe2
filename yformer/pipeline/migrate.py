"""Brings what earlier releases stored to today's format, one version at a time.

A step rewrites a file's tensors and facts in place. It gives each new field the value with which
the model forecasts as it did, so no other code knows of older formats.
"""

import dataclasses
import json
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.calendar_effects import CalendarEffects
from ..data.table import as_names
from ..recipes.pooled.quantiles import LEVELS

Tensors = dict[str, Tensor]
Facts = dict[str, Any]

_MEMBERS_OF_3 = ("regression", "mixture", "smoothing", "last_year", "trees")


def to_current(tensors: Tensors, facts: Facts, version: int) -> None:
    for step in (_from_1, _from_2, _from_3)[version - 1 :]:
        step(tensors, facts)


def _from_1(tensors: Tensors, facts: Facts) -> None:
    facts["settings"]["id"] = as_names(facts["settings"]["id"] or None)  # It was one name, or null.


def _from_2(tensors: Tensors, facts: Facts) -> None:
    """Migrates version 2 to version 3.

    Version 2 looked for no spikes or bounds, and its windows ran straight through a change of the
    clock. Its network was the regression, alone or blended with the mixture.
    """
    shape = tensors["scaling/mean"].shape
    tensors["scaling/largest_steps"] = torch.full(shape, torch.inf, dtype=torch.float64)
    tensors["scaling/capacities"] = torch.full(shape, torch.inf, dtype=torch.float64)
    tensors["scaling/shut"] = torch.zeros(*shape, 0, dtype=torch.bool)
    facts["columns"] |= {"flags": [], "region": "", "holidays": []}
    facts["frequency"]["keeps_time_of_day"] = False
    facts |= {"validation": None, "notes": []}
    design = facts["config"]
    if not design.get("patch"):  # the paper recipe
        return

    targets, horizon = design["targets"], design["horizon"]
    if design.get("mixture"):
        _rename(tensors, "network/corrected.", "network/regression.")
    else:
        _rename(tensors, "network/", "network/regression.")
        tensors["network/by_step"] = torch.ones(targets, horizon)
        tensors["network/by_level"] = torch.ones(len(LEVELS))
    for estimate in ("median", "mean"):
        share = float(tensors.pop(f"network/{estimate}_share", 1.0))
        tensors[f"network/{estimate}_shares"] = torch.tensor([share, 1 - share, 0, 0, 0])
    tensors["network/peaks"] = torch.zeros(())
    design["untrained"] = {
        "history": design["history"],
        "horizon": horizon,
        "targets": targets,
        "seasons": [],
        "year": 0,
        "dates": [],
        "realigns": False,
    }


def _from_3(tensors: Tensors, facts: Facts) -> None:
    """Migrates version 3 to version 4.

    Version 3 knew no calendar effects, and kept shares for all five members of a pool.
    """
    tensors["scaling/effects"] = torch.from_numpy(CalendarEffects.none().table)
    tensors["scaling/spikes"] = torch.zeros(0, 5, dtype=torch.float64)
    tensors["scaling/means_zero"] = tensors.pop("scaling/shut")
    facts["columns"]["occasions"] = []
    design = facts["config"]
    design["linears"] = design.pop("members", [])
    if design["model"] == "informer" and design["config"]:
        design["config"].setdefault("decoder", "informer")
    if not (pool := design.pop("untrained", None)):
        return

    _rename(tensors, "network/regression.", "network/members.regression.network.")
    _rename(tensors, "network/mixture.", "network/members.mixture.network.")
    _rename(tensors, "network/never_negative", "network/members.smoothing.never_negative")
    _rename(tensors, "network/trees.", "network/members.trees.")
    members = [
        x
        for x in _MEMBERS_OF_3
        if any(name.startswith(f"network/members.{x}.") for name in tensors)
        or (x == "last_year" and pool["year"])
    ]
    for name in ("network/median_shares", "network/mean_shares"):
        tensors[name] = tensors[name][[_MEMBERS_OF_3.index(x) for x in members]]
    step = facts["frequency"]["step"] if facts["frequency"]["unit"] == "time" else np.inf
    pool["day"] = max(round(86_400e6 / step), 1)
    pool["weighs_odd_rows"] = pool.pop("realigns")
    design["pool"] = pool | {"members": members, "by_factors": False, "plain_spread": 0.0}


def _rename(tensors: Tensors, old: str, new: str) -> None:
    for name in [x for x in tensors if x.startswith(old)]:
        tensors[new + name.removeprefix(old)] = tensors.pop(name)


class PickledNetwork(nn.Module):
    """Takes the place of a network's class in an old pickle, and holds its tensors."""


class PickledTrees(nn.Module):
    def get_extra_state(self) -> Tensor:
        booster = vars(self)["_booster"]
        text = booster.model_to_string() if booster else ""
        return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


def pickled_forecaster(state: Facts) -> Facts:
    """Returns today's state of a forecaster that 0.1.0 to 0.3.0 pickled object by object."""
    contents = state["_fitted"] and _contents(state["_fitted"])
    return (
        {"_doubts": {}}
        | state
        | {
            "version": 3 if contents and "scaling/largest_steps" in contents[0] else 2,
            "_settings": _settings(state["_settings"]),
            "_fitted": contents,
        }
    )


def _settings(settings: Any) -> Facts:
    facts: dict[str, Facts] = {"settings": _plain(settings)}
    _from_1({}, facts)
    return facts["settings"]


def _contents(fitted: Any) -> tuple[Tensors, Facts]:
    """Returns what the release that pickled a fit would have saved of it."""
    fields = vars(fitted)
    columns = dict(vars(fitted.schema))
    arrays = {f"scaling/{x}": y for x, y in columns.items() if isinstance(y, np.ndarray)}
    if fitted.intervals:
        arrays |= {f"intervals/{x}": y for x, y in vars(fitted.intervals).items()}
    tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
    tensors |= {f"network/{name}": x.cpu() for name, x in fitted.network.state_dict().items()}
    facts = {
        "settings": _settings(fitted.settings),
        "config": fitted.design,
        "columns": {x: y for x, y in columns.items() if not isinstance(y, np.ndarray | None)},
        "frequency": fitted.timeline,
        "training": fitted.outcome,
        "seen_until": fitted.seen_until,
        "validation": fields.get("validation"),
        "notes": fields.get("notes", ()),
    }
    return tensors, _plain(facts)


def _plain(value: Any) -> Any:
    """Returns the value as JSON would give it back, with records as dictionaries."""

    def fields(x: Any) -> Any:
        return (
            vars(x) if dataclasses.is_dataclass(x) or isinstance(x, SimpleNamespace) else x.item()
        )

    return json.loads(json.dumps(value, default=fields))
