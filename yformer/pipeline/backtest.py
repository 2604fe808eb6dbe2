"""Forecasts of rows that a forecaster never saw, scored beside simple baselines."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.grid import Grid, split_series
from ..data.prepare import prepare
from ..data.schema import Roles
from ..data.split import rows_needed, windows_between
from ..data.table import TIME, id_columns
from ..data.windows import Windows
from ..errors import InputError, note
from ..runtime.machine import Machine
from ..settings import Asked, Settings
from . import baselines, metrics
from .estimates import Estimates
from .fit import fit
from .saved import Fitted

_TEST_SHARE = 0.2
_MOST_ROWS = 5_000_000  # of the list; past it, windows are thinned


def backtest(
    fitted: Fitted | None,
    table: pd.DataFrame,
    settings: Settings,
    asked: Asked,
    machine: Machine,
    verbose: bool,
) -> pd.DataFrame:
    """If nothing is fitted, or it has seen all the rows, a new fit leaves out the last fifth."""
    if fitted is None or not len(windows := _unseen_windows(fitted, table)):
        if fitted is not None:
            note(
                "the table has no whole horizon after the rows that the model was fitted on, "
                "so this scores a new model of the same settings, fitted on its first 80%"
            )
        fitted = fit(prepare(earlier_rows(table, settings), settings), machine, verbose)
        if not len(windows := _unseen_windows(fitted, table)):
            raise InputError("the last fifth of the table has no whole window with values to score")
    return _listing(fitted, table, windows, asked, machine)


def earlier_rows(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The rows to fit on, so that the last fifth of the time is left for the test."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    valued = table[table[list(roles.targets)].notna().any(axis=1)]
    horizon, longest = (
        settings.horizon,
        max(len(x.times) for x in split_series(valued, settings.id)),
    )
    if longest < (needed := rows_needed(horizon, settings.history) + horizon):
        raise InputError(
            f"there are {longest:,} rows, and a backtest at a horizon of {horizon} needs {needed:,}"
        )
    times = valued[TIME].sort_values()
    distinct = pd.Index(times.unique())
    held = len(distinct) - distinct.searchsorted(times.iloc[int(len(times) * (1 - _TEST_SHARE))])
    held = max(min(int(held), longest - needed + horizon), horizon)
    return table[table[TIME] < distinct[-held]].reset_index(drop=True)


def _unseen_windows(fitted: Fitted, table: pd.DataFrame) -> Windows:
    """The windows whose every forecast step is later than all that the fit saw of its series."""
    id, timeline, design = fitted.settings.id, fitted.timeline, fitted.design
    table = fitted.schema.select(table, id)
    grid = Grid.of(split_series(table, id), timeline)
    seen = dict(zip(fitted.schema.series, fitted.seen_until, strict=True))
    first = grid.edges[:-1].copy()
    for i, name in enumerate(grid.names):
        if name in seen:
            first[i] += _count_until(grid.times[grid.edges[i] : grid.edges[i + 1]], seen[name])
    panel = fitted.schema.panel(table, grid, timeline, design.needed)
    sizes, fewest = (design.history, design.horizon), (design.needed, design.horizon)
    return windows_between(panel, first, grid.edges[1:], *sizes, fewest)


def _count_until(times: pd.Index, last: str) -> int:
    if not isinstance(times, pd.DatetimeIndex):
        return int((times <= float(last)).sum())
    moment = pd.Timestamp(last)
    if (times.tz is None) != (moment.tz is None):
        times, moment = times.tz_localize(None), moment.tz_localize(None)
    return int((times <= moment).sum())


def _listing(
    fitted: Fitted, table: pd.DataFrame, windows: Windows, asked: Asked, machine: Machine
) -> pd.DataFrame:
    """A row for each window, target and step that has a true value. The summary is in `attrs`."""
    targets, grid, horizon = fitted.schema.targets, windows.panel.grid, windows.horizon
    season = fitted.timeline.season
    ridge = baselines.ridge_before(windows, season)
    if len(windows) > (most := max(_MOST_ROWS // (horizon * len(targets)), 1)):
        note(f"scored {most:,} of the {len(windows):,} windows, spread evenly")
        windows = windows.at_most(most)
    origins = windows.origins.numpy()
    places = origins[:, None] + np.arange(horizon)
    known = ~windows.truth().isnan().numpy()
    table = fitted.schema.select(table, fitted.settings.id)
    values = table[list(targets)].to_numpy()
    actual = np.where(known, values[grid.source[places]], np.nan)
    scored = asked.quantiles or metrics.DECILES
    estimates = Estimates(fitted, windows, [*asked.columns.values(), *scored, 0.5], machine)
    columns = {"actual": actual, "forecast": estimates.mean()}
    columns |= {name: estimates.quantile(x) for name, x in asked.columns.items()}
    (mean, deviation), changes = windows.scaling(), metrics.seasonal_changes(windows, season)

    def simple() -> Iterator[tuple[str, np.ndarray]]:
        yield "last_value", baselines.seasonal(windows, 1).numpy() * deviation + mean
        if 1 < season <= fitted.design.needed:
            yield "seasonal", baselines.seasonal(windows, season).numpy() * deviation + mean
        if ridge is not None:
            yield "ridge", baselines.linear(ridge, windows).numpy() * deviation + mean

    def scores(forecast: np.ndarray, quantile: Callable[[float], np.ndarray]) -> dict[str, Any]:
        return metrics.scores(forecast - actual, deviation, targets) | {
            "mase": metrics.mase(quantile(0.5) - actual, changes),
            "wql": metrics.wql(quantile, scored, actual),
        }

    def point_scores(forecast: np.ndarray) -> dict[str, Any]:
        return scores(forecast, lambda _: forecast)

    inside = (columns["lower"] <= actual) & (actual <= columns["upper"])
    summary = {
        "windows": len(windows),
        "first": str(grid.times[origins].min()),
        "last": str(grid.times[origins + horizon - 1].max()),
        "level": asked.level,
        "quantiles": list(scored),
        "season": season,
        "coverage": float(inside.sum() / known.sum()),
        "coverage_by_step": metrics.means(inside, known, (0, 2)),
        **scores(columns["forecast"], estimates.quantile),
        "baselines": {name: point_scores(forecast) for name, forecast in simple()},
    }
    window, target, step = np.nonzero(known.transpose(0, 2, 1))
    first_rows = grid.source[grid.edges[grid.recording(origins)]]
    listing = pd.DataFrame(
        {
            **id_columns(table, fitted.settings.id, first_rows[window]),
            "origin": grid.times[origins[window] - 1],
            "time": grid.times[places[window, step]],
            "step": step + 1,
            "target": pd.Index(targets).take(target),
            **{name: x[window, step, target] for name, x in columns.items()},
        },
        copy=False,
    )
    listing.attrs["summary"] = summary
    return listing
