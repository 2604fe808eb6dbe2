"""What the trees read, for each step ahead."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...history import History
from ...weighting import fading, squash
from ..last_year import last_years
from ..smoothing import smoothed

_MEMORIES = (0.1, 3, 12, 48, 1e6)  # of the history's means, in rows
_LAST = 0  # the place of the last value in _MEMORIES
_RECENT = 2  # of the recent mean
_USUAL = 3  # of the usual mean
_PAST_SEASONS = 3  # This many are read as they were.
_FEW_CHANNELS = 8  # Up to this many known channels are also read at other steps.
_SHORTEST_SPAN = 4  # of the known predictors' running mean, which is otherwise a season


def columns(source: History, steps: Tensor) -> Tensor:
    """Returns [B, steps, n]. Values count from the smoothing's forecast, in its units."""
    inputs, config, split = source.inputs, source.config, source.parts
    smoothing = source.once(smoothed)
    values, present, history = inputs.past[..., 0], split.present, split.history
    places = history + steps
    base, unit = smoothing.forecast[:, steps, None], smoothing.unit[..., None]
    lags = torch.arange(history - 1, -1, -1.0, device=values.device)
    faded = fading(lags, values.new_tensor(_MEMORIES)[:, None])
    shares = faded / faded.sum(1, keepdim=True)

    def means(x: Tensor) -> Tensor:
        return ((x * present) @ faded.T / (present @ faded.T).clamp(min=1e-20))[:, None]

    def relative(x: Tensor) -> Tensor:
        return squash((x - base) / unit)

    parts = [x[:, places, None] / unit for x in (split.pattern, split.inner, split.effects)]
    parts += [x[..., None] for x in _dates(inputs.dates[:, steps], config.dates)]
    parts += [inputs.known[:, places], inputs.column[:, None, None]]
    if 0 < (known := inputs.known).shape[2] <= _FEW_CHANNELS:
        span = max((*config.seasons[:1], _SHORTEST_SPAN))
        sums, since = F.pad(known.cumsum(1), (0, 0, 1, 0)), (places + 1 - span).clamp(min=0)
        parts += [known[:, places - 1], known[:, (places + 1).clamp(max=known.shape[1] - 1)]]
        parts.append((sums[:, places + 1] - sums[:, since]) / span)
        parts.append(known[:, places] - (known[:, :history].mT @ shares[_USUAL])[:, None])
    if config.year:
        year = source.once(last_years)
        forecast = year.values.masked_fill(torch.as_tensor(year.coverage) == 0, torch.nan)
        parts.append(relative(forecast[:, steps, None]))
    for season in config.seasons:
        for turns in range(1, _PAST_SEASONS + 1):
            at = (history - turns * season + steps % season).clamp(min=0)
            parts.append(relative(values.masked_fill(present == 0, torch.nan)[:, at, None]))
    levels, last = means(split.adjusted), (values - split.adjusted)[:, -1:, None]
    parts += [relative(means(values)), levels.diff() / unit, last / unit, base, unit]
    parts += [relative(inputs.zero[:, None, None]), steps[None, :, None]]
    others = inputs.past[..., 1:].mT @ shares[[_LAST, _RECENT]].T
    parts.append(others.flatten(1)[:, None])
    return torch.cat([x.float().expand(len(values), len(steps), -1) for x in parts], 2)


def _dates(seconds: Tensor, names: tuple[str, ...]) -> list[Tensor]:
    times = seconds.cpu().numpy().astype("M8[s]")
    days = times.astype("M8[D]")
    parts = {
        "time of day": lambda: times - days,
        "weekday": lambda: (days.astype(int) + 3) % 7,
        "day of the month": lambda: days - days.astype("M8[M]"),
        "day of the year": lambda: days - days.astype("M8[Y]"),
    }
    return [torch.from_numpy(parts[x]().astype("f4")).to(seconds.device) for x in names]
