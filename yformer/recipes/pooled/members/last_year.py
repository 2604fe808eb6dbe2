"""The last years' values at today's level, and the peaks among them that stand out."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..config import YEARS
from ..decomposition import Decomposition
from ..history import History
from ..weighting import LEAST_UNIT, mean
from .protocol import Forecast, Member, Peaks
from .smoothing import extrapolated

_YEAR_OF_DAYS = 52 * 7  # so that weekdays meet
_KEPT = 0.85  # the weight that a year keeps with each later one
_PARTS = 52  # A year is cut into this many parts,
_PARTS_AROUND = 17  # and a peak rises above the median of this many of them.
_USUAL = 0.8  # This quantile of the rises is the least that counts as noise.
_NEAR = 4  # Days meet their own date where, within this many days,
_BETTER = 2  # the years then differ this many times less.
_CLEAR = 3  # times the noise, at which a peak is half believed


class LastYear(Member):
    name = "last_year"
    prior_of_few = 0.15
    prior_of_many = 0.1
    learns = False
    always_asked = True

    def forecast(self, history: History) -> Forecast:
        return history.once(last_years)


def last_years(history: History) -> Forecast:
    """Forecasts from the same place in each of the last years.

    A year holds whole weeks, so each day meets its own weekday. Daily rows meet their own date
    where the years agree better that way, as around Christmas.
    """
    parts, config = history.parts, history.config
    has_dates = config.year == _YEAR_OF_DAYS and config.dates
    return _from_earlier_years(parts, config.year, history.inputs.dates if has_dates else None)


def _from_earlier_years(parts: Decomposition, year: int, dates: Tensor | None) -> Forecast:
    history, horizon = parts.history, parts.effects.shape[1] - parts.history
    values = parts.unexplained - parts.inner[:, :history]
    rises, steps = _rises(values, year), torch.arange(horizon, device=values.device)
    turns = range(1, min(math.ceil(history / year), YEARS) + 1)
    moves = [_change(parts, values, x * year, horizon) for x in turns]
    changes, counts = (torch.stack(x, 2) for x in zip(*moves, strict=True))
    changes = changes * torch.stack([1 + steps // year / x for x in turns], 1)
    # Without an overlap the level of an earlier year is unknown, so only the last one counts.
    counts[..., 0] = 1
    fading = counts * _KEPT ** values.new_tensor(turns)

    def earlier(places: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns the forecast from [B, horizon, years], its weight, and the extreme rises."""

        def at(x: Tensor) -> Tensor:
            return x.gather(1, places.clamp(0, history - 1).flatten(1)).view_as(places)

        weight, found = at(parts.present) * (places >= 0) * fading, at(rises)
        low = found.masked_fill(weight == 0, torch.inf).amin(2).nan_to_num(posinf=0)
        high = found.masked_fill(weight == 0, -torch.inf).amax(2).nan_to_num(neginf=0)
        return mean(at(values) + changes, weight)[..., 0], weight.sum(2), low, high

    places = history + steps[:, None] % year - year * steps.new_tensor(turns)
    forecast, weight, low, high = earlier(places.expand(len(values), -1, -1))
    noise = rises.abs().masked_fill(parts.present == 0, torch.nan).nanquantile(_USUAL, 1, True)
    noise = noise.nan_to_num() + LEAST_UNIT
    if dates is not None and len(turns) > 1:
        other = earlier(history + steps[:, None] - _days_back(dates, steps, turns))
        apart = [_around((y - x) ** 2) + noise**2 for x, y in ((low, high), other[2:])]
        by_date = (apart[0] > _BETTER * apart[1]) & (other[1] >= weight)
        pairs = zip(other, (forecast, weight, low, high), strict=True)
        forecast, weight, low, high = (x.where(by_date, y) for x, y in pairs)

    # A peak is as large as it was in the year that had least of it.
    size = low.relu() + (-high).relu()
    forecast = parts.from_additive(forecast + (parts.effects + parts.inner)[:, history:])
    peak = 1 - 1 / (1 + (size / (_CLEAR * noise)) ** 4)
    return Forecast(forecast, coverage=(weight > 0).float(), peaks=Peaks(peak, noise))


def _change(parts: Decomposition, values: Tensor, lag: int, horizon: int) -> tuple[Tensor, Tensor]:
    """Returns how far the level has moved in `lag` rows, [B, horizon], and 1 if rows show that."""
    if lag >= parts.history:
        return values.new_zeros(len(values), horizon), values.new_zeros(len(values), 1)
    both = parts.present[:, lag:] * parts.present[:, :-lag]
    change = extrapolated(values[:, lag:] - values[:, :-lag], both, horizon, trends=False)[0]
    return change * (overlaps := both.amax(1, keepdim=True)), overlaps


def _days_back(dates: Tensor, steps: Tensor, turns: range) -> Tensor:
    """Counts the days back to the same date in each earlier year, [B, horizon, years]."""
    days = dates.cpu().numpy().astype("M8[s]").astype("M8[D]")[..., None]
    months, years = days.astype("M8[M]"), steps.cpu().numpy()[:, None] // 365 + np.array(turns)
    back = months.astype("M8[D]") - (months - 12 * years).astype("M8[D]")
    return torch.from_numpy(back.astype(np.int64)).to(dates.device)


def _around(values: Tensor) -> Tensor:
    return F.max_pool1d(values, 2 * _NEAR + 1, 1, _NEAR)


def _rises(values: Tensor, year: int) -> Tensor:
    """Returns the rises above a running median. A change of level makes none."""
    stride = max(year // _PARTS, 1)
    reach = max(round(_PARTS_AROUND / _PARTS * year / stride) // 2, 1)
    means = F.avg_pool1d(values.flip(1), stride, ceil_mode=True)[:, None]
    reflects = "reflect" if reach < means.shape[2] else "replicate"
    medians = F.pad(means, (reach, reach), reflects)[:, 0].unfold(1, 2 * reach + 1, 1).median(2)[0]
    return values - medians.repeat_interleave(stride, 1)[:, : values.shape[1]].flip(1)
