"""The last years' values at today's level, and the peaks among them that stand out."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .adjusted import LEAST_UNIT, Adjusted, mean
from .smoothing import smoothed

YEARS = 3
_KEPT = 0.85  # the weight that a year keeps with each later one
_PARTS, _PARTS_AROUND = 52, 17  # a peak rises above the median of so many parts of a year
_USUAL = 0.8  # this quantile of the rises is the least that counts as noise
_NEAR, _BETTER = 4, 2  # dates are used where, within so many days, the years differ so much less
_CLEAR = 3  # times the noise, at which a peak is half believed


class LastYear(NamedTuple):
    """The first three are [B, horizon]."""

    forecast: Tensor
    present: Tensor  # 1 where an earlier year has a value
    peak: Tensor  # from 0 to 1: how surely the earlier years had a peak or a dip there
    noise: Tensor  # [B, 1]: how far two years differ by chance


def last_year(adjusted: Adjusted, year: int, dates: Tensor | None) -> LastYear:
    """A `year` is in rows. It holds whole weeks, so each day meets its own weekday. Daily rows have
    `dates`, and meet their own date where the years agree better that way, as around Christmas."""
    history, horizon = adjusted.history, adjusted.effects.shape[1] - adjusted.history
    values = adjusted.unexplained - adjusted.inner[:, :history]
    rises, steps = _rises(values, year), torch.arange(horizon, device=values.device)
    turns = range(1, min(math.ceil(history / year), YEARS) + 1)
    moves = [_change(adjusted, values, x * year, horizon) for x in turns]
    changes, counts = (torch.stack(x, 2) for x in zip(*moves, strict=True))
    changes = changes * torch.stack([1 + steps // year / x for x in turns], 1)
    # Without an overlap the level of an earlier year is unknown, so only the last one counts.
    counts[..., 0] = 1
    fading = counts * _KEPT ** values.new_tensor(turns)

    def earlier(places: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The forecast, its weight, and the least and most rise, from [B, horizon, years]."""

        def at(x: Tensor) -> Tensor:
            return x.gather(1, places.clamp(0, history - 1).flatten(1)).view_as(places)

        weight, found = at(adjusted.present) * (places >= 0) * fading, at(rises)
        low = found.masked_fill(weight == 0, torch.inf).amin(2).nan_to_num(posinf=0)
        high = found.masked_fill(weight == 0, -torch.inf).amax(2).nan_to_num(neginf=0)
        return mean(at(values) + changes, weight)[..., 0], weight.sum(2), low, high

    places = history + steps[:, None] % year - year * steps.new_tensor(turns)
    forecast, weight, low, high = earlier(places.expand(len(values), -1, -1))
    noise = rises.abs().masked_fill(adjusted.present == 0, torch.nan).nanquantile(_USUAL, 1, True)
    noise = noise.nan_to_num() + LEAST_UNIT
    if dates is not None and len(turns) > 1:
        other = earlier(history + steps[:, None] - _days_back(dates, steps, turns))
        apart = [_around((y - x) ** 2) + noise**2 for x, y in ((low, high), other[2:])]
        by_date = (apart[0] > _BETTER * apart[1]) & (other[1] >= weight)
        pairs = zip(other, (forecast, weight, low, high), strict=True)
        forecast, weight, low, high = (x.where(by_date, y) for x, y in pairs)

    # A peak is as large as it was in the year that had least of it.
    size = low.relu() + (-high).relu()
    forecast = adjusted.from_additive(forecast + (adjusted.effects + adjusted.inner)[:, history:])
    peak = 1 - 1 / (1 + (size / (_CLEAR * noise)) ** 4)
    return LastYear(forecast, (weight > 0).float(), peak, noise)


def _change(adjusted: Adjusted, values: Tensor, lag: int, horizon: int) -> tuple[Tensor, Tensor]:
    """How far the level has moved in `lag` rows, [B, horizon]; and 1 if any rows show that."""
    if lag >= adjusted.history:
        return values.new_zeros(len(values), horizon), values.new_zeros(len(values), 1)
    both = adjusted.present[:, lag:] * adjusted.present[:, :-lag]
    change = smoothed(values[:, lag:] - values[:, :-lag], both, horizon, trends=False).forecast
    return change * (overlaps := both.amax(1, keepdim=True)), overlaps


def _days_back(dates: Tensor, steps: Tensor, turns: range) -> Tensor:
    """[B, horizon, years]: to the same date in each of the years before the origin."""
    days = dates.cpu().numpy().astype("M8[s]").astype("M8[D]")[..., None]
    months, years = days.astype("M8[M]"), steps.cpu().numpy()[:, None] // 365 + np.array(turns)
    back = months.astype("M8[D]") - (months - 12 * years).astype("M8[D]")
    return torch.from_numpy(back.astype(np.int64)).to(dates.device)


def _around(values: Tensor) -> Tensor:
    return F.max_pool1d(values, 2 * _NEAR + 1, 1, _NEAR)


def _rises(values: Tensor, year: int) -> Tensor:
    """Above a running median. That follows a change of level, which is no peak."""
    stride = max(year // _PARTS, 1)
    reach = max(round(_PARTS_AROUND / _PARTS * year / stride) // 2, 1)
    parts = F.avg_pool1d(values.flip(1), stride, ceil_mode=True)[:, None]
    reflects = "reflect" if reach < parts.shape[2] else "replicate"
    medians = F.pad(parts, (reach, reach), reflects)[:, 0].unfold(1, 2 * reach + 1, 1).median(2)[0]
    return values - medians.repeat_interleave(stride, 1)[:, : values.shape[1]].flip(1)
