"""The forecast of the steps after each series' last row."""

import dataclasses

import numpy as np
import pandas as pd
import torch

from .data.grid import Grid, Series, split_series
from .data.reader import find, require
from .data.schema import Roles
from .data.timeline import Timeline
from .data.windows import Windows
from .errors import InputError, about, counted, listed, note
from .fitted import Fitted
from .fitting import without_future_rows
from .settings import Settings
from .training.machine import Machine


def predict(
    fitted: Fitted, table: pd.DataFrame, future: pd.DataFrame | None, level: float, machine: Machine
) -> pd.DataFrame:
    schema, timeline, id = fitted.schema, fitted.timeline, fitted.settings.id
    history, horizon = fitted.design.history, fitted.design.horizon
    table, ahead = with_future(schema.select(table, id), future, fitted.settings, timeline)
    series = split_series(table, id)

    # A recording of one window for each series, with the future's rows appended to the table.
    times, sources, padded = [], [], []
    for i, one in enumerate(series):
        with about(one.label):
            source = _last_window(one, timeline, history, alone=id is None)
        padded += [one.name] * bool(source[0] < 0 and len(one.times) < history)
        times.append(timeline.at(one.times, np.arange(1 - history, horizon + 1)))
        later = (
            len(table) + i * horizon + np.arange(horizon) if schema.known else np.full(horizon, -1)
        )
        sources.append(np.append(source, later))
    if padded and id:
        note(
            f"the series {listed(map(repr, padded))} have fewer than the {history} rows "
            "that the model looks back"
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
    _report_blanks(blank, series, schema.targets)
    predictors = torch.cat([panel.past, panel.known], 1).unflatten(0, (len(series), -1))
    absent = predictors[:, :history].isnan().all(1).any(0).tolist()
    if names := [x.name for x, no in zip(schema.past + schema.known, absent, strict=True) if no]:
        note(f"no value of {listed(map(repr, names))} in the last {history} rows; given no effect")
    which, target, step = np.nonzero(np.repeat(~np.expand_dims(blank.all(1), 2), horizon, 2))
    values = fitted.forecast(windows, level, machine)
    return pd.DataFrame(
        {
            **({"series": np.array(grid.names)[which]} if id else {}),
            "time": grid.times[edges[which] + history + step],
            "target": np.array(schema.targets)[target],
            **{name: x[which, step, target] for name, x in values._asdict().items()},
        }
    )


def _last_window(series: Series, timeline: Timeline, history: int, alone: bool) -> np.ndarray:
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
    elif places[0] > 0 and alone:
        raise InputError(
            f"there are {len(recent):,} rows, and the model needs the last {history:,}"
        )
    source = np.full(history, -1)
    inside = (places >= 0) & (np.arange(len(places)) >= first)
    source[places[inside]] = np.arange(series.rows.stop - len(recent), series.rows.stop)[inside]
    return source


def _refuse_stragglers(series: Series, timeline: Timeline) -> None:
    last = series.times[-3:]
    if (gaps := np.diff(timeline.positions(last))).max(initial=0) > timeline.longest_fill + 1:
        at = int(gaps.argmax())
        raise InputError(
            f"the table ends with {counted(len(gaps) - at, 'row')} after a gap from {last[at]} to "
            f"{last[at + 1]}, too little to forecast from; is that time mistyped?"
        )


def _report_blanks(blank: np.ndarray, series: list[Series], targets: tuple[str, ...]) -> None:
    """`blank` is [series, history, targets]."""
    history, empty = blank.shape[1], np.asarray(blank.all(1))
    names = [
        f"{targets[j]!r}" + f" of {series[i].label}" * bool(series[i].name)
        for i, j in np.argwhere(empty)
    ]
    if empty.all():
        raise InputError(f"the last {history} rows hold no value of {listed(names)}")
    if names:
        note(f"no forecast for {listed(names)}: no value in the last {history} rows")
    if count := int((blank & ~empty[:, None]).sum()):
        note(
            f"filled {counted(count, 'missing value')} in the last {history} rows from those before"
        )


def with_future(
    table: pd.DataFrame, future: pd.DataFrame | None, settings: Settings, timeline: Timeline
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows up to the origin, and the known predictors over each series' horizon.

    Those come from `future`, or else from rows at the table's end whose targets are blank.
    """
    id, known, horizon = settings.id, list(settings.known), settings.horizon
    if not known:
        if future is not None:
            raise InputError("there are future values but no known predictors; see --known")
        return table, table[:0]
    given = table if future is None else future
    if future is None:
        table = without_future_rows(table, id, settings.targets)
    with about(None if future is None else "the future values"):
        values = given[[require(name, given.columns[1:]) for name in known]].set_axis(known, axis=1)
    # Without an id column, one calendar serves all the series.
    sources = {x.name: x for x in split_series(given, find(id, given.columns) if id else None)}
    parts = []
    for one in split_series(table, id):
        wanted = timeline.at(one.times, np.arange(1, horizon + 1))
        source = sources.get(one.name, sources.get("", Series("", slice(0, 0), wanted[:0])))
        part = (
            values.iloc[source.rows].reset_index(drop=True).reindex(_matching(source.times, wanted))
        )
        if (lacking := part.isna().to_numpy()).any():
            names, dates = np.array(known)[lacking.any(0)], wanted[np.flatnonzero(lacking.any(1))]
            span = (
                listed(dates)
                if len(dates) <= 4
                else f"{len(dates)} steps from {dates[0]} to {dates[-1]}"
            )
            with about(one.label):
                raise InputError(
                    f"future values of {listed(map(repr, names.tolist()))} are missing for {span}; "
                    "give them with --future"
                )
        parts.append(part)
    return table, pd.concat(parts, ignore_index=True)


def check_ahead(table: pd.DataFrame, future: pd.DataFrame | None, settings: Settings) -> None:
    """What `predict` checks of the table's end and the future, for a model not yet trained."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    series = split_series(table, settings.id)
    if len(series) < len(table):  # or there is no step, and fitting says that rows are too few
        timeline = Timeline.infer([one.times for one in series])
        with_future(table, future, dataclasses.replace(settings, **vars(roles)), timeline)
        if settings.id is None:
            _refuse_stragglers(series[0], timeline)


def _matching(times: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted time is among `times`, or -1."""
    if times.equals(pd.RangeIndex(len(wanted))):  # no time column, and a row for each step
        return np.arange(len(wanted))
    if isinstance(times, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        if (times.tz is None) != (wanted.tz is None):
            times, wanted = times.tz_localize(None), wanted.tz_localize(None)
    elif times.dtype.kind == "M" or wanted.dtype.kind == "M":
        return np.full(len(wanted), -1)
    else:
        times, wanted = (pd.Index([float(f"{x:.12g}") for x in index]) for index in (times, wanted))
    first = ~times.duplicated()
    found = times[first].get_indexer(wanted)
    return np.append(np.flatnonzero(first), -1)[found]
