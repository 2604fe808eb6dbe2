"""Chooses a backtest's origins, and sees that no model was fitted on the rows after them."""

import numpy as np
import pandas as pd
import torch

from ..data import left_out, spikes
from ..data.grid import Grid, evenly_spaced
from ..data.prepare import prepare
from ..data.roles import Roles
from ..data.series import Series
from ..data.split import rows_needed, windows_between
from ..data.table import TIME
from ..data.windows import Windows
from ..errors import InputError, note, option
from ..runtime.machine import Machine
from ..settings import Asked, Origins, Settings
from . import listing
from .fit import fit
from .saved import Fitted

_TEST_SHARE = 0.2  # of the rows, as is usual in the papers
_MOST_ROWS = 5_000_000  # of the list; past it, windows are thinned


def backtest(
    fitted: Fitted | None,
    table: pd.DataFrame,
    settings: Settings,
    asked: Asked,
    origins: Origins,
    machine: Machine,
    verbose: bool,
) -> pd.DataFrame:
    """Forecasts rows that the model never saw, and scores that.

    If nothing is fitted, or it has seen the rows to be scored, a new fit leaves them out.
    """

    def fitted_on(rows: pd.DataFrame) -> Fitted:
        return fit(prepare(rows.reset_index(drop=True), settings), machine, verbose)

    times = pd.Index(table[TIME])
    start = None if origins.start is None else _first_origin(times, origins.start, settings.horizon)
    stride = origins.stride or (settings.horizon if origins.refit else 1)
    if (
        fitted
        and start is not None
        and _seen(fitted, Series.of(table, settings.id))[times > start].any()
    ):
        note(f"the model was fitted on rows after {start}, so this scores a new one that is not")
        fitted = None
    if (
        fitted
        and not len((unseen := _unseen(fitted, table, start, stride)).windows)
        and start is None
    ):
        note(
            "the table has no whole horizon after the rows that the model was fitted on, "
            "so this scores a new model of the same settings, fitted on its first 80%"
        )
        fitted = None
    if is_new := fitted is None:
        fitted = fitted_on(
            earlier_rows(table, settings) if start is None else table[times <= start]
        )
        unseen = _unseen(fitted, table, start, stride)
    assert fitted
    windows = unseen.windows
    if not len(windows):
        where = "the last fifth of the table has" if start is None else f"after {start} there is"
        raise InputError(f"{where} no whole window with values to score")
    if len(windows) > (
        most := max(_MOST_ROWS // (settings.horizon * len(fitted.schema.targets)), 1)
    ):
        note(f"scored {most:,} of the {len(windows):,} windows, spread evenly")
        windows = windows.at_most(most)
    if not origins.refit:
        part = listing.forecasts(fitted, unseen._replace(windows=windows), asked, machine)
        return listing.of([part], fitted, asked)

    moments, parts = _moments(windows).unique().sort_values(), []
    note(f"fitting at each of {len(moments):,} origins; a longer {option('stride')} makes fewer")
    for i, moment in enumerate(moments):
        if i or not is_new:
            fitted = fitted_on(table[times <= moment])
        unseen = _unseen(fitted, table, moment, 1)
        windows = unseen.windows
        windows = windows.but(origins=windows.origins[_moments(windows) == moment])
        if len(windows):
            parts.append(
                listing.forecasts(fitted, unseen._replace(windows=windows), asked, machine)
            )
    return listing.of(parts, fitted, asked)


def earlier_rows(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Returns the rows to fit on, so that the last fifth of the time is left for the test."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    valued = table[table[list(roles.targets)].notna().any(axis=1)]
    horizon, longest = settings.horizon, Series.of(valued, settings.id).lengths.max()
    if longest < (needed := rows_needed(horizon, settings.history) + horizon):
        raise InputError(
            f"there are {longest:,} rows, and a backtest at a horizon of {horizon} needs "
            f"{needed:,}, or a {option('start')}"
        )
    times = valued[TIME].sort_values()
    distinct = pd.Index(times.unique())
    held = len(distinct) - distinct.searchsorted(times.iloc[int(len(times) * (1 - _TEST_SHARE))])
    held = max(min(int(held), longest - needed + horizon), horizon)
    return table[table[TIME] < distinct[-held]].reset_index(drop=True)


def _first_origin(times: pd.Index, start: object, horizon: int) -> object:
    """Returns the last of the times that is no later than `start`."""
    try:
        moment = _like(times, pd.Index([str(start)]))[0]
    except ValueError:
        kind = (
            "a time such as 2024-01-31 or 2024-01-31 18:00"
            if times.dtype.kind == "M"
            else "a number"
        )
        raise InputError(f"{option('start')} must be {kind}, not {start!r}") from None
    if not (times <= moment).any() or times[times > moment].nunique() < horizon:
        raise InputError(
            f"the times run from {times.min()} to {times.max()}, so the origin {start} lacks rows "
            f"before it or a horizon of {horizon} after it"
        )
    return times[times <= moment].max()


def _like(times: pd.Index, texts: pd.Index) -> pd.Index:
    """Returns the texts as times that can be compared with these."""
    if not isinstance(times, pd.DatetimeIndex):
        return texts.astype(float)
    if pd.Timestamp(texts[0]).tz is None:
        moments = pd.to_datetime(texts, format="ISO8601")
        return moments.tz_localize(times.tz, np.zeros(len(texts), bool), "shift_forward")
    if times.tz is None:
        return pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in texts])
    return pd.to_datetime(texts, format="ISO8601", utc=True)


def _seen(fitted: Fitted, series: Series) -> np.ndarray:
    """Marks the rows that are no later than the last that the fit saw of their series."""
    fitted.timeline.require_like(series.times)
    owners = fitted.schema.owners(series.names)[series.owner]
    return (series.times <= _like(series.times, pd.Index(fitted.seen_until))[owners]) & (
        owners >= 0
    )


def _moments(windows: Windows) -> pd.Index:
    """Returns the time of each window's last known row."""
    return windows.panel.grid.times[windows.origins.numpy() - 1]


def _unseen(fitted: Fitted, table: pd.DataFrame, start: object, stride: int) -> listing.Scored:
    """Returns the rows to score against, and the windows whose every step is new to the model."""
    id, timeline, design, schema = fitted.settings.id, fitted.timeline, fitted.design, fitted.schema
    table = schema.select(table, id)
    table, series = evenly_spaced(table, Series.of(table, id), id, timeline)
    grid, seen = Grid.of(series, timeline), _seen(fitted, series)
    timeline = timeline.on_clock_of(series)
    table = left_out.blanked(table, series, timeline, fitted.settings)
    effects = schema.effects_on(schema.owners(series.names)[series.owner], series.times, timeline)
    largest = schema.largest_steps_of(series.names)
    if not fitted.settings.keep_all:
        table = spikes.without_codes(table, series, schema.targets, effects)
    found = spikes.as_they_came(table, series, timeline, fitted.settings, effects, largest, seen)
    before = seen if start is None else seen | (series.times <= start)
    past = np.where(before[grid.source] & (grid.source >= 0), np.arange(len(grid)) + 1, 0)
    first = np.maximum(np.maximum.reduceat(past, grid.edges[:-1]), grid.edges[:-1])
    panel = schema.panel(found.table, grid, timeline, design.needed)
    sizes, fewest = (design.history, design.horizon), (design.needed, design.horizon)
    windows = windows_between(panel, first, grid.edges[1:], *sizes, fewest)
    if start is not None:
        windows = windows.but(origins=windows.origins[torch.from_numpy(_moments(windows) >= start)])
    if stride == 1 or not len(windows):
        return listing.Scored(table, windows, found.records)
    steps = timeline.steps_after(
        moments := _moments(windows), moments.min() if start is None else start
    )
    if start is None:  # each series counts from its own first origin
        names = np.array(grid.names)[grid.recording(windows.origins.numpy())]
        steps -= pd.Series(steps).groupby(names).transform("min").to_numpy()
    windows = windows.but(origins=windows.origins[steps % stride == 0])
    return listing.Scored(table, windows, found.records)
