"""Sets up the smoothing, last year's values and the trees for the data."""

import numpy as np

from ...data.split import SHORTEST_HISTORY, Split
from ...data.timeline import Timeline
from ...errors import note
from ...settings import Settings
from .last_year import YEARS
from .trees import Rows, rows
from .untrained import UntrainedConfig

_OF_ROWS = 0.75  # a history holds the whole of the series that have this share of the rows
_USUAL_HISTORY, _SEASONS_READ, _HORIZONS_READ, _LONGEST = 400, 4, 2, 2048
_LONGEST_YEAR = 366  # rows; at a finer step the trees learn the year from the dates
_FEWEST_VALUES = 400  # for trees
_VALIDATED = 0.2  # rows, for each that trains
_ROWS_FOR_A_VALUE, _MOST_ROWS = 12, {"default": 80_000, "quick": 30_000}


def config(settings: Settings, split: Split, timeline: Timeline) -> UntrainedConfig:
    lengths = np.sort(split.stops - split.starts)
    longest = int(lengths[np.searchsorted(lengths.cumsum(), _OF_ROWS * lengths.sum())])
    year = timeline.year if timeline.year <= min(_LONGEST_YEAR, longest) else 0
    if timeline.named:  # then the longest is read like a year
        year = max((x for x in timeline.named if x <= min(_LONGEST, longest)), default=0)
    seasons = [x for x in timeline.seasons if 2 * x <= _LONGEST]
    wanted = max(
        _USUAL_HISTORY,
        _HORIZONS_READ * split.horizon,
        (YEARS * year) + year // 4,
        *(_SEASONS_READ * x for x in seasons if x < year or not year),
    )
    history = settings.history or max(min(wanted, longest, _LONGEST), SHORTEST_HISTORY)
    for x in timeline.named:
        if x > history:
            note(f"the season of {x:,} rows is not used, as a history has only {history:,}")
    return UntrainedConfig(
        history,
        split.horizon,
        split.panel.targets.shape[1],
        tuple(x for x in seasons if x < history),
        year * (year <= history),
        timeline.date_parts,
        history >= min(longest, _SEASONS_READ * max(timeline.seasons, default=1), _USUAL_HISTORY),
    )


def rows_for_trees(settings: Settings, split: Split, config: UntrainedConfig) -> list[Rows]:
    """The training rows and the validation rows, or none where the values are too few."""
    if split.values < _FEWEST_VALUES:
        return []
    wanted = min(_ROWS_FOR_A_VALUE * split.values, _MOST_ROWS[settings.recipe])
    fewest = int(np.clip(config.history // 4, SHORTEST_HISTORY, 2 * max((*config.seasons, 12))))
    windows = split.ragged_training(config.history, fewest), split.validation(config.history, True)
    found = [
        rows(config, x.but(by_column=True), count, settings.seed)
        for x, count in zip(windows, (wanted, int(wanted * _VALIDATED)), strict=True)
        if len(x)
    ]
    return found * (sum(len(x.labels) > 0 for x in found) == len(windows))
