"""A region's public holidays and the days around them, as predictors that are known ahead."""

import itertools

import numpy as np
import pandas as pd

from ..errors import InputError, option
from .timeline import DAY, Timeline

_LONGEST_STEP, _LONGEST_NAMED_STEP = 100, 20  # in days
_MOST_NAMES = 16  # the commonest get an effect of their own
_BETWEEN = 7  # days from one holiday to the next, which many take off
_MARGIN = 400  # days


def calendar(region: str, years: range = range(0)) -> pd.Series:
    """The holidays' names, by days since 1970. A region is like "DE" or "DE-BY"."""
    import holidays  # late, since it takes a while

    country, _, part = region.partition("-")
    try:
        # In the country's own language, or the names would depend on the locale.
        language = holidays.country_holidays(country.upper()).default_language
        found = holidays.country_holidays(
            country.upper(), part.upper() or None, years, language=language
        )
    except NotImplementedError as error:
        example = f"{option('holidays', 'DE')} or {option('holidays', 'US-CA')}"
        raise InputError(f"no holidays for {region!r} ({error}); write it like {example}") from None
    days = np.array(list(found), "M8[D]").astype(np.int64)
    return pd.Series(list(found.values()), days, object).sort_index()


def names(region: str, timeline: Timeline, times: pd.Index) -> tuple[str, ...]:
    if timeline.unit == "number" or timeline.days > _LONGEST_STEP:
        raise InputError(f"{option('holidays')} needs dates that are at most a quarter apart")
    days = timeline.local_clock(times) // DAY
    seen = _around(region, days).loc[days.min() : days.max()].value_counts(sort=False)
    common = seen.sort_values(ascending=False, kind="stable")[:_MOST_NAMES]
    return tuple(common.index) if timeline.days <= _LONGEST_NAMED_STEP else ()


def predictors(
    region: str, named: tuple[str, ...], timeline: Timeline, times: pd.Index
) -> np.ndarray:
    """[times, 6]: the holidays in a step; those on a working day; the holidays in the next step and
    in the last; the days that bridge to a weekend or another holiday; and the name's number."""
    days = timeline.local_clock(times) // DAY
    holidays, step = _around(region, days), max(round(timeline.days), 1)
    off = holidays.index.to_numpy()
    working, weekday = off[(off + 3) % 7 < 5], (off + 3) % 7
    between = [np.arange(x + 1, y) for x, y in itertools.pairwise(off) if y - x <= _BETWEEN]
    bridges = np.concatenate([off[weekday == 1] - 1, off[weekday == 3] + 1, *between])

    def count(marked: np.ndarray, shift: int = 0) -> np.ndarray:
        first = days + shift * step
        return np.searchsorted(marked, first + step) - np.searchsorted(marked, first)

    numbers = np.append(pd.Index(named).get_indexer(pd.Index(holidays)), -1)
    name = np.where(count(off) > 0, numbers[np.searchsorted(off, days)], -1)
    counts = count(off), count(working), count(off, 1), count(off, -1)
    return np.stack([*counts, count(np.setdiff1d(bridges, off)) / step, name], 1)


def _around(region: str, days: np.ndarray) -> pd.Series:
    ends = np.array([days.min() - _MARGIN, days.max() + _MARGIN], "M8[D]")
    first, last = ends.astype("M8[Y]").astype(int) + 1970
    return calendar(region, range(max(first, 1), last + 1))
