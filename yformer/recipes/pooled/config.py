"""The sizes and seasons that a pool works with, and how they follow from the data."""

from dataclasses import dataclass

import numpy as np

from ...data.split import SHORTEST_HISTORY, Split
from ...data.timeline import Timeline
from ...errors import note
from ...settings import Settings

YEARS = 3  # A history holds this many, where a year is short enough to be read.
_WHOLE_SERIES = 0.75  # A history holds the whole of the series that have this share of the rows.
_USUAL_HISTORY = 400  # rows
_LONGEST_HISTORY = 2048  # rows; the smoothing's work grows with them
_TURNS_READ = 4  # of a season
_HORIZONS_READ = 2  # so that the smoothing can try a long lead within its history
_LONGEST_YEAR = 366  # rows; at a finer step the trees learn the year from the dates
# The mixture needs many horizons to learn how its errors grow with the lead. With none, the
# smoothing has this share of the quantiles' spread,
_MOST_PLAIN_SPREAD = 0.6
_MANY_HORIZONS = 300  # and with this many it has half of that.


@dataclass(frozen=True)
class PoolConfig:
    members: tuple[str, ...]
    history: int  # that the smoothing, last year and the trees read
    horizon: int
    targets: int
    seasons: tuple[int, ...]
    year: int  # in rows; 0 where last year's values are not read
    day: int  # in rows; 1 where a step is a day or longer
    dates: tuple[str, ...]  # the parts of a date that the trees read
    weighs_odd_rows: bool
    by_factors: bool  # whether a positive series falls by factors, and so never reaches zero
    plain_spread: float  # the smoothing's share of the quantiles' spread, beside the mixture

    @classmethod
    def of(cls, settings: Settings, split: Split, timeline: Timeline) -> "PoolConfig":
        """Returns the config for this data, as yet without members."""
        lengths = np.sort(split.stops - split.starts)
        longest = int(lengths[np.searchsorted(lengths.cumsum(), _WHOLE_SERIES * lengths.sum())])
        year = timeline.year if timeline.year <= min(_LONGEST_YEAR, longest) else 0
        if timeline.named:  # The longest season that the user named is read like a year.
            fitting = (x for x in timeline.named if x <= min(_LONGEST_HISTORY, longest))
            year = max(fitting, default=0)
        seasons = [x for x in timeline.seasons if 2 * x <= _LONGEST_HISTORY]
        wanted = max(
            _USUAL_HISTORY,
            _HORIZONS_READ * split.horizon,
            (YEARS * year) + year // 4,
            *(_TURNS_READ * x for x in seasons if x < year or not year),
        )
        history = settings.history or max(min(wanted, longest, _LONGEST_HISTORY), SHORTEST_HISTORY)
        for x in timeline.named:
            if x > history:
                note(f"the season of {x:,} rows is not used, as a history has only {history:,}")

        # A history that the user cut short cannot tell odd rows from a season.
        enough = min(longest, _TURNS_READ * max(timeline.seasons, default=1), _USUAL_HISTORY)
        return cls(
            members=(),
            history=history,
            horizon=split.horizon,
            targets=split.panel.targets.shape[1],
            seasons=tuple(x for x in seasons if x < history),
            year=year if year <= history else 0,
            day=timeline.rows_in_a_day,
            dates=timeline.date_parts,
            weighs_odd_rows=history >= enough and not settings.keep_all,
            by_factors=True,
            plain_spread=_MOST_PLAIN_SPREAD / (1 + split.values / split.horizon / _MANY_HORIZONS),
        )
