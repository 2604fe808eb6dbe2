"""A region's public holidays and the days around them, as predictors that are known ahead."""

import functools
import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, option
from .timeline import DAY, Timeline

_LONGEST_STEP = 100  # days; a longer step holds the same holidays every time
_LONGEST_NAMED_STEP = 20  # days; a longer step holds several, so no name tells it apart
_MOST_NAMES = 16  # The commonest get an effect of their own.
_BETWEEN = 7  # days from one holiday to the next, which many take off
_MARGIN = 400  # days around the rows, in which holidays are looked up


def weekday(days: np.ndarray) -> np.ndarray:
    """Returns 0 for Monday and 6 for Sunday, from days since 1970."""
    return (days + 3) % 7


@dataclass(frozen=True)
class Holidays:
    names: pd.Series  # by days since 1970, in order. "; " parts the names of one day.
    weekend: tuple[int, ...] = (5, 6)

    @classmethod
    def around(cls, region: str, days: np.ndarray) -> "Holidays":
        """Looks up those near the days. A region is like "DE" or "DE-BY", and "" has none."""
        if not region:
            return cls(pd.Series([], np.zeros(0, np.int64), object))
        ends = np.array([days.min() - _MARGIN, days.max() + _MARGIN], "M8[D]")
        first, last = ends.astype("M8[Y]").astype(int) + 1970
        found = _calendar(region, range(max(first, 1), last + 1))
        dates = np.array(list(found), "M8[D]").astype(np.int64)
        names = pd.Series([_plain_name(x, region) for x in found.values()], dates, object)
        return cls(names.sort_index(), tuple(sorted(found.weekend)))

    @property
    def days(self) -> np.ndarray:
        return self.names.index.to_numpy()

    def on_the_weekend(self, days: np.ndarray) -> np.ndarray:
        return np.isin(weekday(days), self.weekend)


def names(region: str, timeline: Timeline, times: pd.Index) -> tuple[str, ...]:
    """Returns the holidays that get an effect of their own."""
    if timeline.unit == "number" or timeline.days > _LONGEST_STEP:
        raise InputError(f"{option('holidays')} needs dates that are at most a quarter apart")
    days = timeline.local_clock(times) // DAY
    seen = Holidays.around(region, days).names.loc[days.min() : days.max()].value_counts(sort=False)
    common = seen.sort_values(ascending=False, kind="stable")[:_MOST_NAMES]
    return tuple(common.index) if timeline.days <= _LONGEST_NAMED_STEP else ()


def predictors(
    region: str, named: tuple[str, ...], timeline: Timeline, times: pd.Index
) -> np.ndarray:
    """Returns six columns for the times.

    They count the holidays in a step, those on a working day, the holidays in the next step and in
    the last, and the days that bridge to a weekend or another holiday. The last is the holiday's
    place among those that are `named`, or -1.
    """
    days = timeline.local_clock(times) // DAY
    holidays = Holidays.around(region, days)
    off, weekend = holidays.days, holidays.on_the_weekend
    step = max(round(timeline.days), 1)
    bridges = [np.arange(x + 1, y) for x, y in itertools.pairwise(off) if y - x <= _BETWEEN]
    bridges += [off[weekend(off + 2 * x) & ~weekend(off + x)] + x for x in (-1, 1)]

    def count(marked: np.ndarray, shift: int = 0) -> np.ndarray:
        first = days + shift * step
        return np.searchsorted(marked, first + step) - np.searchsorted(marked, first)

    places = {_plain_name(x, region): i for i, x in reversed(list(enumerate(named)))}
    numbers = np.array([*(places.get(x, -1) for x in holidays.names), -1])
    columns = [
        count(off),
        count(off[~weekend(off)]),
        count(off, 1),
        count(off, -1),
        count(np.setdiff1d(np.concatenate(bridges), off)) / step,
        np.where(count(off) > 0, numbers[np.searchsorted(off, days)], -1),
    ]
    return np.stack(columns, 1)


@functools.lru_cache(8)
def _calendar(region: str, years: range = range(0)) -> Any:
    import holidays  # It takes a while to import.

    country, _, part = region.partition("-")
    try:
        whole = holidays.country_holidays(country.upper())
        parts = {x.casefold(): x for x in (*whole.subdivisions, *whole.subdivisions_aliases)}
        # The names are in the country's own language, or they would depend on the locale.
        return holidays.country_holidays(
            country.upper(),
            subdiv=parts.get(part.casefold(), part) or None,
            years=years,
            language=whole.default_language,
        )
    except NotImplementedError as error:
        example = f"{option('holidays', 'DE')} or {option('holidays', 'US-CA')}"
        raise InputError(f"no holidays for {region!r} ({error}); write it like {example}") from None


def _plain_name(name: str, region: str) -> str:
    """Takes off the label, such as "(estimated)", of a date that has not been announced yet."""
    calendar = _calendar(region)

    def label(kind: str) -> str:
        return str(calendar.tr(getattr(calendar, f"{kind}_label", "%s")))

    parts = name.split("; ")
    for kind, plain in (("observed_estimated", label("observed")), ("estimated", "%s")):
        if label(kind) != "%s":
            pattern = re.compile(re.escape(label(kind)).replace("%s", "(.+)"))
            parts = [plain % found[1] if (found := pattern.fullmatch(x)) else x for x in parts]
    return "; ".join(parts)
