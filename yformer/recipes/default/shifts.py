"""A change of level that has no like in a window, which no member could have learned to follow."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...data.windows import Inputs
from .levels import LEVELS

_FEWEST_ROWS, _FEWEST_TURNS = 16, 3  # before the change; and of a season that is taken off
_OVER_NEXT, _OVER_USUAL = 2.5, 7  # times the next largest change, and the mean one
_OVER_SWINGS, _SHORTEST_SPAN = 1.5, 3  # and times the largest over a season, or so many rows
_PREDICTED = 3  # times its mean change, at which a predictor is taken to be the cause
_ROUGH = 0.015  # the scale of the error in the size of the change, as a share of it
_ROUNDING = 1e-4
_RETURNS = 1.5  # over 2 plus the rows since, the chance that the old level returns


def realigned(inputs: Inputs, season: int) -> tuple[Inputs, Tensor]:
    """The inputs with the rows before such a change moved to the new level, and what to add to the
    quantiles, [B, LEVELS], so that those on one side reach back to the old level."""
    values, present = inputs.past[..., 0], inputs.present
    history, levels = values.shape[1], values.new_tensor(LEVELS)
    if history <= _FEWEST_ROWS:
        return inputs, levels.new_zeros(len(values), len(levels))
    changes = values.diff().masked_fill(~(present[:, 1:] & present[:, :-1]), torch.nan)
    season = season if history > _FEWEST_TURNS * season else 1
    turns = F.pad(changes, (-(history - 1) % season, 0), value=torch.nan).unflatten(1, (-1, season))
    usual = turns.nanmedian(1, True).values.expand_as(turns).flatten(1)[:, 1 - history :]
    changes = (changes - usual).nan_to_num()

    rows = torch.arange(history - 1, device=values.device)
    last = changes.abs().argmax(1, keepdim=True)  # the last row at the old level
    near, old = (rows - last).abs() <= 1, F.pad(rows <= last, (0, 1))
    size, others = (changes * near).sum(1, keepdim=True), changes.abs() * ~near
    found = size.abs() > _OVER_NEXT * others.amax(1, keepdim=True)
    found &= size.abs() > _OVER_USUAL * others.sum(1, keepdim=True) / present.sum(1, keepdim=True)
    found &= ((present & old).sum(1, keepdim=True) >= _FEWEST_ROWS) & (last < history - 2)
    found &= ((changes * (rows >= last - 1)).sum(1, keepdim=True) / size) > 0.5  # it has lasted
    walk, span = (changes * ~near).cumsum(1), min(max(season, _SHORTEST_SPAN), history // 4)
    found &= size.abs() > _OVER_SWINGS * (walk[:, span:] - walk[:, :-span]).abs().amax(1, True)
    moves = inputs.known[:, :history].diff(dim=1).abs()
    found &= ~((moves * near[..., None]).amax(1) > _PREDICTED * moves.mean(1)).any(1, keepdim=True)
    size = size * found

    # The swings since the change tell whether it scales a positive history. In doubt a fall does.
    heights = values - inputs.zero[:, None]
    before = heights.gather(1, (last + 2).clamp(max=history - 1)) - size
    growth = size / before.clamp(min=1e-6)
    added, scaled = (
        ((changes - x * usual.nan_to_num()) ** 2 * (rows > last)).sum(1, keepdim=True)
        for x in (0, growth)
    )
    scales = torch.where(size < 0, scaled <= added, 2 * scaled < added)
    scales |= heights.masked_fill(~old, torch.inf).amin(1, keepdim=True) + size < 0
    scales &= (before > 0) & (heights.amin(1, keepdim=True) >= -_ROUNDING)
    moved = values + old * torch.where(scales, heights * growth, size)
    chance = _RETURNS / (history + 1 - last)
    tail = torch.where(size > 0, levels, 1 - levels)
    doubt = -size * (2 * (1 - tail / chance)).clamp(0, 1) + _ROUGH * size.abs() * levels.logit()
    return inputs._replace(past=torch.cat([moved[..., None], inputs.past[..., 1:]], 2)), doubt
