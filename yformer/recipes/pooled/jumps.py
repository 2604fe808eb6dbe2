"""Finds the jump with which a history's odd rows begin, and says how odd and how lasting it is."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .config import PoolConfig
from .history import History
from .weighting import LEAST_UNIT, fading, mean, ramp

_FEWEST_ROWS = 12  # before the jump
_FEW_ROWS = 16  # After only this many, the usual move may well be twice what they show.
_SHORTEST_STRETCH = 8  # A level is the mean of this many rows, or of a season if that is longer.
_MEMORY = 5  # stretches, over which earlier moves fade from what counts as usual
_TIMES_USUAL = (5, 7.5)  # Between these multiples of the usual move, a jump becomes odd.
_TIMES_USUAL_BACK = (1, 2)  # Between these, a move is a return. The way there counts as usual.
_REGAINED = (0.5, 0.75)  # Between these shares of the way back, the odd rows have ended.
_FORGOTTEN = (4, 6)  # Between these counts of stretches later, odd rows cease to mislead members.
_ABRUPT = (0.4, 0.7)  # Between these shares of it that came at once, a bend becomes a jump.
_FAMILIAR = (0.1, 0.25)  # With that share of the earlier rows at the new level, it is a return.
_ALIKE = 0.4  # An earlier move of this share of the jump's size is of its kind.
_COMMON = 4  # After this many of its kind, the members are half trusted to know what follows.
_PREDICTED = 3  # times its mean change, at which a known predictor is taken to be the cause
_SLOW = 0.5  # A slow seller sells in less than this share of its rows.
_DAYS_TO_SETTLE = 10  # After this many days, or longer steps, a change is as likely to stay as not.
_LEAST_PERMANENCE = 0.08  # With it a 90% interval holds the new level, even after one row.
NEGLIGIBLE = 0.02  # A smaller weight is not worth two more forecasts.


class Jump(NamedTuple):
    """The likeliest start of odd rows in each window. Each is [B, 1]."""

    rows: Tensor  # the count of odd rows
    since: Tensor  # the count of usual rows after them. Unless it is 0, the odd ones have passed.
    level: Tensor  # of the adjusted values before it
    oddness: Tensor  # from 0 to 1: how far the members cannot be trusted with it
    permanence: Tensor  # the chance that it stays for good
    new_level: Tensor  # of the adjusted values after it
    returning: Tensor  # from 0 to 1: how far it is a sudden return to a familiar level


def stretch_of(history: History) -> int:
    """Returns the count of rows whose mean is a level."""
    config = history.config
    return max(min(max((*config.seasons[:1], _SHORTEST_STRETCH)), config.history // 4), 1)


def find_jump(history: History) -> Jump:
    """Finds odd rows at the end of each window. Where it ends in a sudden return instead, as after
    a closure, the odd rows are those before the return."""
    config, inputs = history.config, history.inputs
    if not config.weighs_odd_rows or config.history <= _FEWEST_ROWS:
        none = torch.zeros(len(inputs.past), 1, device=inputs.past.device)
        return Jump(none.long(), none.long(), none, none, none, none, none)

    rows = history.parts.adjusted, history.parts.present, inputs.known[:, : config.history]
    last = _last_jump(*rows, history)
    last = last._replace(oddness=last.oddness * (1 - _just_a_sale(history, last)))
    windows = (last.returning[:, 0] > NEGLIGIBLE).nonzero()[:, 0]
    if not len(windows):
        return last
    back = Jump(*(x[windows] for x in last))
    places = torch.arange(config.history, device=windows.device) - back.rows
    values, present, known = (x[windows[:, None], places.clamp(min=0)] for x in rows)
    earlier = _last_jump(values, present * (places >= 0), known, history)
    regained = (back.new_level - back.level) / (earlier.level - back.level)
    odd = (earlier.oddness * back.returning * ramp(regained, *_REGAINED)).nan_to_num()
    # A lone row is left to the rule for spikes, and what may come back each year stays as it is.
    odd *= (earlier.rows > 1) * (1 - ramp(back.rows / stretch_of(history), *_FORGOTTEN))
    if config.year:
        odd *= earlier.rows + back.rows + config.horizon < config.year
    passed = earlier._replace(since=back.rows, oddness=odd)
    for whole, old, new in zip(last, back, passed, strict=True):
        whole[windows] = new.where(odd > back.oddness, old)
    return last


def _last_jump(values: Tensor, present: Tensor, known: Tensor, history: History) -> Jump:
    """Finds the jump that still holds at the end of these adjusted values."""
    config, device = history.config, values.device
    length, stretch = config.history, stretch_of(history)
    places = torch.arange(length, device=device).expand(len(values), -1)
    last = values[:, -1:]
    sums = F.pad(((values - last) * present).cumsum(1), (1, 0))
    counts = F.pad(present.cumsum(1), (1, 0))

    def level(start: Tensor, stop: Tensor) -> Tensor:
        """Returns the mean of the rows between two places, or NaN if all are blank."""
        start, stop = start.clamp(0, length), stop.clamp(0, length)
        total = sums.gather(1, stop) - sums.gather(1, start)
        count = counts.gather(1, stop) - counts.gather(1, start)
        return (total / count + last).where(count > 0, torch.nan)

    # The jump is the clearest difference between the levels before and after a place, among those
    # that still hold at the origin. One that is late, or follows calm rows, is preferred.
    rows = length - places
    after = rows.clamp(max=stretch)
    before = level(places - stretch, places)
    moves = level(places, places + after) - before
    holds = (level(length - after.clamp(max=2), places + rows) - before) / moves > 0.5
    changes = F.pad(values.diff().abs().cumsum(1), (2, -1))  # summed up to the row before a place
    reach = min(_MEMORY * stretch, length - 1)
    roughness = (changes - F.pad(changes, (reach, -reach))) / places.clamp(1, reach)
    clarity = moves.abs() / (roughness + changes[:, -1:] / length + LEAST_UNIT)
    clarity = clarity * (after / (after + stretch) / (rows + stretch)).sqrt()
    clarity = clarity.where(holds & (counts[:, :-1] >= _FEWEST_ROWS) & (present > 0), 0)
    clearest, start = clarity.max(1, keepdim=True)
    rows, after, old, size = (x.gather(1, start) for x in (rows, after, before, moves))

    # It is judged against the earlier moves over as many rows.
    moves = level(places, places + after) - before
    earlier = (places + after <= start) & moves.isfinite()
    recency = fading(start - places, _MEMORY * stretch)
    roots = moves.abs().sqrt().nan_to_num()  # so that one wild episode does not set what is usual
    usual = mean(roots, earlier * recency) ** 2 + LEAST_UNIT
    at_once = level(start, start + 2) - level(start - 2, start)
    beyond = ((values - old) / size > 2 / 3).float()
    familiar = mean(beyond, (places < start) * present * recency ** (1 / 3))
    alike = earlier & (moves / size > _ALIKE)
    onsets = alike & ~F.pad(alike, (1, -1))
    later = (places + after + stretch).minimum(start - 1)
    long_before = level(places - 3 * stretch, places - stretch)
    stayed = (level(later, (later + stretch).minimum(start)) - long_before) / size > _ALIKE
    lasted = (onsets & stayed).sum(1, keepdim=True)
    passed = (onsets & ~stayed).sum(1, keepdim=True)

    usual = usual * (1 + _FEW_ROWS / counts.gather(1, start).clamp(min=1))
    sudden = ramp(at_once / size, *_ABRUPT) * (clearest > 0)
    # The moves just before it are usual too, as when a season changes its shape.
    lately = mean(roots, (earlier & (places + after > start - stretch)).float()) ** 2
    odd = sudden * ramp(size.abs() / usual.maximum(lately), *_TIMES_USUAL)
    odd *= (1 - ramp(familiar, *_FAMILIAR)) / (1 + ((lasted + passed) / _COMMON) ** 2)
    odd *= ~_has_a_cause(known, start, alike, config)
    returning = sudden * ramp(size.abs() / usual, *_TIMES_USUAL_BACK) * ramp(familiar, *_FAMILIAR)
    settled = rows / (config.day * _DAYS_TO_SETTLE) + lasted
    permanence = (settled / (settled + 1 + passed)).clamp(min=_LEAST_PERMANENCE)
    return Jump(
        rows=rows,
        since=torch.zeros_like(rows),
        level=old.nan_to_num(),
        oddness=odd.nan_to_num(),
        permanence=permanence,
        new_level=(old + size).nan_to_num(),
        returning=returning.nan_to_num(),
    )


def _just_a_sale(history: History, jump: Jump) -> Tensor:
    """Says how far a rise is just a slow seller's next sale, from 0 to 1.

    Such a series is mostly zeros, so its usual move is tiny, and any sale would look like a jump.
    The rise is judged against its earlier sales instead, or without any against its least step.
    """
    parts, length = history.parts, history.config.history
    heights = history.inputs.past[..., 0] - parts.zero
    before = parts.present * (torch.arange(length, device=heights.device) < length - jump.rows)
    sold = before * (heights > LEAST_UNIT)
    slow = parts.never_negative[:, None] & (sold.sum(1, True) < _SLOW * before.sum(1, True))
    steps = heights.diff().abs()
    piece = steps.masked_fill(steps < LEAST_UNIT, torch.inf).amin(1, keepdim=True)
    times = (jump.new_level - jump.level) / mean(heights, sold).maximum(piece)
    return (slow & (times > 0)) * (1 - ramp(times, *_TIMES_USUAL))


def _has_a_cause(known: Tensor, start: Tensor, alike: Tensor, config: PoolConfig) -> Tensor:
    """Marks the jumps that came with a known predictor's, or that came a year earlier too."""
    places = torch.arange(config.history, device=start.device)
    changes = known.diff(dim=1).abs()
    near = (places[1:] - start).abs() <= 1
    predicted = (changes * near[..., None]).amax(1) > _PREDICTED * changes.mean(1)
    yearly = alike & ((start - config.year - places).abs() <= config.year // 52)
    return predicted.any(1, keepdim=True) | yearly.any(1, keepdim=True)
