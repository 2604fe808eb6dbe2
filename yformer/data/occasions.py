"""Occasions: days that come back by a rule of the calendar, such as each month's last working day
or the day before Easter Monday. Days count from 1970. Saved models keep the occasions' names."""

import numpy as np
import pandas as pd

from .public_holidays import Holidays, weekday

FEWEST_TIMES = 3  # An occasion that is no holiday must have come so often to count.
_AROUND = 7  # days before and after a holiday that are occasions
_CLOSE = 2  # days; so near a holiday, one peak is more likely its doing than a glitch
_PAY_PERIODS = (14, 28)  # days
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_REGULAR = 0.75  # A value follows a rule if it comes this share of the times that the rule does,
_COVERED = 0.8  # and such rules cover this share of its times.
_RARE = 0.35  # A value at a larger share of all times would follow any rule.


class Occasions:
    """Those of a span of days. A row has an occasion if any of its `step` days does."""

    def __init__(self, days: np.ndarray, region: str = "", step: int = 1) -> None:
        holidays = Holidays.around(region, days)
        self._step = step
        self._days: dict[str, np.ndarray] = {}
        self.fewest: dict[str, int] = {}  # by name: how often each must have come to count
        self._add_days_of_months(days, holidays)
        for period in _PAY_PERIODS:
            every = np.arange(days.min() // period, (days.max() + step) // period + 1) * period
            for phase in range(period if step == 1 else 0):
                self._add(f"every {period} days from {np.datetime64(phase, 'D')}", every + phase)
        self._add_holidays(holidays)

    def marks(self, name: str, days: np.ndarray) -> np.ndarray:
        """Marks the rows that begin on `days` and have the occasion."""
        own = self._days.get(name, days[:0])
        return np.asarray(np.searchsorted(own, days + self._step) > np.searchsorted(own, days))

    def _add(self, name: str, days: np.ndarray, fewest: int = FEWEST_TIMES) -> None:
        self._days[name], self.fewest[name] = np.sort(days.astype(np.int64)), fewest

    def _add_days_of_months(self, days: np.ndarray, holidays: Holidays) -> None:
        ends = np.array([days.min(), days.max()], "M8[D]").astype("M8[M]")
        months = np.arange(ends[0] - 1, ends[1] + 2)
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        working = np.busdaycalendar(
            [x not in holidays.weekend for x in range(7)], holidays.days.astype("M8[D]")
        )
        dates = {"the last day": last} | {
            f"day {n}": np.minimum(first + (n - 1), last) for n in range(1, 31)
        }
        for name, own in dates.items():
            self._add(f"{name} of a month", own)
            self._add(
                f"{name} of a month, or the next working day",
                np.busday_offset(own, 0, "forward", busdaycal=working),
            )
            self._add(
                f"{name} of a month, or the working day before",
                np.busday_offset(own, 0, "backward", busdaycal=working),
            )
            for month in range(3):
                in_quarter = months.astype(np.int64) % 3 == month
                self._add(f"{name} of month {month + 1} of a quarter", own[in_quarter])
        start, stop = first.astype(np.int64), last.astype(np.int64)
        for number, name in enumerate(_WEEKDAYS):
            self._add(f"the last {name} of a month", stop - (weekday(stop) - number) % 7)
            for week in range(4):
                own = start + (number - weekday(start)) % 7 + 7 * week
                self._add(f"{name} {week + 1} of a month", own)

    def _add_holidays(self, holidays: Holidays) -> None:
        if not len(off := holidays.days):
            return
        self._add("a holiday", off)
        self._add("a holiday on a working day", off[~holidays.on_the_weekend(off)])
        names = holidays.names.str.split("; ").explode()
        for name in names.unique():
            own = names.index[names == name].to_numpy()
            self._add(name, own, fewest=1)
            starts, ends = own[~np.isin(own - 1, own)], own[~np.isin(own + 1, own)]
            for count in range(1, _AROUND + 1):
                fewest = 1 if count <= _CLOSE else 2
                self._add(f"day {count} before {name}", starts - count, fewest)
                self._add(f"day {count} after {name}", ends + count, fewest)


def follows_a_rule(times: pd.DatetimeIndex, marked: np.ndarray, weekly: bool = True) -> bool:
    """Tells whether the marked rows come back by the calendar, as a rent does.

    Without `weekly`, only rules of a month or a year count.
    """
    at = pd.Series(marked).groupby(times.tz_localize(None)).any()
    moments, hits = pd.DatetimeIndex(at.index), at.to_numpy()
    if hits.sum() < FEWEST_TIMES or hits.mean() > _RARE:
        return False
    clock = moments - moments.normalize()
    usual = np.asarray(clock.isin(clock[hits]))  # Other times of day say nothing against a rule.
    moments, hits, clock = moments[usual], hits[usual], clock[usual]
    days = moments.to_numpy("M8[D]").astype(np.int64)

    occasions, covered = Occasions(days), np.zeros(len(days), bool)
    rules = [occasions.marks(x, days) for x in occasions.fewest if weekly or "month" in x]
    keys = [moments.month * 100 + moments.day, *([clock, weekday(days)] if weekly else [])]
    for key in (pd.Index(np.asarray(x)) for x in keys):
        rules += [np.asarray(key == x) for x in key[hits].value_counts().index[:31]]
    for rule in rules:
        on_several_days = len(np.unique(days[rule & hits])) >= FEWEST_TIMES
        if on_several_days and hits[rule].mean() >= _REGULAR:
            covered |= rule
    return bool(covered[hits].mean() >= _COVERED)
