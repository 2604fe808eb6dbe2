"""A backtest's forecasts as a table, and their scores beside those of simple baselines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.table import id_columns
from ..data.timeline import DAY, Timeline
from ..data.windows import Windows
from ..errors import note
from ..runtime.machine import Machine
from ..settings import Asked
from . import baselines, metrics
from .estimates import Estimates
from .saved import Fitted

_YEAR = 365  # days
_MISSED_DAYS = 10  # A table that lacks no more days in a row has seen the whole year.
_SHORTEST_SPAN = 28  # days; the year does not matter to a shorter table


class Scored(NamedTuple):
    """What a backtest scores one model on."""

    table: pd.DataFrame  # has the true values
    windows: Windows
    spikes: np.ndarray  # the records of those that were kept from the windows' histories


class Forecasts(NamedTuple):
    """One model's. The arrays are [windows, horizon or 1, targets]."""

    rows: pd.DataFrame  # for each window, target and step that has a true value
    series: np.ndarray  # each window's
    actual: np.ndarray
    deviation: np.ndarray
    changes: np.ndarray  # see metrics.seasonal_changes
    estimates: Estimates
    baselines: dict[str, np.ndarray]
    times: pd.Index  # of the table


def forecasts(fitted: Fitted, scored: Scored, asked: Asked, machine: Machine) -> Forecasts:
    table, windows, spikes = scored
    targets, grid, season = fitted.schema.targets, windows.panel.grid, fitted.timeline.season
    more = [*(asked.quantiles or metrics.DECILES), 0.5]
    estimates = Estimates(fitted, windows, asked, machine, spikes, more)
    windows, origins = windows.but(panel=windows.panel.as_observed()), windows.origins.numpy()
    places, recording = origins[:, None] + np.arange(windows.horizon), grid.recording(origins)
    actual = table[list(targets)].to_numpy()[grid.source[places]]
    empty = np.concatenate([x.past.isnan().all(1, True).numpy() for x in windows.targets()])
    actual[(grid.source[places] < 0)[..., None] | empty] = np.nan

    lags = baselines.lags(fitted.timeline, int((origins - grid.edges[recording]).max()))
    simple = {name: baselines.seasonal(windows, lag) for name, lag in lags.items()}
    if ridge := baselines.ridge_before(windows, season):
        simple["ridge"] = baselines.linear(ridge, windows)
    columns = {"actual": actual, "forecast": estimates.mean()}
    columns |= {name: estimates.quantile(x) for name, x in asked.columns.items()}
    window, target, step = np.nonzero(~np.isnan(actual).transpose(0, 2, 1))
    rows = {
        **id_columns(table, fitted.settings.id, grid.source[grid.edges[recording]][window]),
        "origin": grid.times[origins[window] - 1],
        "time": grid.times[places[window, step]],
        "step": step + 1,
        "target": pd.Index(targets).take(target),
        **{name: x[window, step, target] for name, x in columns.items()},
    }
    mean, deviation = windows.scaling()
    return Forecasts(
        pd.DataFrame(rows, copy=False),
        np.array(grid.names, object)[recording],
        actual,
        deviation,
        metrics.seasonal_changes(windows, season),
        estimates,
        {name: x.numpy() * deviation + mean for name, x in simple.items()},
        grid.times,
    )


def of(parts: list[Forecasts], fitted: Fitted, asked: Asked) -> pd.DataFrame:
    """Returns all their rows. The summary is in `attrs`."""

    def joined(pick: Callable[[Forecasts], np.ndarray]) -> np.ndarray:
        return np.concatenate([pick(x) for x in parts])

    def quantile(level: float) -> np.ndarray:
        return joined(lambda x: x.estimates.quantile(level))

    def scores(forecast: np.ndarray, quantile: Callable[[float], np.ndarray]) -> dict[str, Any]:
        return metrics.scores(forecast - actual, deviation, targets) | {
            "mase": metrics.mase(quantile(0.5) - actual, joined(lambda x: x.changes)),
            "wql": metrics.wql(quantile, levels, actual),
        }

    def point_scores(forecast: np.ndarray) -> dict[str, Any]:
        return scores(forecast, lambda _: forecast)

    rows, targets = pd.concat([x.rows for x in parts], ignore_index=True), fitted.schema.targets
    actual, deviation = joined(lambda x: x.actual), joined(lambda x: x.deviation)
    forecast, levels = joined(lambda x: x.estimates.mean()), asked.quantiles or metrics.DECILES
    # A baseline that an early origin lacks the rows for is the last value there.
    simple = {
        name: np.concatenate([x.baselines.get(name, x.baselines["last_value"]) for x in parts])
        for name in parts[-1].baselines
    }
    lower, upper = (quantile(asked.columns[x]) for x in ("lower", "upper"))
    inside, known = (lower <= actual) & (actual <= upper), ~np.isnan(actual)
    each = _by_series(joined(lambda x: x.series), targets, actual, forecast, inside, simple)
    beaten = each[each[[f"mae_{x}" for x in simple]].min(axis=1) < each["mae"] * (1 - 1e-6)]
    if missed := _missed_days(pd.Index(rows["time"].unique()), parts[-1].times, fitted.timeline):
        note(f"the scored rows miss the year from {missed}, and say nothing of that part")
    rows.attrs["summary"] = {
        "windows": len(actual),
        "first": str(rows["time"].min()),
        "last": str(rows["time"].max()),
        "missed": missed,
        "level": asked.level,
        "quantiles": list(levels),
        "season": fitted.timeline.season,
        "coverage": float(inside.sum() / known.sum()),
        "coverage_by_step": metrics.means(inside, known, (0, 2)),
        **scores(forecast, quantile),
        "baselines": {name: point_scores(x) for name, x in simple.items()},
        "series": each.to_dict("records"),
        "baseline_wins": beaten["series" if fitted.settings.id else "target"].unique().tolist(),
    }
    return rows


def _by_series(
    series: np.ndarray,
    targets: tuple[str, ...],
    actual: np.ndarray,
    forecast: np.ndarray,
    inside: np.ndarray,
    simple: dict[str, np.ndarray],
) -> pd.DataFrame:
    """Returns a row for each series and target that was scored, in its own units."""

    def total(values: np.ndarray) -> pd.Series:
        sums = pd.DataFrame(np.nansum(values, 1), series, pd.Index(targets))
        return pd.Series(sums.groupby(level=0, sort=False).sum().stack(future_stack=True))

    errors = forecast - actual
    sums = {"mae": np.abs(errors), "rmse": errors**2, "bias": errors, "coverage": inside}
    counts = total(~np.isnan(actual))
    table = pd.DataFrame({name: total(x) / counts for name, x in sums.items()})
    table = table.assign(
        **{f"mae_{x}": total(np.abs(y - actual)) / counts for x, y in simple.items()}
    )
    table = table.assign(rmse=table["rmse"] ** 0.5)[counts > 0]
    return table.rename_axis(["series", "target"]).reset_index()


def _missed_days(scored: pd.Index, every: pd.Index, timeline: Timeline) -> str | None:
    """Returns the longest stretch of the year that has no scored row, if it is long enough to
    matter."""
    if timeline.unit == "number" or np.ptp(timeline.local_clock(every)) < _SHORTEST_SPAN * DAY:
        return None
    dates = pd.DatetimeIndex(timeline.local_clock(scored).astype("M8[us]"))
    days = np.unique(dates.day_of_year - (dates.is_leap_year & (dates.month > 2)))
    gaps = np.diff(days, append=days[0] + _YEAR)
    if gaps.max() <= timeline.days + _MISSED_DAYS:
        return None
    step, last = max(round(timeline.days), 1), days[gaps.argmax()]
    ends = pd.Timestamp("2000-12-31") + pd.to_timedelta([last + step, last + gaps.max() - 1], "D")
    joint = " to the next " if ends[0].year < ends[1].year else " to "
    return joint.join(f"{x.day} {x.month_name()}" for x in ends)
