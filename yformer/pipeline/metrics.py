"""How good forecasts are. Values are [windows, horizon, targets], and an unknown truth is NaN."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..data.windows import Windows

DECILES = tuple(x / 10 for x in range(1, 10))


def means(values: np.ndarray, known: np.ndarray, axes: tuple[int, ...]) -> list[float | None]:
    sums, counts = np.nansum(values, axes), known.sum(axes)
    return [
        float(total / count) if count else None for total, count in zip(sums, counts, strict=True)
    ]


def scores(errors: np.ndarray, deviation: np.ndarray, targets: tuple[str, ...]) -> dict[str, Any]:
    """Returns the scores of these errors.

    `mse`, `mae` and `bias` are standardised, and those under `targets` in the table's units.
    """
    known, scaled = ~np.isnan(errors), np.abs(errors) / deviation
    own = zip(
        targets,
        means(np.abs(errors), known, (0, 1)),
        means(errors**2, known, (0, 1)),
        means(errors, known, (0, 1)),
        strict=True,
    )
    return {
        "mse": float(np.nanmean(scaled**2)),
        "mae": float(np.nanmean(scaled)),
        "bias": float(np.nanmean(errors / deviation)),
        "mae_by_step": means(scaled, known, (0, 2)),
        "targets": {
            name: {"mae": mae, "rmse": mse and mse**0.5, "bias": bias}
            for name, mae, mse, bias in own
        },
    }


def seasonal_changes(windows: Windows, season: int) -> np.ndarray:
    """Returns MASE's divisor: each recording's mean absolute change over a season, before its first
    window.

    It is [windows, 1, targets], and NaN where it is 0 or unknown.
    """
    panel, origins = windows.panel, windows.origins.numpy()
    tested, first, which = np.unique(panel.grid.recording(origins), True, True)
    changes = np.full((len(tested), panel.targets.shape[1]), np.nan)
    for i, (start, stop) in enumerate(zip(panel.grid.edges[tested], origins[first], strict=True)):
        values = panel.targets[start:stop]
        changes[i] = (values[season:] - values[:-season]).abs().nanmean(0).numpy()
    changes = np.where(changes > 0, changes * panel.deviation[tested], np.nan)
    return changes[which, None]


def mase(errors: np.ndarray, changes: np.ndarray) -> float | None:
    scaled = np.abs(errors) / changes
    return means(scaled[None], ~np.isnan(scaled)[None], (1, 2, 3))[0]


def wql(
    quantile: Callable[[float], np.ndarray], levels: Sequence[float], actual: np.ndarray
) -> float | None:
    """Returns twice the pinball loss over the absolute true values: the mean over levels and
    targets."""
    losses, sizes = np.zeros(actual.shape[2]), np.nansum(np.abs(actual), (0, 1))
    for level in levels:
        errors = actual - quantile(level)
        losses += 2 * np.nansum(errors * (level - (errors < 0)), (0, 1)) / len(levels)
    return float((losses[sizes > 0] / sizes[sizes > 0]).mean()) if sizes.any() else None
