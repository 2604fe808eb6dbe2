"""The known predictors' values over the horizon."""

import numpy as np
import pandas as pd

from ..data.prepare import without_future_rows
from ..data.series import Series, counting
from ..data.table import find, require, series_names
from ..data.timeline import Timeline
from ..errors import InputError, about, listed, note, option
from ..settings import Settings


def past_and_future(
    table: pd.DataFrame, future: pd.DataFrame | None, settings: Settings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the rows up to the origin, and those that hold the known predictors after it:
    `future`, or else the rows at the table's end whose targets are blank."""
    if future is not None and not settings.known:
        raise InputError(f"there are future values but no known predictors; see {option('known')}")
    if future is None and settings.known:
        return without_future_rows(table, settings.id, settings.targets), table
    return table, table if future is None else future


def with_future(
    table: pd.DataFrame,
    given: pd.DataFrame,
    settings: Settings,
    timeline: Timeline,
    may_be_blank: list[str],
    steps: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the series that have the known predictors for `steps` steps, and those over each
    one's whole horizon."""
    id, known, horizon = settings.id, list(settings.known), settings.horizon
    if not known:
        return table, table[:0]
    with about("the future values"):
        values = given[[require(name, given.columns[1:]) for name in known]].set_axis(known, axis=1)
    # Where it lacks an id column, its rows serve all the series that differ in that.
    shared = {name: found for name in id if (found := find(name, given.columns))}
    series, sources = Series.of(table, id), Series.of(given, tuple(shared.values()))
    names = series_names(table[list(shared)].iloc[series.edges[:-1]])
    wanted = timeline.around(series, np.arange(1, horizon + 1))
    places = _matching(sources, pd.Index(sources.names).get_indexer(pd.Index(names)), wanted, steps)
    ahead = values.reset_index(drop=True).reindex(places)
    lacking = ahead.isna().to_numpy() & ~np.isin(known, may_be_blank) | (places < 0)[:, None]
    lacking = lacking.reshape(len(series), horizon, -1)[:, :steps]
    if len(short := np.flatnonzero(lacking.any((1, 2)))):
        absent = np.array(known)[lacking[first := short[0]].any(0)].tolist()
        dates = wanted[first * horizon + np.flatnonzero(lacking[first].any(1))]
        span = f"{len(dates)} steps from {dates[0]} to {dates[-1]}"
        fault = (
            f"future values of {listed(map(repr, absent))} are missing for "
            f"{listed(dates) if len(dates) <= 4 else span}; give them with {option('future')}"
        )
        if len(short) == len(series):
            with about(series.label(first)):
                raise InputError(fault)
        left = listed(repr(series.names[i]) for i in short)
        note(f"no forecast for the series {left}. In {series.label(first)}, {fault}")
        kept = ~np.isin(np.arange(len(series)), short)
        table, ahead = table[kept[series.owner]].reset_index(drop=True), ahead[kept.repeat(horizon)]
    return table, ahead


def _matching(sources: Series, own: np.ndarray, wanted: pd.Index, steps: int) -> np.ndarray:
    """Returns the row of each series' `own` source that has each of its wanted times, or -1."""
    times, horizon = sources.times, len(wanted) // len(own)
    numbered = times.equals(pd.Index(counting(sources.lengths)))
    if numbered and np.isin(sources.lengths, (steps, horizon)).all():  # a row for each step
        wanted = pd.Index(np.tile(np.arange(horizon), len(own)))
    elif isinstance(times, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        if (times.tz is None) != (wanted.tz is None):
            times, wanted = times.tz_localize(None), wanted.tz_localize(None)
    elif times.dtype.kind == "M" or wanted.dtype.kind == "M":
        return np.full(len(wanted), -1)
    else:
        times, wanted = (pd.Index([float(f"{x:.12g}") for x in index]) for index in (times, wanted))
    keys = pd.MultiIndex.from_arrays([sources.owner, times])
    first = ~keys.duplicated()
    found = keys[first].get_indexer(pd.MultiIndex.from_arrays([own.repeat(horizon), wanted]))
    return np.append(np.flatnonzero(first), -1)[found]
