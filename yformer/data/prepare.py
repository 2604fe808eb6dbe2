"""Checks a tidy table, and splits it into training and validation rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import listed, note, option
from ..settings import Settings
from .grid import Grid, split_series
from .schema import Roles, Schema, blanks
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
    """`validation` fixes those rows in a table that is one recording. Later ones are not used."""
    roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
    if roles.known:
        table = without_future_rows(table, settings.id, roles.targets)
    series = split_series(table, settings.id)
    if len(series) == len(table):  # too few rows even to find the step
        require_rows(np.ones(len(series), int), settings.horizon, settings.history)
    timeline = Timeline.infer([one.times for one in series])
    grid = Grid.of(series, timeline)
    valued = table[list(roles.targets)].notna().any(axis=1).to_numpy()
    starts, stops = valued_spans(grid, valued[grid.source] & (grid.source >= 0))
    require_rows(stops - starts, settings.horizon, settings.history)
    cuts = validation_starts(starts, stops, settings.horizon, settings.history)
    if validation is not None:
        cuts, stops = np.array([validation.start]), np.array([validation.stop])
    training = np.arange(len(grid)) < cuts.repeat(np.diff(grid.edges))
    schema = Schema.learn(table, roles, grid, training)
    if unused := [x for x in table.columns[1:] if x not in {*settings.id, *schema.columns}]:
        note(
            f"not used: {listed(unused)}; {option('past')} and {option('known')} "
            "make predictors of columns"
        )
    for line in blanks(table, schema.columns) + grid.gaps():
        note(line)
    split = Split(schema.panel(table, grid, timeline, 0), settings.horizon, starts, cuts, stops)
    return Prepared(
        dataclasses.replace(settings, **dataclasses.asdict(roles)), schema, timeline, split
    )


def without_future_rows(
    table: pd.DataFrame, id: tuple[str, ...], targets: tuple[str, ...]
) -> pd.DataFrame:
    """Rows after a series' last target value only carry the known predictors' future. A series with
    no such value is kept, so that it is reported and not lost."""
    valued = table[list(targets)].notna().any(axis=1)[::-1]
    groups = valued.groupby(series_numbers(table, id)[::-1], sort=False)
    keep = (groups.cummax() | ~groups.transform("any"))[::-1]
    return table if keep.all() else table[keep].reset_index(drop=True)
