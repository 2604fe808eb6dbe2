"""The known predictors' values over the horizon."""

import numpy as np
import pandas as pd

from ..data.grid import Series, split_series
from ..data.prepare import without_future_rows
from ..data.table import find, require, series_names
from ..data.timeline import Timeline
from ..errors import InputError, about, listed, option
from ..settings import Settings


def with_future(
    table: pd.DataFrame,
    future: pd.DataFrame | None,
    settings: Settings,
    timeline: Timeline,
    may_be_blank: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows up to the origin, and the known predictors over each series' horizon.

    Those come from `future`, or else from rows at the table's end whose targets are blank.
    """
    id, known, horizon = settings.id, list(settings.known), settings.horizon
    if not known:
        if future is not None:
            raise InputError(
                f"there are future values but no known predictors; see {option('known')}"
            )
        return table, table[:0]
    given = table if future is None else future
    if future is None:
        table = without_future_rows(table, id, settings.targets)
    with about(None if future is None else "the future values"):
        values = given[[require(name, given.columns[1:]) for name in known]].set_axis(known, axis=1)
    # Where it lacks an id column, its rows serve all the series that differ in that.
    shared = {name: found for name in id if (found := find(name, given.columns))}
    sources = {x.name: x for x in split_series(given, tuple(shared.values()))}
    series, parts = split_series(table, id), []
    names = series_names(table[list(shared)].iloc[[x.rows.start for x in series]])
    for one, name in zip(series, names, strict=True):
        wanted = timeline.at(one.times, np.arange(1, horizon + 1))
        source = sources.get(name, Series("", slice(0, 0), wanted[:0]))
        places = _matching(source.times, wanted)
        part = values.iloc[source.rows].reset_index(drop=True).reindex(places)
        lacking = part.isna().to_numpy() & ~np.isin(known, may_be_blank) | (places < 0)[:, None]
        if lacking.any():
            absent, dates = np.array(known)[lacking.any(0)], wanted[np.flatnonzero(lacking.any(1))]
            span = (
                listed(dates)
                if len(dates) <= 4
                else f"{len(dates)} steps from {dates[0]} to {dates[-1]}"
            )
            with about(one.label):
                raise InputError(
                    f"future values of {listed(map(repr, absent.tolist()))} are missing for "
                    f"{span}; "
                    f"give them with {option('future')}"
                )
        parts.append(part)
    return table, pd.concat(parts, ignore_index=True)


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
