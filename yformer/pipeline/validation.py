"""How a network does on the validation rows, before it learns from them."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.prepare import Prepared
from ..data.windows import Batch, Panel
from ..recipes.design import Trained
from ..runtime.machine import Machine
from ..training import scoring
from . import baselines

_VALUES = 60_000  # are forecast in all, which bounds the time
_WINDOWS = (8, 400)  # the fewest and the most that are taken for that
_MOST_PREDICTORS = 30  # with more, each role is judged as a whole


def scores(prepared: Prepared, trained: Trained, machine: Machine) -> dict[str, Any] | None:
    """Scores the fit on the validation rows.

    `mae` has the standardised error of the median and of each baseline. `predictors` has the share
    by which that rises when a predictor's values are shuffled.
    """
    split, design, network = prepared.split, trained.design, trained.network.eval()
    windows = split.validation(design.history, partial=True).but(by_column=design.by_column)
    if not len(windows):
        return None
    groups = _groups(prepared)
    values = windows.horizon * split.panel.targets.shape[1] * (1 + len(groups))
    windows = windows.at_most(int(np.clip(_VALUES // values, *_WINDOWS)))
    truth = windows.truth()

    def median(batch: Batch) -> Tensor:
        if network.gives_quantiles:
            return network.estimates(batch.inputs, [0.5])[:, :, None, 1:]
        forecast: Tensor = network(batch.inputs).future[..., None]
        return forecast

    def error(forecast: Tensor) -> float:
        return float((forecast - truth).abs().nanmean())

    def error_on(panel: Panel) -> float:
        return error(scoring.gathered(median, windows.but(panel=panel), machine, 1)[..., 0])

    own, rows = error_on(split.panel), int((split.cuts - split.starts).max())
    lags = baselines.lags(prepared.timeline, rows)
    errors = {"model": own} | {x: error(baselines.seasonal(windows, n)) for x, n in lags.items()}
    order, rises = torch.from_numpy(np.random.default_rng(0).permutation(len(split.panel.grid))), {}
    for name, (role, columns) in groups.items():
        shuffled = getattr(split.panel, role).clone()
        shuffled[:, columns] = shuffled[order, columns]
        rises[name] = (
            error_on(dataclasses.replace(split.panel, **{role: shuffled})) / (own or 1) - 1
        )
    return {"rows": split.validation_rows, "mae": errors, "predictors": rises}


def _groups(prepared: Prepared) -> dict[str, tuple[str, slice]]:
    """Returns the panel's columns that are shuffled together."""
    schema, groups = prepared.schema, {}
    for role in ("known", "past"):
        predictors = getattr(schema, role)
        if len(predictors) > _MOST_PREDICTORS:
            groups[f"all {role} predictors"] = role, slice(len(predictors))
        else:
            groups |= {x.name: (role, slice(i, i + 1)) for i, x in enumerate(predictors)}
    if schema.region:
        groups[f"holidays of {schema.region}"] = "known", slice(len(schema.known), None)
    return groups
