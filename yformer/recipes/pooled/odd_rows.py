"""Last rows that stand apart from those before them. They may last, as a change of level does, or
pass, as a closure does. No member could have learned which, so the pool weighs both."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...data.windows import Inputs
from .config import PoolConfig
from .history import History
from .jumps import NEGLIGIBLE, Jump, find_jump, stretch_of
from .weighting import LEAST_UNIT, mean

_LEAST_FACTOR = 0.005  # Rows that fell to a smaller share of the old level show no course.
_UNSURE_ROWS = 2  # After only this many at the new level, its errors are twice the usual ones.
_LEAST_OF_A_DAY = 0.25  # An odd day's start is found only roughly, so this much of it is left.
_NOTED = 0.05  # From this chance of passing on, a 90% interval reaches back to the old level.


class Scenarios(NamedTuple):
    """Two more versions of the windows that end in odd rows. Both are at the old level, at which
    the members have learned."""

    windows: Tensor  # [n]: their places in the batch
    lasting: Inputs  # The odd rows are moved back by the jump, and keep their own course.
    gain: Tensor  # [n, 1, 1]: a forecast from those, times this and plus the shift, is at the new
    shift: Tensor  # level again
    passing: Inputs  # The odd rows are replaced by what was to be expected.
    old_level: Tensor  # [n, horizon, 1]: what is to be expected ahead, if nothing else changes
    widening: Tensor  # [n, 1, 1]: of the quantiles at the new level, which few rows have shown
    weights: Tensor  # [n, horizon, 3]: of the windows as they are, and of those two versions
    mean_weights: Tensor  # [n, horizon, 3]: the same three weights, for the mean


def oddness(history: History) -> Tensor:
    """Returns how odd each window's last rows are, [B, 1], from 0 to 1."""
    return find_jump(history).oddness


def worth_a_note(history: History) -> Tensor:
    """Returns the count of each window's odd rows, [B]. It is 0 where they are hardly in doubt."""
    jump = find_jump(history)
    passing = jump.oddness * (1 - _lasting(jump, history.config)[:, -1:])
    return (jump.rows * ((jump.oddness > 0.5) & (passing >= _NOTED) & (jump.since == 0)))[:, 0]


def scenarios(history: History) -> Scenarios | None:
    jump = find_jump(history)
    windows = (jump.oddness[:, 0] > NEGLIGIBLE).nonzero()[:, 0]
    if not len(windows):
        return None
    expected = history.parts.behind(jump.level)[windows]
    old_level = history.parts.ahead(jump.level)[windows, :, None]
    jump = Jump(*(x[windows] for x in jump))
    inputs = Inputs(*(x[windows] for x in history.whole))

    def weights(lasting: Tensor) -> Tensor:
        usual = (1 - jump.oddness).expand_as(lasting)
        return torch.stack([usual, jump.oddness * lasting, jump.oddness * (1 - lasting)], 2)

    lasting = _lasting(jump, history.config)
    return Scenarios(
        windows,
        *_versions(inputs, expected, jump, stretch_of(history)),
        old_level,
        1 + _UNSURE_ROWS / jump.rows[..., None],
        weights(lasting),
        weights(lasting * (jump.rows > 1)),  # A lone row stays out of the level.
    )


def _lasting(jump: Jump, config: PoolConfig) -> Tensor:
    """Returns the chance that the new level still holds at each step, [B, horizon].

    If it is not permanent, it is as likely as not to hold for twice as long again as it has stood.
    One odd day, such as a holiday or a storm, tends to end with that day at any step.
    """
    leads = torch.arange(config.horizon, device=jump.rows.device) + 0.5
    to_the_day = (config.day - jump.rows).clamp(min=config.day * _LEAST_OF_A_DAY)
    further = (2 * (jump.rows - 1)).minimum(to_the_day.maximum(2 * (jump.rows - config.day)))
    holds = 1 / (1 + (leads / further) ** 2)
    return (jump.permanence + (1 - jump.permanence) * holds) * (jump.since == 0)


def _versions(
    inputs: Inputs, expected: Tensor, jump: Jump, stretch: int
) -> tuple[Inputs, Tensor, Tensor, Inputs]:
    """Returns the fields `lasting`, `gain`, `shift` and `passing`.

    `expected` has what the last rows of the history would have been without the jump.
    """
    values, zero = inputs.past[..., 0], inputs.zero[:, None]
    length = values.shape[1]
    rows = jump.rows
    place = torch.arange(length, device=values.device) - (length - jump.since - rows)
    odd = (place >= 0) & (place < rows)
    first = (odd & (place < stretch) & inputs.present).float()
    heights = values - zero
    expected = F.pad(expected, (length - expected.shape[1], 0)) - zero
    size = mean(heights - expected, first)
    factor = mean(heights, first) / mean(expected, first).clamp(min=1e-6)

    # The swings since the jump tell whether it scales a positive history. In doubt a fall does.
    added = mean((heights - expected - size) ** 2, first)
    scaled = mean((heights - expected * factor) ** 2, first)
    scales = torch.where(size < 0, (scaled <= added) | (rows < 3), 2 * scaled < added)
    scales |= heights.masked_fill(odd, torch.inf).amin(1, keepdim=True) + size < 0
    never_negative = heights.amin(1, keepdim=True) >= -LEAST_UNIT
    scales &= never_negative & (mean(expected, first) > LEAST_UNIT)
    expected = expected.where(~never_negative, expected.relu())
    gain, shift = factor.where(scales, 1), torch.where(scales, zero * (1 - factor), size)
    moved = torch.where(scales, heights / factor, heights - size)
    moved = moved.where(gain > _LEAST_FACTOR, expected)

    def read_as(heights: Tensor) -> Inputs:
        target = (heights + zero)[..., None]
        return inputs._replace(past=torch.cat([target, inputs.past[..., 1:]], 2))

    lasting, passing = (read_as(x.where(odd, heights)) for x in (moved, expected))
    return lasting, gain[..., None], shift[..., None], passing
