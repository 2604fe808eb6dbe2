"""The forecast of the steps after each series' last row."""

import dataclasses
import numbers

import numpy as np
import pandas as pd
import torch

from ..data import left_out, spikes
from ..data.grid import Grid, evenly_spaced
from ..data.inference import infer_timeline
from ..data.roles import Roles, blank_is_a_category
from ..data.series import Series, subject
from ..data.table import id_columns, is_text
from ..data.timeline import Timeline, advice_on_steps
from ..data.windows import Windows
from ..errors import InputError, counted, listed, note, option
from ..runtime.machine import Machine
from ..settings import Asked, Settings
from .estimates import Estimates
from .future import past_and_future, with_future
from .saved import Fitted

_SEARCHED = 100  # the fewest last rows that wild values are looked for in


def predict(
    fitted: Fitted,
    table: pd.DataFrame,
    future: pd.DataFrame | None,
    asked: Asked,
    machine: Machine,
    steps: int | None = None,
) -> pd.DataFrame:
    """Forecasts `steps` steps, or the model's whole horizon."""
    schema, settings, id = fitted.schema, fitted.settings, fitted.settings.id
    history, needed, horizon = fitted.design.history, fitted.design.needed, fitted.design.horizon
    steps = checked_steps(steps, horizon)
    whole, given = past_and_future(schema.select(table, id), future, settings)
    every = Series.of(whole, id)
    timeline = fitted.timeline.on_clock_of(every)
    whole = left_out.blanked(whole, every, timeline, settings)
    whole = _with_older_values(whole, every, history, schema.targets, timeline.season)
    table = whole[every.among_last(max(history, _SEARCHED))].reset_index(drop=True)
    if timeline.placed(series := Series.of(table, id)).faults:  # only the history must be even
        table = table[series.among_last(history)].reset_index(drop=True)
        table = evenly_spaced(table, Series.of(table, id), id, timeline)[0]
    events = [x.name for x in schema.known if "" in x.categories]
    table, ahead = with_future(table, given, settings, timeline, events, steps)
    series = Series.of(table, id)

    # A recording of one window for each series, with the future's rows appended to the table.
    sources = _last_windows(series, timeline, history, needed)
    later = len(table) + np.arange(len(series) * horizon).reshape(-1, horizon)
    sources = np.hstack([sources, later if schema.known else np.full_like(later, -1)])
    effects = schema.effects_on(schema.owners(series.names)[series.owner], series.times, timeline)
    largest = schema.largest_steps_of(series.names)
    table, found, _ = spikes.find(table, series, timeline, settings, effects, largest)
    edges = np.arange(len(series) + 1) * (history + horizon)
    times = timeline.around(series, np.arange(1 - history, horizon + 1))
    grid = Grid(times, sources.ravel(), edges, series.names)
    used = grid.source >= 0
    rows = pd.concat([table, ahead], ignore_index=True) if schema.known else table
    grid.source[used], rows = np.arange(used.sum()), rows.iloc[grid.source[used]]
    panel = schema.panel(rows, grid, timeline, history)
    windows = Windows(panel, torch.from_numpy(edges[:-1] + history), history, horizon)

    blank = panel.observed.view(len(series), -1, len(schema.targets))[:, :history].isnan().numpy()
    begun = np.maximum.accumulate(used.reshape(len(series), -1)[:, :history], 1)
    _report_blanks(blank, begun, series, schema.targets)
    predictors = torch.cat([panel.past, panel.known[:, : len(schema.known)]], 1)
    predictors = predictors.unflatten(0, (len(series), -1))
    absent = predictors[:, :history].isnan().all(1).any(0).tolist()
    if names := [x.name for x, no in zip(schema.past + schema.known, absent, strict=True) if no]:
        note(f"no value of {listed(map(repr, names))} in the last {history} rows; given no effect")
    which, target, step = np.nonzero(np.repeat(~np.expand_dims(blank.all(1), 2), steps, 2))
    found = np.vstack([schema.spikes_of(series.names), found])
    estimates = Estimates(fitted, windows, asked, machine, found)
    _report_odd_rows(fitted, windows, machine)
    return pd.DataFrame(
        {
            **id_columns(table, id, series.edges[which]),
            "time": grid.times[edges[which] + history + step],
            "target": np.array(schema.targets)[target],
            "forecast": estimates.mean()[which, step, target],
            **{x: estimates.quantile(y)[which, step, target] for x, y in asked.columns.items()},
        }
    )


def checked_steps(steps: int | None, horizon: int) -> int:
    if steps is not None and not (isinstance(steps, numbers.Integral) and 1 <= steps <= horizon):
        raise InputError(
            f"the model was fitted for {counted(horizon, 'step')}, so the horizon is a whole "
            f"number from 1 to {horizon:,}, and not {steps!r}; a longer one needs a new fit"
        )
    return int(steps or horizon)


def _last_windows(series: Series, timeline: Timeline, history: int, needed: int) -> np.ndarray:
    """Returns the table's row at each place of each series' last window, or -1: [series,
    history]."""
    if alone := not series.names[0] and len(series) == 1:
        _refuse_stragglers(series, timeline)
    places = timeline.placed(series).positions + history - 1
    gaps, recent = np.diff(places), series.among_last(history)
    if len(within := gaps[series.follows & recent[:-1]]) >= 3 and within.min() > 1:
        raise InputError(
            f"the model's step is {timeline}, but these rows are at least {within.min()} "
            "steps apart"
        )
    firsts, long = series.edges[:-1].copy(), series.follows & (gaps > timeline.longest_fill + 1)
    after = np.flatnonzero(long & recent[:-1]) + 1
    firsts[series.owner[after]] = after  # the last gap of each series
    cut = np.flatnonzero((firsts > series.edges[:-1]) & (places[firsts] > 0))
    rows = np.minimum(series.lengths, history)
    if len(cut):
        i, first = cut[0], firsts[cut[0]]
        count = int(series.edges[i + 1] - first)
        note(
            f"only {counted(count, 'row')} {'follows' if count == 1 else 'follow'} the gap from "
            f"{series.times[first - 1]} to {series.times[first]}"
            + ("" if alone else f" in {series.label(i)}")
            + f", of the {history} that the model looks back"
            + (f"; likewise in {len(cut) - 1:,} more series" if len(cut) > 1 else "")
        )
    elif alone and places[0] > history - needed:
        raise InputError(f"there are {rows[0]:,} rows, and the model needs the last {needed:,}")
    elif alone and places[0] > 0:
        note(f"there are {rows[0]:,} rows, of the {history:,} that the model looks back")
    if not alone and len(young := np.flatnonzero(places[series.edges[:-1]] > history - needed)):
        note(
            f"the series {listed(repr(series.names[i]) for i in young)} have fewer than the "
            f"{needed} rows that the model expects"
        )
    sources = np.full((len(series), history), -1)
    inside = np.flatnonzero((places >= 0) & (np.arange(len(places)) >= firsts[series.owner]))
    sources[series.owner[inside], places[inside]] = inside
    return sources


def _with_older_values(
    table: pd.DataFrame, series: Series, history: int, targets: tuple[str, ...], season: int
) -> pd.DataFrame:
    """Gives a target whose last window is all blank its last values there, in their season."""
    old, changed, starts, stops = [], {}, series.edges[:-1], series.edges[1:]
    for target in targets:
        if is_text(table[target]) or not table[target].hasnans:
            continue
        values = table[target].to_numpy(copy=True)
        lasts = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), starts)
        for i in np.flatnonzero((lasts >= 0) & (lasts < stops - history)):
            rows, lag = np.arange(stops[i] - history, stops[i]), stops[i] - 1 - lasts[i]
            earlier = rows - lag + (lag % season if 2 * (lag % season) < len(rows) else 0)
            values[rows] = np.where(earlier >= starts[i], values[earlier.clip(0)], np.nan)
            old.append(f"{subject(target, series.names[i])} ({series.times[lasts[i]]})")
            changed[target] = values
    if old:
        note(
            f"forecast from old values, so with more doubt than the intervals show: "
            f"{listed(old, 3)}"
        )
    return table.assign(**changed)


def _refuse_stragglers(series: Series, timeline: Timeline) -> None:
    last = series.times[-3:]
    gaps = np.diff(timeline.placed(Series.one(last)).positions)
    if gaps.max(initial=0) > timeline.longest_fill + 1:
        steps = np.diff(timeline.placed(series).positions)
        if len(steps) > 2 * len(last) and np.median(steps) > 1:  # Gaps are the rule here.
            raise InputError(
                f"the times are not evenly spaced; {advice_on_steps(series.times)}, and for a log "
                f"of changes {option('repeats', 'hold')}"
            )
        at = int(gaps.argmax())
        raise InputError(
            f"the table ends with {counted(len(gaps) - at, 'row')} after a gap from {last[at]} to "
            f"{last[at + 1]}, too little to forecast from; is that time mistyped?"
        )


def _report_blanks(
    blank: np.ndarray, begun: np.ndarray, series: Series, targets: tuple[str, ...]
) -> None:
    """Notes or refuses the blanks in the last windows.

    `blank` is [series, history, targets], and `begun` marks the steps from a series' first.
    """
    history, empty = blank.shape[1], np.asarray(blank.all(1))
    names = [subject(targets[j], series.names[i]) for i, j in np.argwhere(empty)]
    if empty.all():
        raise InputError(f"there is no value of {listed(names)}")
    if names:
        note(f"no forecast for {listed(names)}: it has no value")
    if count := int((blank & begun[..., None] & ~empty[:, None]).sum()):
        note(
            f"filled {counted(count, 'missing value')} in the last {history} rows from those before"
        )


@torch.no_grad()
def _report_odd_rows(fitted: Fitted, windows: Windows, machine: Machine) -> None:
    windows, grid = windows.but(by_column=True), windows.panel.grid
    batches = (windows.batch(x).inputs.to(machine.device) for x in windows.pieces())
    found = torch.cat([fitted.network.odd_rows(x).cpu() for x in batches])
    counts = found.view(len(windows.origins), -1).numpy()
    places = [
        f"{subject(fitted.schema.targets[j], grid.names[i])} since "
        f"{grid.times[int(windows.origins[i]) - counts[i, j]]} ({counted(counts[i, j], 'row')})"
        for i, j in np.argwhere(counts)
    ]
    if places:
        note(
            f"the last rows are unlike those before them: {listed(places, 3)}. The change may "
            f"last or pass, and the forecast weighs both; if it is over, name its rows with "
            f"{option('leave_out')}"
        )


def check_ahead(table: pd.DataFrame, future: pd.DataFrame | None, settings: Settings) -> None:
    """Checks the table's end and the future as `predict` does, before there is a fit."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    settings = dataclasses.replace(settings, **vars(roles))
    events = [name for name in roles.known if blank_is_a_category(table[name])]
    table, given = past_and_future(table, future, settings)
    series = Series.of(table, settings.id)
    if len(series) < len(table):  # or there is no step, and fitting says that rows are too few
        timeline = infer_timeline(series)
        with_future(table, given, settings, timeline, events, settings.horizon)
        if not settings.id:
            _refuse_stragglers(series, timeline)
