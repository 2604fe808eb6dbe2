"""Finding the step between rows, and the days and hours that have none."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import InputError
from .series import Series
from .timeline import DAY, EVERY_DAY, HOUR, JITTER, UNITS, Timeline, day_of_month, wall_clock

_MOST_ROWS = 0.5  # the share that a step must fit


def infer_timeline(series: Series) -> Timeline:
    """Returns the likeliest timeline that fits every series, or else all but a few."""
    if not series.follows.any():
        raise InputError("at least 2 rows of one series are needed to find the step")
    candidates, tried = list(_candidates(series)), []
    for strict, timeline in itertools.product((True, False), candidates):
        try:
            positions, _, faults = timeline.placed(series, strict)
        except InputError as error:
            positions, faults = np.zeros(0, int), dict.fromkeys(range(len(series)), str(error))
        if not faults:
            return timeline.with_cycles(-positions.min(), len(positions))
        tried.append((timeline, positions, faults))
    for timeline, positions, faults in tried[len(candidates) :]:
        fitting = ~np.isin(series.owner, list(faults))
        if fitting.mean() >= _MOST_ROWS:
            return timeline.with_cycles(-positions[fitting].min(), int(fitting.sum()))
    raise InputError(next(iter(tried[0][2].values())) if tried else "the times have no step")


def completeness(microseconds: np.ndarray) -> float:
    """Returns the share of the steps from the first time to the last that have a row; 0 if
    irregular."""
    series = Series.one(pd.DatetimeIndex(np.unique(microseconds).astype("M8[us]")))
    try:
        positions, _, faults = infer_timeline(series).placed(series, strict=True)
    except InputError:
        return 0.0
    return 0.0 if faults else len(positions) / float(1 - positions[0])


def _mode(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    result: float = distinct[counts.argmax()].item()
    return result


def _candidates(series: Series) -> Iterator[Timeline]:
    """Yields the timelines to try, the likeliest first."""
    times, follows = series.times, series.follows
    if not isinstance(times, pd.DatetimeIndex):
        gaps = np.diff(times.to_numpy(np.float64))[follows]
        usual = float(f"{np.quantile(gaps, 0.4, method='lower'):.6g}")
        yield from (Timeline("number", step) for step in _steps(gaps, usual))
        return

    zone = str(times.tz or "")
    if zone.startswith("tz"):  # one of dateutil's, which has no name to be saved under
        zone = ""
    clock, several = wall_clock(times), (series.lengths > 1)[series.owner]
    gaps, clock = np.diff(clock)[follows], clock[several]
    gaps = gaps[gaps > 0] if gaps.max() > 0 else np.array([HOUR])  # the hour of a clock change
    middle = int(np.quantile(gaps, 0.4, method="lower"))
    if middle >= 27 * DAY and ((gaps % (7 * DAY)).any() or len(gaps) < 4):
        month, days = clock.astype("M8[us]").astype("M8[M]").astype(np.int64), clock // DAY
        step = _mode(np.diff(month)[np.diff(series.owner[several]) == 0])
        usual_day = str(int(_mode(days - day_of_month(month, "1"))) + 1)
        rules = ["end", usual_day, "last weekday", "first weekday"]
        rule = max(rules, key=lambda rule: int((day_of_month(month, rule) == days).sum()))
        if step > 0 and np.abs(day_of_month(month, rule) - days).max() <= 6:
            yield Timeline("month", step, day=rule, zone=zone)

    if 9 * DAY <= middle <= 17 * DAY and (gaps % (7 * DAY)).any():
        yield from _within_months(clock // DAY, 2 if middle > 12 * DAY else 3, zone)

    unit = next(size for size in UNITS.values() if size <= 1.1 * middle and size != 7 * DAY)
    usual = middle if 3 * (gaps == middle).sum() > len(gaps) else round(middle / unit) * unit
    for step in _steps(gaps, usual, rounded=usual < DAY):
        if step <= DAY and DAY % step == 0 and (closures := _closures(clock, int(step))):
            yield Timeline("time", step, *closures, zone=zone)
        yield Timeline("time", step, zone=zone)


def _within_months(days: np.ndarray, count: int, zone: str) -> Iterator[Timeline]:
    """Yields a timeline of two or three days in each month, if the rows have one.

    A row may have moved to a working day nearby.
    """
    dates = pd.DatetimeIndex(days.astype("M8[D]"))
    usual = pd.Series(np.where(dates.is_month_end, 31, dates.day)).value_counts().index[:count]
    rule = ",".join("end" if day == 31 else str(day) for day in sorted(usual))
    timeline = Timeline("month", 1, day=rule, zone=zone)
    off = np.abs(timeline.nearest_days(dates) - days)
    if len(usual) == count and off.max() <= 4 and (off == 0).mean() >= 0.5:
        yield timeline


def _steps(gaps: np.ndarray, usual: float, rounded: bool = True) -> list[float]:
    """Returns the usual gap; the mean of those near it, if times may be `rounded`; and a short one,
    for a series that lacks most of its rows."""
    near = gaps[(np.abs(gaps - usual) <= JITTER * usual) & rounded]
    common = gaps[gaps <= np.quantile(gaps, 0.05, method="lower")].max()
    steps = [usual, float(near.mean()) if len(near) else usual, float(common)]
    return [step for step in dict.fromkeys(steps) if step > 0]


def _closures(clock: np.ndarray, step: int) -> tuple[str, tuple[int, ...]] | None:
    """Returns the weekdays and hours that have rows, if others regularly have none."""
    days = np.unique(clock // DAY)
    weekdays, hours = EVERY_DAY, ()
    seen = np.bincount((days + 3) % 7, minlength=7)
    if len(days) >= 10 and (np.diff(days) <= 4).mean() > 0.8 and np.median(seen) >= 2:
        weekdays = "".join("1" if count else "0" for count in seen)
    first, last = int((clock % DAY).min()), int((clock % DAY).max())
    daily = len(days) >= 3 and step < DAY and (last - first) % step == 0
    if daily and last - first + 1.5 * step < DAY:
        return weekdays, (first, last)
    return None if weekdays == EVERY_DAY else (weekdays, hours)
