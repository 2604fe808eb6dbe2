"""The forecast of the steps after each series' last row."""

import dataclasses

import numpy as np
import pandas as pd
import torch

from ..data.grid import Grid, Series, split_series
from ..data.schema import Roles, blank_is_a_category
from ..data.table import id_columns, is_text
from ..data.timeline import Timeline
from ..data.windows import Windows
from ..errors import InputError, about, counted, listed, note
from ..runtime.machine import Machine
from ..settings import Asked, Settings
from .estimates import Estimates
from .future import with_future
from .saved import Fitted


def predict(
    fitted: Fitted, table: pd.DataFrame, future: pd.DataFrame | None, asked: Asked, machine: Machine
) -> pd.DataFrame:
    schema, timeline, id = fitted.schema, fitted.timeline, fitted.settings.id
    history, needed, horizon = fitted.design.history, fitted.design.needed, fitted.design.horizon
    events = [x.name for x in schema.known if "" in x.categories]
    table, ahead = with_future(schema.select(table, id), future, fitted.settings, timeline, events)
    series = split_series(table, id)

    # A recording of one window for each series, with the future's rows appended to the table.
    times, sources, padded = [], [], []
    for i, one in enumerate(series):
        with about(one.label):
            source = _last_window(one, timeline, history, needed, alone=not id)
        padded += [one.name] * bool(source[-needed] < 0 and len(one.times) < needed)
        times.append(timeline.at(one.times, np.arange(1 - history, horizon + 1)))
        later = (
            len(table) + i * horizon + np.arange(horizon) if schema.known else np.full(horizon, -1)
        )
        sources.append(np.append(source, later))
    table = _with_older_values(
        table, series, [x[:history] for x in sources], schema.targets, timeline.season
    )
    if padded and id:
        note(
            f"the series {listed(map(repr, padded))} have fewer than the {needed} rows "
            "that the model expects"
        )
    edges = np.arange(len(series) + 1) * (history + horizon)
    grid = Grid(
        times[0].append(times[1:]), np.concatenate(sources), edges, [x.name for x in series]
    )
    used = grid.source >= 0
    rows = pd.concat([table, ahead], ignore_index=True) if schema.known else table
    grid.source[used], rows = np.arange(used.sum()), rows.iloc[grid.source[used]]
    panel = schema.panel(rows, grid, timeline, history)
    windows = Windows(panel, torch.from_numpy(edges[:-1] + history), history, horizon)

    blank = panel.targets.view(len(series), -1, len(schema.targets))[:, :history].isnan().numpy()
    begun = np.maximum.accumulate(used.reshape(len(series), -1)[:, :history], 1)
    _report_blanks(blank, begun, series, schema.targets)
    predictors = torch.cat([panel.past, panel.known], 1).unflatten(0, (len(series), -1))
    absent = predictors[:, :history].isnan().all(1).any(0).tolist()
    if names := [x.name for x, no in zip(schema.past + schema.known, absent, strict=True) if no]:
        note(f"no value of {listed(map(repr, names))} in the last {history} rows; given no effect")
    which, target, step = np.nonzero(np.repeat(~np.expand_dims(blank.all(1), 2), horizon, 2))
    estimates = Estimates(fitted, windows, list(asked.columns.values()), machine)
    return pd.DataFrame(
        {
            **id_columns(table, id, np.array([x.rows.start for x in series])[which]),
            "time": grid.times[edges[which] + history + step],
            "target": np.array(schema.targets)[target],
            "forecast": estimates.mean()[which, step, target],
            **{x: estimates.quantile(y)[which, step, target] for x, y in asked.columns.items()},
        }
    )


def _last_window(
    series: Series, timeline: Timeline, history: int, needed: int, alone: bool
) -> np.ndarray:
    """The table's row at each place of the history, or -1."""
    if alone:
        _refuse_stragglers(series, timeline)
    recent = series.times[-history:]
    places = timeline.positions(recent) + history - 1
    gaps = np.diff(places)
    if len(gaps) >= 3 and gaps.min() > 1:
        raise InputError(
            f"the model's step is {timeline}, but these rows are at least {gaps.min()} steps apart"
        )
    first = int(np.max(np.flatnonzero(gaps > timeline.longest_fill + 1) + 1, initial=0))
    if places[first] > 0 and first:
        note(
            f"only {counted(len(recent) - first, 'row')} follow the gap from {recent[first - 1]} "
            f"to {recent[first]}, of the {history} that the model looks back"
        )
    elif places[0] > history - needed and alone:
        raise InputError(f"there are {len(recent):,} rows, and the model needs the last {needed:,}")
    elif places[0] > 0 and alone:
        note(f"there are {len(recent):,} rows, of the {history:,} that the model looks back")
    source = np.full(history, -1)
    inside = (places >= 0) & (np.arange(len(places)) >= first)
    source[places[inside]] = np.arange(series.rows.stop - len(recent), series.rows.stop)[inside]
    return source


def _with_older_values(
    table: pd.DataFrame,
    series: list[Series],
    windows: list[np.ndarray],
    targets: tuple[str, ...],
    season: int,
) -> pd.DataFrame:
    """A target whose last window is all blank gets its last values there, in their season."""
    old, changed = [], {}
    for target in targets:
        if is_text(table[target]) or not table[target].hasnans:
            continue
        values = table[target].to_numpy(copy=True)
        for one, window in zip(series, windows, strict=True):
            rows, valued = window[window >= 0], np.flatnonzero(~np.isnan(values[one.rows]))
            if not len(valued) or (last := one.rows.start + valued[-1]) >= rows[0]:
                continue
            lag = rows[-1] - last
            earlier = rows - lag + (lag % season if 2 * (lag % season) < len(rows) else 0)
            values[rows] = np.where(earlier >= one.rows.start, values[earlier.clip(0)], np.nan)
            old.append(f"{target!r}{f' of {one.label}' * bool(one.name)} ({one.times[valued[-1]]})")
            changed[target] = values
    if old:
        note(
            f"forecast from old values, so with more doubt than the intervals show: "
            f"{listed(old, 3)}"
        )
    return table.assign(**changed)


def _refuse_stragglers(series: Series, timeline: Timeline) -> None:
    last = series.times[-3:]
    if (gaps := np.diff(timeline.positions(last))).max(initial=0) > timeline.longest_fill + 1:
        at = int(gaps.argmax())
        raise InputError(
            f"the table ends with {counted(len(gaps) - at, 'row')} after a gap from {last[at]} to "
            f"{last[at + 1]}, too little to forecast from; is that time mistyped?"
        )


def _report_blanks(
    blank: np.ndarray, begun: np.ndarray, series: list[Series], targets: tuple[str, ...]
) -> None:
    """`blank` is [series, history, targets], and `begun` marks the steps from a series' first."""
    history, empty = blank.shape[1], np.asarray(blank.all(1))
    names = [
        f"{targets[j]!r}" + f" of {series[i].label}" * bool(series[i].name)
        for i, j in np.argwhere(empty)
    ]
    if empty.all():
        raise InputError(f"there is no value of {listed(names)}")
    if names:
        note(f"no forecast for {listed(names)}: it has no value")
    if count := int((blank & begun[..., None] & ~empty[:, None]).sum()):
        note(
            f"filled {counted(count, 'missing value')} in the last {history} rows from those before"
        )


def check_ahead(table: pd.DataFrame, future: pd.DataFrame | None, settings: Settings) -> None:
    """What `predict` checks of the table's end and the future, before there is a fit."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    series = split_series(table, settings.id)
    if len(series) < len(table):  # or there is no step, and fitting says that rows are too few
        timeline = Timeline.infer([one.times for one in series])
        events = [name for name in roles.known if blank_is_a_category(table[name])]
        with_future(table, future, dataclasses.replace(settings, **vars(roles)), timeline, events)
        if not settings.id:
            _refuse_stragglers(series[0], timeline)
