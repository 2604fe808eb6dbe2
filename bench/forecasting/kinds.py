"""Seeded series that tempt a rule into a silly forecast, each beside a twin that the same rule
must leave alone. Levels, noise, lengths and dates are drawn anew for every series."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import holidays
import numpy as np
import pandas as pd
from numpy.random import Generator


class Case(NamedTuple):
    table: pd.DataFrame  # time, y and perhaps more. Each series' last `horizon` rows are the test.
    horizon: int
    season: int
    options: dict[str, Any]


def _case(times: pd.Index, y: np.ndarray, horizon: int, season: int, **known: np.ndarray) -> Case:
    table = pd.DataFrame({"time": times, "y": y.astype(float), **known})
    return Case(table, horizon, season, {"known": list(known)})


def _times(rng: Generator, rows: int, step: str = "D") -> pd.DatetimeIndex:
    start = pd.Timestamp("2015-01-01") + pd.Timedelta(days=int(rng.integers(2000)))
    return pd.date_range(start, periods=rows, freq=step)


def _seasonal(rng: Generator, rows: int, season: int = 7) -> np.ndarray:
    """Returns a positive series with a season, a slow drift and noise."""
    level = 10 ** rng.uniform(1.5, 3.5)
    wave = np.sin(2 * np.pi * (np.arange(season) / season + rng.random()))
    shape = 1 + rng.uniform(0.05, 0.25) * wave + rng.normal(0, 0.04, season)
    drift = rng.normal(0, 0.003, rows).cumsum()
    noise = rng.normal(0, rng.uniform(0.02, 0.08), rows)
    return np.asarray(level * shape[np.arange(rows) % season] * np.exp(drift + noise))


def _plain(rng: Generator, step: str, season: int, rows: tuple[int, int], horizon: int) -> Case:
    count = int(rng.integers(*rows))
    return _case(_times(rng, count, step), _seasonal(rng, count, season), horizon, season)


def _odd_last_rows(
    rng: Generator, factors: tuple[float, float], stood: tuple[int, int], lasts: bool
) -> Case:
    rows, horizon = int(rng.integers(150, 400)), int(rng.choice([14, 28, 45]))
    y, origin = _seasonal(rng, rows), rows - horizon
    count = int(rng.integers(*stood))
    stop = rows if lasts else origin + int(rng.integers(count + 1))
    y[origin - count : stop] *= rng.uniform(*factors)
    return _case(_times(rng, rows), y, horizon, 7)


def _outage(rng: Generator, lasts: bool) -> Case:
    rows, horizon = int(rng.integers(600, 900)), 48
    y, count = _seasonal(rng, rows, 24), int(rng.integers(3, 20))
    stop = rows if lasts else rows - horizon + int(rng.integers(count))
    y[rows - horizon - count : stop] *= rng.uniform(0.2, 0.4) if lasts else 0
    return _case(_times(rng, rows, "h"), y, horizon, 24)


def _reopening(rng: Generator) -> Case:
    rows, horizon = int(rng.integers(150, 400)), 21
    y, stop = _seasonal(rng, rows), rows - horizon - int(rng.integers(2, 8))
    y[stop - int(rng.integers(2, 15)) : stop] = 0
    return _case(_times(rng, rows), y, horizon, 7)


def _last_zero(rng: Generator, lasts: bool) -> Case:
    rows, horizon = int(rng.integers(80, 160)), 8
    y = np.rint(rng.uniform(4, 30) * np.exp(rng.normal(0, 0.01, rows).cumsum()))
    y[(burst := rng.integers(20)) : burst + 3] *= [8, 5, 2]
    y[-horizon - 1 : None if lasts else -horizon] = 0
    return _case(_times(rng, rows, "W"), y, horizon, 1)


def _monthly_peak(rng: Generator, regular: bool) -> Case:
    rows, horizon = int(rng.integers(300, 800)), 31
    y, times = _seasonal(rng, rows), _times(rng, rows)
    rule = str(rng.choice(["ME", "BME", "WOM-1FRI", "SMS"]))
    peaks = times.isin(pd.date_range(times[0], times[-1], freq=rule))
    peaks = peaks if regular else rng.permutation(peaks)
    return _case(times, y * np.where(peaks, rng.uniform(2, 4), 1), horizon, 7)


def _payment(rng: Generator, regular: bool) -> Case:
    rows, horizon = int(rng.integers(200, 500)), 31
    y, times = _seasonal(rng, rows), _times(rng, rows)
    rule = str(rng.choice(["MS", "BMS", "2W-FRI"]))
    paid = times.isin(pd.date_range(times[0], times[-1], freq=rule))
    if not regular:  # Then it is a logger's code, and the test has none.
        paid = rng.permutation(paid) & (np.arange(rows) < rows - horizon)
    return _case(times, np.where(paid, -np.round(20 * y.mean(), -2), y), horizon, 7)


def _near_a_holiday(rng: Generator, years: tuple[float, float], returns: bool, told: bool) -> Case:
    """Returns a series whose test rows have a holiday.

    Without `returns`, an earlier one had a glitch beside it.
    """
    choices = [("GB", "Good Friday"), ("US", "Thanksgiving"), ("CA", "Labour Day")]
    region, name = choices[rng.integers(3) if told else rng.integers(1, 3)]
    calendar = holidays.country_holidays(region, years=range(2015, 2025), language="en_CA")
    days = pd.DatetimeIndex(sorted(calendar.get_named(name))) + pd.Timedelta(
        days=int(rng.choice([-1, 1]))
    )
    horizon, rows = 21, int(365 * rng.uniform(*years))
    end = days[int(rng.integers(5, len(days)))] + pd.Timedelta(days=int(rng.integers(1, 14)))
    y, times = _seasonal(rng, rows), pd.date_range(end=end, periods=rows)
    peaks = np.flatnonzero(times.isin(days))
    y[peaks if returns else peaks[-2]] *= rng.uniform(4, 7)
    case = _case(times, y, horizon, 7)
    return case._replace(options={"holidays": region} if told else {})


def _yearly_peak_in_months(rng: Generator, returns: bool) -> Case:
    rows, horizon = int(rng.integers(26, 30)), 8
    y = 10 ** rng.uniform(1.5, 3.5) * np.exp(rng.normal(0, 0.04, rows))
    peak = rows - 1 - int(rng.integers(2, horizon))
    y[[peak - 12, peak] if returns else peak - 12] *= rng.uniform(1.6, 2.3)
    return _case(_times(rng, rows, "MS"), y, horizon, 12)


def _staircase(rng: Generator, yearly: bool) -> Case:
    rows, horizon = int(rng.integers(60, 120)), 12
    times = _times(rng, rows, "MS")
    rises = times.month == 1 if yearly else rng.random(rows) < 0.08
    y = rng.uniform(10, 500) * np.exp((rises * rng.normal(0.05, 0.008, rows)).cumsum())
    return _case(times, y.round(2), horizon, 12)


def _ceiling(rng: Generator, raised: bool) -> Case:
    """Returns rooms that sell out on the best nights. Their count may grow at the origin."""
    rows, horizon = int(rng.integers(300, 550)), 28
    demand = _seasonal(rng, rows)
    demand *= np.linspace(70, 100, rows) / demand.mean()
    rooms = np.select([np.arange(rows) < rows * x for x in (0.25, 0.5)], [74.0, 83.0], 92.0)
    rooms[-horizon:] = 110 if raised else 92
    return _case(_times(rng, rows), np.minimum(demand, rooms).round(), horizon, 7, rooms=rooms)


def _share(rng: Generator) -> Case:
    rows = int(rng.integers(150, 400))
    y = _seasonal(rng, rows)
    return _case(_times(rng, rows), (100 * y / np.quantile(y, 0.7)).clip(max=100), 14, 7)


def _slump(rng: Generator, over: bool) -> Case:
    rows, horizon = int(rng.integers(130, 200)), 12
    y = _seasonal(rng, rows, 12) * np.linspace(1, rng.uniform(1, 1.6), rows)
    low, climb = int(rng.integers(10, 22)), int(rng.integers(6, 14))
    start = rows - horizon - (low + climb + int(rng.integers(4, 14)) if over else low)
    depth = rng.uniform(0.02, 0.2)
    since = np.arange(rows) - start
    recovered = np.interp(since, [low, low + climb], [depth, 1]) if over else depth
    return _case(_times(rng, rows, "MS"), y * np.where(since < 0, 1, recovered), horizon, 12)


def _walk(rng: Generator, by_factors: bool) -> Case:
    rows, horizon = int(rng.integers(150, 400)), 26
    steps = rng.standard_t(5, rows).cumsum()
    y = 100 * np.exp(rng.uniform(0.05, 0.12) * steps) if by_factors else 1000 + 10 * steps
    return _case(_times(rng, rows, "W"), y, horizon, 1)


def _wild_value(rng: Generator, kind: str) -> Case:
    rows, horizon = int(rng.integers(120, 300)), 7
    y = _seasonal(rng, rows)
    row = rows - horizon - int(rng.integers(1, 25))
    y[row] = 2**32 - 1 if kind == "overflow" else y[row] * rng.uniform(8, 80)
    if kind == "codes":
        y[rng.choice(row - 1, 3, replace=False)] = -np.round(4 * np.median(y), -1)
    return _case(_times(rng, rows), y, horizon, 7)


def _recurring_peak(rng: Generator, cause: str) -> Case:
    """Returns a series with a peak in its test rows.

    It comes at a fixed interval, or with a sale.
    """
    rows, horizon = int(rng.integers(250, 350)), 7
    y, last = _seasonal(rng, rows), rows - 1 - int(rng.integers(horizon))
    peaks = (np.arange(rows) - last) % (7 * rng.integers(8, 11)) == 0
    if cause == "sale":
        peaks = np.isin(np.arange(rows), [last, *rng.choice(rows - horizon, 3)])
    known = {"sale": peaks.astype(float)} if cause == "sale" else {}
    return _case(_times(rng, rows), y * np.where(peaks, 5, 1), horizon, 7, **known)


def _panel(rng: Generator, shared: bool) -> Case:
    """Returns twelve series, of which all have last year's peak in their test rows, or one had it
    as a glitch."""
    rows, horizon = int(rng.integers(85, 100)), 13
    times, peak = _times(rng, rows, "W"), rows - 1 - int(rng.integers(horizon))
    y = 10 ** rng.uniform(1.5, 3.5, (12, 1)) * np.exp(rng.normal(0, 0.04, (12, rows)))
    if shared:
        y[:, [peak - 52, peak]] *= 4
    else:
        y[0, peak - 52] *= 4
    parts = [pd.DataFrame({"time": times, "y": x, "shop": str(i)}) for i, x in enumerate(y)]
    return Case(pd.concat(parts, ignore_index=True), horizon, 52, {"id": "shop"})


def _price(rng: Generator, matters: bool) -> Case:
    """Returns a series whose price in the test rows is new.

    It lies just beyond a wide range, or far beyond a tiny one.
    """
    rows, horizon = int(rng.integers(150, 300)), 7
    price = rng.choice([8.0, 9.0, 10.0] if matters else [9.98, 9.99], rows)
    price[-horizon:] = 10.4 if matters else 10.99
    y = _seasonal(rng, rows) * (1 - 0.15 * matters * (price - 9))
    return _case(_times(rng, rows), y, horizon, 7, price=price)


def _flag(rng: Generator, shuts: bool) -> Case:
    rows = int(rng.integers(150, 300))
    flag = rng.random(rows) < 0.12
    y = _seasonal(rng, rows) * np.where(flag, 0 if shuts else 0.6, 1)
    return _case(_times(rng, rows), y, 14, 7, flag=flag.astype(float))


def _counts(rng: Generator, rates: tuple[float, float]) -> Case:
    rows = int(rng.integers(150, 400))
    return _case(_times(rng, rows), rng.poisson(rng.uniform(*rates), rows), 28, 7)


def _office(rng: Generator, zone: str) -> Case:
    """Returns office hours, whose clock changes in the history's last days or in the test."""
    end = pd.Timestamp("2024-10-27", tz="UTC") + pd.Timedelta(hours=int(rng.integers(24, 96)))
    times = pd.date_range(end=end, periods=24 * 25, freq="h").tz_convert(zone)
    y = np.where((times.hour >= 8) & (times.hour < 17), 50, 10) + rng.normal(0, 2, len(times))
    return _case(times, y, 48, 24)


Kind = Callable[[Generator], Case]
_closure = partial(_odd_last_rows, factors=(0, 0), stood=(2, 5))
_rush = partial(_odd_last_rows, factors=(2.5, 5), stood=(2, 5))
_twice = partial(_near_a_holiday, years=(3.2, 4), told=True)
_once = partial(_near_a_holiday, years=(1.3, 1.9))

# Each kind is followed by its twin.
KINDS: dict[str, Kind] = {
    "a short closure": partial(_closure, lasts=False),
    "a fall that lasts": partial(_odd_last_rows, factors=(0.2, 0.5), stood=(2, 9), lasts=True),
    "a short rush": partial(_rush, lasts=False),
    "a rise that lasts": partial(_odd_last_rows, factors=(1.8, 3), stood=(2, 9), lasts=True),
    "an outage of hours": partial(_outage, lasts=False),
    "an hourly fall that lasts": partial(_outage, lasts=True),
    "a reopening": _reopening,
    "an old change of level": partial(_odd_last_rows, factors=(1.8, 3), stood=(20, 80), lasts=True),
    "a last row of zero": partial(_last_zero, lasts=False),
    "a first row of zeros": partial(_last_zero, lasts=True),
    "a monthly peak": partial(_monthly_peak, regular=True),
    "peaks at random": partial(_monthly_peak, regular=False),
    "a fixed payment": partial(_payment, regular=True),
    "a code for missing": partial(_payment, regular=False),
    "a rush beside a holiday": partial(_twice, returns=True),
    "a glitch beside one of three": partial(_twice, returns=False),
    "a holiday's rush, seen once": partial(_once, returns=True, told=True),
    "a glitch beside a holiday": partial(_once, returns=False, told=True),
    "a yearly peak, seen once": partial(_once, returns=True, told=False),
    "a glitch a year ago": partial(_once, returns=False, told=False),
    "a peak month, seen once": partial(_yearly_peak_in_months, returns=True),
    "an odd month": partial(_yearly_peak_in_months, returns=False),
    "a yearly staircase": partial(_staircase, yearly=True),
    "a share that reaches 100": _share,
    "a capacity that grows": partial(_ceiling, raised=True),
    "a capacity that stays": partial(_ceiling, raised=False),
    "a slump that is over": partial(_slump, over=True),
    "a slump that goes on": partial(_slump, over=False),
    "a walk by factors": partial(_walk, by_factors=True),
    "a walk by sums": partial(_walk, by_factors=False),
    "a late spike": partial(_wild_value, kind="spike"),
    "a peak with a sale": partial(_recurring_peak, cause="sale"),
    "codes and a spike": partial(_wild_value, kind="codes"),
    "a peak every few weeks": partial(_recurring_peak, cause="period"),
    "a counter's overflow": partial(_wild_value, kind="overflow"),
    "plain days": partial(_plain, step="D", season=7, rows=(100, 500), horizon=14),
    "a spike in one of many": partial(_panel, shared=False),
    "a peak that all share": partial(_panel, shared=True),
    "a price far outside its range": partial(_price, matters=False),
    "a price that matters": partial(_price, matters=True),
    "a flag that means shut": partial(_flag, shuts=True),
    "a flag that means fewer": partial(_flag, shuts=False),
    "a slow seller": partial(_counts, rates=(0.05, 0.4)),
    "small counts": partial(_counts, rates=(2, 8)),
    "office hours as the clock changes": partial(_office, zone="Europe/Berlin"),
    "office hours in UTC": partial(_office, zone="UTC"),
    "a few months": partial(_plain, step="MS", season=12, rows=(30, 50), horizon=12),
    "plain months": partial(_plain, step="MS", season=12, rows=(80, 200), horizon=12),
}
