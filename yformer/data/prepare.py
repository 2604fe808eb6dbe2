"""Checks a tidy table, and splits it into training and validation rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import listed, note, option
from ..settings import Settings
from . import left_out, public_holidays, spikes
from .calendar_effects import CalendarEffects
from .grid import Grid, evenly_spaced
from .inference import infer_timeline
from .roles import Roles, blanks
from .schema import Schema
from .series import Series
from .split import Split, require_rows, validation_starts, valued_spans
from .table import series_numbers
from .timeline import Timeline


@dataclass(frozen=True)
class Prepared:
    """A table that has passed every check, ready to train on."""

    settings: Settings
    schema: Schema
    timeline: Timeline
    split: Split


def prepare(table: pd.DataFrame, settings: Settings, validation: range | None = None) -> Prepared:
    """Turns a tidy table into all that a fit needs.

    `validation` fixes those rows in a table that is one recording, as a benchmark does. Later ones
    are then not used, and every value is used as it is.
    """
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    settings = dataclasses.replace(settings, **dataclasses.asdict(roles))
    if roles.known:
        table = without_future_rows(table, settings.id, roles.targets)
    series = Series.of(table, settings.id)
    if len(series) == len(table):  # too few rows even to find the step
        require_rows(series.lengths, settings)
    timeline = infer_timeline(series).on_clock_of(series).with_seasons(settings.season)
    table, series = evenly_spaced(table, series, settings.id, timeline)
    grid = Grid.of(series, timeline)
    named = (
        public_holidays.names(settings.holidays, timeline, grid.times) if settings.holidays else ()
    )
    lines = blanks(table, (*roles.targets, *roles.past, *roles.known)) + grid.gaps()
    table = left_out.blanked(table, series, timeline, settings)
    region, calendar = settings.holidays or "", CalendarEffects.none()
    if validation is None and settings.recipe != "paper":
        targets, known = ([table[x] for x in names] for names in (roles.targets, roles.known))
        calendar = CalendarEffects.learn(targets, known, series, timeline, region)
    effects = calendar.on(series.owner, series.times, timeline, region, len(roles.targets))
    search = dataclasses.replace(settings, keep_all=settings.keep_all or validation is not None)
    if not search.keep_all:
        table = spikes.without_codes(table, series, roles.past + roles.known)
    found = spikes.find(table, series, timeline, search, effects)
    table = found.table

    valued = table[list(roles.targets)].notna().any(axis=1).to_numpy()
    starts, stops = valued_spans(grid, valued[grid.source] & (grid.source >= 0))
    require_rows(stops - starts, settings)
    cuts = validation_starts(starts, stops, settings.horizon, settings.history)
    if validation is not None:
        cuts, stops = np.array([validation.start]), np.array([validation.stop])
    training = np.zeros(len(table), bool)
    places = np.arange(len(grid)) < cuts.repeat(np.diff(grid.edges))
    training[grid.source[places & (grid.source >= 0)]] = True
    schema = Schema.learn(table, settings, series, training, named, calendar, found)
    if unused := [x for x in table.columns[1:] if x not in {*settings.id, *schema.columns}]:
        note(
            f"not used: {listed(unused)}; {option('past')} and {option('known')} "
            "make predictors of columns"
        )
    for line in lines:
        note(line)
    split = Split(schema.panel(table, grid, timeline, 0), settings.horizon, starts, cuts, stops)
    return Prepared(settings, schema, timeline, split)


def without_future_rows(
    table: pd.DataFrame, id: tuple[str, ...], targets: tuple[str, ...]
) -> pd.DataFrame:
    """Drops the rows after a series' last target value, which only carry the known predictors'
    future.

    A series with no such value is kept, so that it is reported and not lost.
    """
    valued = table[list(targets)].notna().any(axis=1)[::-1]
    groups = valued.groupby(series_numbers(table, id)[::-1], sort=False)
    keep = (groups.cummax() | ~groups.transform("any"))[::-1]
    return table if keep.all() else table[keep].reset_index(drop=True)
