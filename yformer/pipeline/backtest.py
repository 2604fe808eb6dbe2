"""Forecasts of rows that a model never saw, scored beside simple baselines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.grid import Grid, split_series
from ..data.schema import Roles
from ..data.split import rows_needed, windows_between
from ..data.table import TIME, id_columns
from ..data.windows import Windows
from ..errors import InputError, note
from ..runtime.machine import Machine
from ..settings import Settings
from . import baselines
from .fit import fit
from .predict import forecast_windows
from .prepare import prepare
from .saved import Fitted

_TEST_SHARE = 0.2
_MOST_ROWS = 5_000_000  # of the list; past it, windows are thinned


def backtest(
    fitted: Fitted | None,
    table: pd.DataFrame,
    settings: Settings,
    level: float,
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
    return _listing(fitted, table, windows, level, machine)


def earlier_rows(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """What a model may be fitted on, so that the last fifth of the time is left to test it."""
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
    """Those whose every forecast step is later than all that the model saw of their series."""
    id, timeline, design = fitted.settings.id, fitted.timeline, fitted.design
    table = fitted.schema.select(table, id)
    grid = Grid.of(split_series(table, id), timeline)
    seen = dict(zip(fitted.schema.series, fitted.seen_until, strict=True))
    first = grid.edges[:-1].copy()
    for i, name in enumerate(grid.names):
        if name in seen:
            first[i] += _count_until(grid.times[grid.edges[i] : grid.edges[i + 1]], seen[name])
    panel = fitted.schema.panel(table, grid, timeline, design.history)
    return windows_between(panel, first, grid.edges[1:], design.history, design.horizon)


def _count_until(times: pd.Index, last: str) -> int:
    if not isinstance(times, pd.DatetimeIndex):
        return int((times <= float(last)).sum())
    moment = pd.Timestamp(last)
    if (times.tz is None) != (moment.tz is None):
        times, moment = times.tz_localize(None), moment.tz_localize(None)
    return int((times <= moment).sum())


def _listing(
    fitted: Fitted, table: pd.DataFrame, windows: Windows, level: float, machine: Machine
) -> pd.DataFrame:
    """A row for each window, target and step that has a true value. The summary is in `attrs`."""
    targets, grid, horizon = fitted.schema.targets, windows.panel.grid, windows.horizon
    ridge = baselines.ridge_before(windows, fitted.timeline.season)
    if len(windows) > (most := max(_MOST_ROWS // (horizon * len(targets)), 1)):
        note(f"scored {most:,} of the {len(windows):,} windows, spread evenly")
        windows = windows.at_most(most)
    origins = windows.origins.numpy()
    places = origins[:, None] + np.arange(horizon)
    known = ~windows.truth().isnan().numpy()
    table = fitted.schema.select(table, fitted.settings.id)
    values = table[list(targets)].to_numpy()
    actual = np.where(known, values[grid.source[places]], np.nan)
    result = forecast_windows(fitted, windows, level, machine)
    mean, deviation = windows.scaling()

    def contenders() -> Iterator[tuple[str, np.ndarray]]:
        yield "model", result.forecast
        yield "last_value", baselines.seasonal(windows, 1).numpy() * deviation + mean
        if (season := fitted.timeline.season) > 1 and season <= windows.history:
            yield "seasonal", baselines.seasonal(windows, season).numpy() * deviation + mean
        if ridge is not None:
            yield "ridge", baselines.linear(ridge, windows).numpy() * deviation + mean

    scores = {
        name: _scores(forecast - actual, deviation, targets) for name, forecast in contenders()
    }
    inside = (result.lower <= actual) & (actual <= result.upper)
    summary = {
        "windows": len(windows),
        "first": str(grid.times[origins].min()),
        "last": str(grid.times[origins + horizon - 1].max()),
        "level": level,
        "coverage": float(inside.sum() / known.sum()),
        "coverage_by_step": _means(inside, known, (0, 2)),
        **scores.pop("model"),
        "baselines": scores,
    }
    window, target, step = np.nonzero(known.transpose(0, 2, 1))
    columns = {"actual": actual, **result._asdict()}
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


def _means(values: np.ndarray, known: np.ndarray, axes: tuple[int, ...]) -> list[float | None]:
    sums, counts = np.nansum(values, axes), known.sum(axes)
    return [
        float(total / count) if count else None for total, count in zip(sums, counts, strict=True)
    ]


def _scores(errors: np.ndarray, deviation: np.ndarray, targets: tuple[str, ...]) -> dict[str, Any]:
    """`mse` and `mae` are standardised, and the figures under `targets` in the table's units."""
    known, scaled = ~np.isnan(errors), np.abs(errors) / deviation
    own = zip(
        targets,
        _means(np.abs(errors), known, (0, 1)),
        _means(errors**2, known, (0, 1)),
        strict=True,
    )
    return {
        "mse": float(np.nanmean(scaled**2)),
        "mae": float(np.nanmean(scaled)),
        "mae_by_step": _means(scaled, known, (0, 2)),
        "targets": {name: {"mae": mae, "rmse": mse and mse**0.5} for name, mae, mse in own},
    }
