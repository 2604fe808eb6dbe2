"""The step between rows: where each time lies on it, the times that follow, calendar features."""

import dataclasses
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError, option
from .series import Series

SECOND = 10**6  # Times count in microseconds.
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_CYCLES = {"minute": 60 * SECOND, "hour": HOUR, "day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
UNITS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": 60 * SECOND, "second": SECOND}
UNITS |= {"millisecond": 1000, "microsecond": 1}
JITTER = 0.3  # of a step: a time this near its place is taken to lie there
_STEADY = 0.1  # of a step: how even the gaps must be for an odd one to count as a change of phase
EVERY_DAY = "1111111"
_MOST_PHASES = 1440  # the minutes in a day


class Cycle(NamedTuple):
    sine: int  # which calendar feature is its sine; its cosine is the next
    phases: int


class Placed(NamedTuple):
    positions: np.ndarray  # how many steps each row lies from its series' last, so at most 0
    restarts: np.ndarray  # the rows at which the phase changes
    faults: dict[int, str]  # the series that do not fit the step; the first has the reason


@dataclass(frozen=True)
class Timeline:
    unit: str  # "number", "time" or "month"
    step: float  # in that unit; times are in microseconds
    weekdays: str = EVERY_DAY  # from Monday on, 1 for a day that has rows
    hours: tuple[int, ...] = ()  # the first and last time of day that have rows, if not all do
    day: str = (
        ""  # of a month: a number, "end", "first weekday" or "last weekday". Commas part several
    )
    zone: str = ""  # whose clock the calendar follows
    cycles: tuple[str, ...] = ()  # those that get calendar features
    named: tuple[int, ...] = ()  # seasons that the user gave, in place of those of the cycles
    keeps_time_of_day: bool = True  # whether windows follow the local clock when it changes

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.step:g}"
        if len(self._days) > 1:
            return f"the days {' and '.join(self._days)} of each month"
        unit = (
            "month"
            if self.unit == "month"
            else next((u for u in UNITS if not self.step % UNITS[u]), "second")
        )
        count = self.step / UNITS.get(unit, 1)
        text = f"1 {unit}" if count == 1 else f"{count:g} {unit}s"
        if self.hours:
            text += ", from {:%H:%M} to {:%H:%M}".format(*pd.to_datetime(self.hours, unit="us"))
        if self.weekdays != EVERY_DAY:
            names = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
            closed = [name for name, bit in zip(names, self.weekdays, strict=True) if bit == "0"]
            text += f", not on {' or '.join(closed)}"
        return text

    @property
    def seasons(self) -> tuple[int, ...]:
        """Returns the steps in each day, week or year that the series may repeat in."""
        names = (x for x in self.cycles if x not in ("minute", "hour"))
        found = ((x == "year" and self.year) or round(self._steps_in(x)) for x in names)
        return self.named or tuple(found)

    @property
    def year(self) -> int:
        """Returns the steps in a year, or 0. Where a week holds whole steps, a year is 52 weeks."""
        if self.unit == "number":
            return 0
        week = self._steps_in("week")
        steps = round(52 * week if week >= 0.5 and week % 1 in (0, 0.5) else self._steps_in("year"))
        return steps * (steps > 2)

    @property
    def days(self) -> float:
        """Returns the days in a step, closures aside."""
        return self.step * (_CYCLES["year"] / 12 / len(self._days) if self.day else 1) / DAY

    @property
    def date_parts(self) -> tuple[str, ...]:
        """Names the parts of a date that differ from row to row."""
        if self.unit == "number":
            return ()
        day, week, year = map(self._steps_in, ("day", "week", "year"))
        differs = {
            "time of day": day > 1,
            "weekday": week > 1,
            "day of the month": week > 0.9,
            "day of the year": year > 1,
        }
        return tuple(name for name in differs if differs[name])

    @property
    def rows_in_a_day(self) -> int:
        """Counts the rows in a day, which is 1 where a step is a day or longer."""
        return max(round(self._steps_in("day")), 1) if self.unit == "time" else 1

    def name_of(self, season: int) -> str:
        """Returns a season's name such as " (a week)", if it has one."""
        names = () if self.unit == "number" else ("day", "week", "year")
        found = (x for x in names if abs(self._steps_in(x) - season) <= 0.01 * season + 0.4)
        return next((f" (a {x})" for x in found), "")

    def with_seasons(self, seasons: Sequence[int | str]) -> "Timeline":
        """Returns the timeline with the seasons that the user named.

        Each is a count of steps, or "day", "week" or "year".
        """
        counts = set()
        for season in seasons:
            if isinstance(season, str):
                steps = 0 if self.unit == "number" else round(self._steps_in(season))
                if steps < 2:
                    raise InputError(f"a {season} is no season at a step of {self}")
                season = self.year or steps if season == "year" else steps
            limits.check("rows in a season", season, limits.SEASON)
            counts.add(season)
        return dataclasses.replace(self, named=tuple(sorted(counts)))

    @property
    def season(self) -> int:
        """Returns the season that it most likely repeats in, or 1."""
        return (*self.seasons, 1)[0]

    @property
    def cycle(self) -> Cycle | None:
        """Returns the season's cycle, with a phase for each step that it would have without
        closures."""
        for i, name in enumerate(self.cycles):
            if name not in ("minute", "hour") and abs(self._steps_in(name) - self.season) < 1:
                steps = dataclasses.replace(self, weekdays=EVERY_DAY, hours=())._steps_in(name)
                return Cycle(2 * i, min(round(steps), _MOST_PHASES))
        return None

    @property
    def longest_fill(self) -> int:
        """Returns the most missing steps in a row that do not separate two recordings."""
        return min(max(2 * self.season, 14), limits.FILLED_GAP)

    def placed(self, series: Series, strict: bool = False) -> Placed:
        """Places each row at a whole number of steps. With `strict` the phase may not change."""
        ticks, restarts, faults = self._ticks(series.times), [], dict[int, str]()
        steps = (ticks - self._anchors(series)[series.owner]) / self.step
        positions = np.rint(steps).astype(np.int64)
        off = ~(np.abs(steps - positions) <= JITTER)
        off[1:] |= (positions[1:] <= positions[:-1]) & series.follows
        for i in np.unique(series.owner[off]).tolist():
            gaps = np.diff(steps[rows := series.rows(i)])
            counts = np.maximum(np.rint(gaps), 1).astype(np.int64)
            shifts = np.flatnonzero(np.abs(gaps - counts) > _STEADY) + 1
            # One row that is off on both sides is more likely mistyped.
            lasting = (np.diff(shifts, append=len(gaps) + 1) >= 3).all()
            if lasting and not strict and 0 < len(shifts) <= max((len(gaps) + 1) / 10, 1):
                positions[rows] = np.append(0, counts.cumsum()) - counts.sum()
                restarts += list(rows.start + shifts)
            elif faults:
                faults[i] = ""
            else:
                fault = self._fault(series.times[rows], off[rows])
                faults[i] = f"{series.label(i)}: {fault}" if series.names[i] else fault
        return Placed(positions, np.array(restarts, int), faults)

    def at(self, series: Series, owners: np.ndarray, positions: np.ndarray) -> pd.Index:
        """Returns the times that lie `positions` steps after the last rows of their `owners`."""
        anchors, given = self._anchors(series)[owners], series.times
        if self.unit == "number":
            values = anchors + positions * self.step
            whole = given.dtype.kind == "i" and self.step % 1 == 0
            return pd.Index(values.astype(np.int64) if whole else values.round(12))
        assert isinstance(given, pd.DatetimeIndex)
        ticks = anchors + np.rint(positions * self.step).astype(np.int64)
        if self.unit == "month":
            ticks = self._date(ticks) * DAY + wall_clock(given[series.edges[1:] - 1])[owners] % DAY
        elif self._has_closures:
            days, since_opening = np.divmod(ticks, self._day_length)
            dates = np.busday_offset(np.datetime64(0, "D"), days, "forward", self.weekdays)
            ticks = dates.astype(np.int64) * DAY + self._opening + since_opening
        times = pd.DatetimeIndex(ticks.astype("M8[us]"))
        if given.tz is None:
            return times
        if not self._follows_clock:
            return times.tz_localize("UTC").tz_convert(given.tz)
        return times.tz_localize(given.tz, np.ones(len(times), bool), "shift_forward")

    def around(self, series: Series, positions: np.ndarray) -> pd.Index:
        """Returns the times at the same positions for each series in turn."""
        owners = np.arange(len(series)).repeat(len(positions))
        return self.at(series, owners, np.tile(positions, len(series)))

    def steps_after(self, times: pd.Index, start: object) -> np.ndarray:
        ticks = self._ticks(times.insert(0, start))
        return np.asarray(np.rint((ticks[1:] - ticks[0]) / self.step).astype(np.int64))

    def require_like(self, times: pd.Index) -> None:
        if isinstance(times, pd.DatetimeIndex) == (self.unit == "number"):
            had, has = ("numbers", "dates") if self.unit == "number" else ("dates", "numbers")
            raise InputError(f"the model's times were {had}, and these are {has}")

    def on_clock_of(self, series: Series) -> "Timeline":
        """Returns the timeline with the zone that their offsets came from, unless it has one whose
        clock changes."""
        fixed = self.zone.startswith("UTC") and self.unit == "time" and not self._follows_clock
        if fixed and series.zone and self.keeps_time_of_day:
            return dataclasses.replace(self, zone=series.zone)
        return self

    def calendar(self, times: pd.Index) -> np.ndarray:
        """Returns the sine and cosine of each cycle's phase on the local clock: [rows, 2
        * cycles]."""
        features = np.empty((len(times), 2 * len(self.cycles)), np.float32)
        if self.cycles:
            clock = self.local_clock(times)
            for i, name in enumerate(self.cycles):
                angle = clock % _CYCLES[name] * (2 * np.pi / _CYCLES[name])
                features[:, 2 * i], features[:, 2 * i + 1] = np.sin(angle), np.cos(angle)
        return features

    def local_clock(self, times: pd.Index) -> np.ndarray:
        """Returns microseconds since 1970 on that clock, or 0 for numbers."""
        if not isinstance(times, pd.DatetimeIndex):
            return np.zeros(len(times), np.int64)
        return wall_clock(times.tz_convert(_zone(self.zone)) if self.zone and times.tz else times)

    def offsets(self, times: pd.Index) -> np.ndarray | None:
        """Returns the whole steps by which the local clock is ahead of its first offset, if that
        changes while the steps keep their length."""
        if self.unit == "number" or self._follows_clock or getattr(times, "tz", None) is None:
            return None
        if not self.keeps_time_of_day:
            return None
        ahead = self.local_clock(times) - self._ticks(times)
        steps = np.rint((ahead - ahead[0]) / self.step).astype(np.int64)
        return steps if steps.any() else None

    def with_cycles(self, span: int, rows: int) -> "Timeline":
        """Returns the timeline with the cycles that the rows can show.

        A cycle must hold several steps and be seen twice, or it only helps memorise dates.
        """
        if self.unit == "number":
            return self
        most = min(span + 1, 2 * rows) / 1.95
        return dataclasses.replace(
            self, cycles=tuple(name for name in _CYCLES if 2 < self._steps_in(name) <= most)
        )

    def nearest_days(self, times: pd.Index) -> np.ndarray:
        """Returns the scheduled day nearest to each time at a step of months, in days
        since 1970."""
        return self._date(self._ticks(times))

    @property
    def _days(self) -> list[str]:
        return self.day.split(",")

    def _date(self, ticks: np.ndarray) -> np.ndarray:
        months, which = np.divmod(ticks, len(self._days))
        return np.choose(which, [day_of_month(months, day) for day in self._days])

    @property
    def _has_closures(self) -> bool:
        return bool(self.hours) or self.weekdays != EVERY_DAY

    @property
    def _follows_clock(self) -> bool:
        """Tells whether a step keeps the time of day across a clock change, and not its length."""
        return self.unit == "month" or self.step >= DAY or self._has_closures

    @property
    def _opening(self) -> int:
        return self.hours[0] if self.hours else 0

    @property
    def _day_length(self) -> int:
        return int(self.hours[1] - self.hours[0] + self.step) if self.hours else DAY

    def _ticks(self, times: pd.Index) -> np.ndarray:
        """Returns a count that rises evenly from row to row, since it stands still during
        closures."""
        self.require_like(times)
        if not isinstance(times, pd.DatetimeIndex):
            return times.to_numpy(np.float64)
        if not self._follows_clock:
            return times.as_unit("us").to_numpy("M8[us]").astype(np.int64)
        clock = wall_clock(times)
        if self.unit == "month":
            months = clock.astype("M8[us]").astype("M8[M]").astype(np.int64)
            if (count := len(self._days)) == 1:
                return months
            near = months * count + np.arange(-1, count + 1)[:, None]  # a payday may come early
            return np.choose(np.abs(self._date(near) - clock // DAY).argmin(0), near)
        if not self._has_closures:
            return clock
        dates, since_opening = (clock // DAY).astype("M8[D]"), clock % DAY - self._opening
        closed = ~np.is_busday(dates, self.weekdays)
        closed |= (since_opening < -JITTER * self.step) | (since_opening >= self._day_length)
        if closed.any():
            raise InputError(f"the step is {self}, but there is a row at {times[closed.argmax()]}")
        days = np.busday_count(np.datetime64("1000-01-01"), dates, self.weekdays)
        days -= np.busday_count("1000-01-01", "1970-01-01", self.weekdays)
        ticks: np.ndarray = days * self._day_length + since_opening
        return ticks

    def _anchors(self, series: Series) -> np.ndarray:
        """Returns where each series' last time would lie if it had none of the jitter of its
        neighbours."""
        rows = series.edges[1:, None] + np.arange(-5, 0)
        real = rows >= series.edges[:-1, None]
        ticks = self._ticks(series.times[np.where(real, rows, rows[:, -1:]).ravel()]).reshape(-1, 5)
        lags = (ticks - ticks[:, -1:]) / self.step
        jitters = np.sort(np.where(real, lags - np.rint(lags), np.inf)) * self.step
        jitter = jitters[np.arange(len(rows)), real.sum(1) // 2]
        if self.unit == "number":
            return np.asarray(ticks[:, -1] + jitter * (np.abs(jitter) > 1e-6 * self.step))
        return np.asarray(ticks[:, -1] + np.rint(jitter).astype(np.int64))

    def _fault(self, times: pd.Index, off: np.ndarray) -> str:
        at = int(off.argmax() if 2 * off.sum() < len(off) else len(off) - 1 - off[::-1].argmax())
        near = times[at - 1] if at else times[1]
        return (
            f"the times are not evenly spaced: the step is {self}, but {times[at]} and {near} "
            f"do not fit it; correct that row, or {advice_on_steps(times)}, and for a log of "
            f"changes {option('repeats', 'hold')}"
        )

    def _steps_in(self, cycle: str) -> float:
        if self.unit == "month":
            return 12 * len(self._days) / self.step if cycle == "year" else 0
        share = self._day_length / DAY if _CYCLES[cycle] >= DAY else 1.0
        share *= self.weekdays.count("1") / 7 if _CYCLES[cycle] > DAY else 1
        return _CYCLES[cycle] * share / self.step


def advice_on_steps(times: pd.Index, action: str = "resample the rows") -> str:
    """Advises `every`, with a step that holds a row or two on average."""
    if not isinstance(times, pd.DatetimeIndex):
        return f"{action} with {option('every', 'STEP')}"
    gap = np.ptp(wall_clock(times)) / max(times.nunique() - 1, 1) / SECOND
    steps = {"1s": 0.5, "1min": 30, "15min": 450, "1h": 3000, "1d": 130_000, "1w": 500_000}
    return f"{action} with {option('every', next((x for x in steps if gap <= steps[x]), '1mo'))}"


def wall_clock(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy("M8[us]").astype(np.int64)


def _zone(name: str) -> str | datetime.timezone:
    if found := re.fullmatch(r"UTC([+-]\d\d):(\d\d)", name):
        minutes = int(found[1][0] + found[2])
        return datetime.timezone(datetime.timedelta(hours=int(found[1]), minutes=minutes))
    return name


def day_of_month(months: np.ndarray, day: str) -> np.ndarray:
    first = months.astype("M8[M]").astype("M8[D]")
    last = (months + 1).astype("M8[M]").astype("M8[D]") - 1
    if day.endswith("weekday"):
        forward = day.startswith("first")
        days = np.busday_offset(first if forward else last, 0, "forward" if forward else "backward")
    else:
        days = last if day == "end" else np.minimum(first + (int(day) - 1), last)
    return days.astype(np.int64)
