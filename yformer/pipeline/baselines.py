"""Forecasts that a network must beat to be worth its training. All are standardised."""

import numpy as np
import torch
from torch import Tensor

from ..data.split import SHORTEST_HISTORY, Split, validation_starts, valued_spans
from ..data.timeline import Timeline
from ..data.windows import Windows
from ..linear import ridge
from ..linear.modules import Linear
from ..linear.ridge import candidate_histories
from ..runtime.machine import Machine
from ..training import scoring

_DAYS = 366  # Last year is a baseline up to daily rows.


def lags(timeline: Timeline, rows: int) -> dict[str, int]:
    """Returns the season of each baseline that repeats earlier rows, if `rows` rows span it."""
    year = timeline.year * (timeline.year <= rows)
    season = timeline.season if 1 < timeline.season <= rows else year
    found = {"last_value": 1, "seasonal": season, "last_year": year * (season < year <= _DAYS)}
    return {name: lag for name, lag in found.items() if lag}


def seasonal(windows: Windows, season: int) -> Tensor:
    """Returns the last season repeated, and the last value where a series is younger than that."""
    steps, parts = torch.arange(windows.horizon) % season, []
    for batch in windows.but(history=season).targets():
        begun, values = (~batch.past.isnan()).cummax(1).values, batch.inputs.past
        parts.append(values.where(begun, values[:, -1:])[:, steps])
    return torch.cat(parts)


def linear(fit: Linear, windows: Windows) -> Tensor:
    bare = windows.but(
        panel=windows.panel.without_predictors(), history=len(fit.weight), by_column=True
    )
    return scoring.forecasts(fit, bare, Machine(torch.device("cpu")))


def ridge_before(test: Windows, season: int) -> Linear | None:
    """Fits the ridge on the rows before each recording's first test window, if there are enough."""
    panel, horizon = test.panel.without_predictors(), test.horizon
    starts, stops = valued_spans(panel.grid, (~panel.targets.isnan().all(1)).numpy())
    origins = test.origins.numpy()
    tested, first = np.unique(panel.grid.recording(origins), return_index=True)
    stops[tested] = origins[first]
    cuts = validation_starts(starts, stops, horizon, None)
    split = Split(panel, horizon, starts, cuts, stops)
    if not split.allows(SHORTEST_HISTORY):
        return None
    reach = int((stops - starts)[tested].min())
    return ridge.fit(
        split, sorted({min(x, reach) for x in candidate_histories(split, season)})
    ).linear
