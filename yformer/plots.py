"""Pictures of forecasts."""

from pathlib import Path

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .data.reader import TIME

_MOST_PANELS = 8
_HORIZONS_OF_HISTORY = 4


def plot_forecast(table: pd.DataFrame, forecast: pd.DataFrame, level: float, path: Path) -> None:
    """A panel for each target, with its recent history, forecast and interval."""
    targets = forecast["target"].unique()
    shown = targets[:_MOST_PANELS]
    figure = Figure(figsize=(10, 1.4 + 2 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for panel, target in zip(panels, shown, strict=True):
        rows = forecast[forecast["target"] == target]
        history = table.tail(max(_HORIZONS_OF_HISTORY * len(rows), 48))
        panel.plot(history[TIME], history[target], color="0.25", linewidth=1.1, label="history")
        panel.plot(rows[TIME], rows["forecast"], ".-", markersize=3, label="forecast")
        panel.fill_between(
            rows[TIME], rows["lower"], rows["upper"], alpha=0.2, label=f"{level:g}% interval"
        )
        panel.set_title(target, loc="left", fontsize=11, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    if pd.api.types.is_datetime64_any_dtype(table[TIME]):
        zone = table[TIME].dt.tz
        locator = AutoDateLocator(tz=zone)
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
    if len(shown) < len(targets):
        figure.suptitle(f"the first {len(shown)} of {len(targets)} targets", x=0.01, ha="left")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=120)
