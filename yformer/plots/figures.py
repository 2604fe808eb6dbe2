"""Pictures of forecasts and backtests."""

import io
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..data.table import TIME, series_names
from ..errors import InputError, listed
from ..runtime.writing import replacing
from . import lettering

_MOST_PANELS = 8  # by default, so that the picture fits a screen
_MOST_CHOSEN = 40  # when the user names the series
_HORIZONS_SHOWN = 4  # of history before a forecast
_STEPS_SHOWN = 350  # of a backtest, or two horizons if those are more
_INK = "0.25"  # dark grey, for the true values
_BLUE = "#0b63c5"  # for the forecast
_BASELINES = {
    "last_value": "0.6",
    "seasonal": "#d9730d",
    "last_year": "#9c4dcc",
    "ridge": "#2a9d6f",
}


class Picture(Figure):
    def save(self, path: Path) -> None:
        with replacing(path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The picture shows what no font has.
            self.savefig(file, format=path.suffix[1:].lower(), dpi=120)

    def _repr_png_(self) -> bytes:
        """Draws the picture for a notebook.

        A notebook shows a plain Figure only once pyplot has been set up.
        """
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def chosen(
    rows: pd.DataFrame, id: Sequence[str], targets: Sequence[str], series: Sequence[str]
) -> np.ndarray:
    """Marks the rows of those series. Each is an id, several joined by " / ", or a target."""
    names = pd.Index(series_names(rows[list(id)]) if id else [""] * len(rows))
    if unknown := [x for x in series if x not in names and x not in targets]:
        known = names.unique() if id else targets
        raise InputError(f"there is no series {unknown[0]!r} to plot; there are {listed(known)}")
    if len(series) > _MOST_CHOSEN:
        raise InputError(f"a plot holds up to {_MOST_CHOSEN} series, and not {len(series):,}")
    marks = names.isin(series)
    return marks if marks.any() else ~marks


def of_forecast(
    table: pd.DataFrame,
    id: tuple[str, ...],
    forecast: pd.DataFrame,
    level: float,
    series: Sequence[str] = (),
) -> Picture:
    """Draws a panel for each series and target, with its recent history, forecast and interval."""
    groups, omitted = _groups(forecast, series)
    figure = Picture(figsize=(10, 1.2 + 2.1 * len(groups)), layout="constrained")
    panels = figure.subplots(len(groups), sharex=not id, squeeze=False)[:, 0]
    for panel, (title, rows) in zip(panels, groups.items(), strict=True):
        own = table[(table[list(id)] == rows.iloc[0, : len(id)].tolist()).all(axis=1)]
        history = own[own[TIME] < rows["time"].iloc[0]].tail(max(_HORIZONS_SHOWN * len(rows), 48))
        _line(panel, history[TIME], history[rows["target"].iloc[0]], "history")
        _forecast(panel, rows, level, labelled=True)
        _finish(panel, title, rows["time"])
    return _with_legend(figure, panels[0], omitted)


def of_backtest(listing: pd.DataFrame, model: str, series: Sequence[str] = ()) -> Picture:
    """Draws the last forecasts, laid end to end over the truth, and the error at each step."""
    summary = listing.attrs["summary"]
    horizon = len(summary["mae_by_step"])
    groups, omitted = _groups(pd.DataFrame(listing), series)
    figure = Picture(figsize=(10, 3.4 + 2.1 * len(groups)), layout="constrained")
    *panels, errors = figure.subplots(len(groups) + 1)
    for panel, (title, rows) in zip(panels, groups.items(), strict=True):
        count = min(max(_STEPS_SHOWN // horizon, 2), 60)
        shown = rows[rows["origin"].isin(_end_to_end(rows, count))]
        truth = (
            rows[rows["time"] >= shown["time"].min()].drop_duplicates("time").sort_values("time")
        )
        _line(panel, truth["time"], truth["actual"], "actual")
        pieces = [shown] if horizon == 1 else [piece for _, piece in shown.groupby("origin")]
        for i, piece in enumerate(pieces):
            _forecast(panel, piece, summary["level"], labelled=i == 0)
        _finish(panel, title, rows["time"])

    steps, style = np.arange(1, horizon + 1), ".-" if horizon < 40 else "-"
    for name, scores in summary["baselines"].items():
        label = name.replace("_", " ")
        errors.plot(
            steps, scores["mae_by_step"], style, color=_BASELINES[name], lw=1.1, label=label
        )
    errors.plot(steps, summary["mae_by_step"], style, color=_BLUE, lw=1.8, label=model)
    errors.set(xlabel="steps ahead", ylim=(0, None))
    errors.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    errors.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=5)
    _finish(errors, f"mean absolute error of all {summary['windows']:,} forecasts, standardised")
    coverage = (
        f"The {summary['level']:g}% intervals held {summary['coverage']:.1%} of the true values"
    )
    return _with_legend(figure, panels[0], f"{coverage}; {omitted}" if omitted else coverage)


def of_scores(scores: pd.DataFrame, title: str) -> Picture:
    """Draws a panel for each column, with a bar for each row. The first row stands out."""
    figure = Picture(figsize=(10, 2.2), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(1, scores.shape[1], sharey=True, squeeze=False)[0]
    colours = [_BLUE, *["0.6"] * (len(scores) - 1)]
    for panel, name in zip(panels, scores, strict=True):
        panel.bar_label(panel.barh(scores.index, scores[name], color=colours), padding=3)
        panel.set(xlabel=name, xticks=[])
        panel.margins(x=0.2)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    return figure


def _end_to_end(rows: pd.DataFrame, count: int) -> list[Any]:
    """Returns the origins of the last `count` forecasts that do not overlap."""
    ends = rows.groupby("origin")["time"].max()
    origins = [ends.index[-1]]
    while len(origins) < count and len(earlier := ends.index[ends <= origins[-1]]):
        origins.append(earlier[-1])
    return origins


def _groups(rows: pd.DataFrame, series: Sequence[str]) -> tuple[dict[str, pd.DataFrame], str]:
    """Returns the rows of each panel by its title, and a remark if some are left out."""
    id = list(itertools.takewhile(lambda name: name not in ("origin", "time"), rows.columns))
    if series:
        rows = rows[chosen(rows, id, rows["target"].unique().tolist(), series)]
        rows = rows[wanted] if (wanted := rows["target"].isin(series)).any() else rows
    grouped = rows.groupby([*id, "target"], sort=False)
    first = itertools.islice(grouped, _MOST_CHOSEN if series else _MOST_PANELS)
    shown = {": ".join(map(str, key)): part for key, part in first}
    return shown, (
        f"the first {len(shown)} of {grouped.ngroups:,}" if len(shown) < grouped.ngroups else ""
    )


def _line(panel: Axes, times: pd.Series, values: pd.Series, label: str) -> None:
    """Draws a line that is broken where the rows pause, so that no line is drawn through a gap."""
    gaps = times.diff()
    breaks = np.flatnonzero(gaps > 5 * gaps.median()) if len(times) > 2 else np.empty(0, int)
    order = np.insert(np.arange(len(times)), breaks, breaks)
    heights = np.insert(values.to_numpy(float), breaks, np.nan)
    panel.plot(times.iloc[order], heights, color=_INK, lw=1.1, label=label)


def _forecast(panel: Axes, rows: pd.DataFrame, level: float, labelled: bool) -> None:
    """Draws a forecast with its interval.

    The quantiles make bands in pairs, from the outside in, and one left over makes a line.
    """

    def look(label: str, **others: Any) -> dict[str, Any]:
        return {"color": _BLUE, "label": label if labelled else None, **others}

    times, style = rows["time"].to_numpy(), "." if len(rows) < 15 else ""
    panel.plot(rows["time"], rows["forecast"], f"{style}-", **look("forecast", lw=1.5, ms=4))
    names = list(rows.loc[:, "upper":].columns[1:])
    bands = {f"{level:g}% interval": ("lower", "upper")}
    bands |= {
        f"{x} to {y}": (x, y) for x, y in zip(names[: len(names) // 2], names[::-1], strict=False)
    }
    for label, (lower, upper) in bands.items():
        shade = look(label, alpha=0.18)
        if len(rows) == 1:
            panel.vlines(rows["time"], rows[lower], rows[upper], lw=8, **shade)
        else:
            panel.fill_between(times, rows[lower].to_numpy(), rows[upper].to_numpy(), lw=0, **shade)
    if len(names) % 2:
        middle = names[len(names) // 2]
        panel.plot(rows["time"], rows[middle], f"{style}--", **look(middle, lw=1, ms=2))


def _finish(panel: Axes, title: str, times: pd.Series | None = None) -> None:
    lettering.title(panel, title)
    lettering.ticks(panel, times if times is not None and times.dtype.kind == "M" else None)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)
    panel.margins(x=0.01)


def _with_legend(figure: Picture, first: Axes, remark: str) -> Picture:
    figure.suptitle(remark or " ", x=0.01, ha="left", fontsize=10, color=_INK)
    handles, labels = first.get_legend_handles_labels()
    place: Any = "upper right" if len(labels) <= 3 else "outside lower center"
    figure.legend(handles, labels, loc=place, ncols=min(len(labels), 6), frameon=False)
    return figure
