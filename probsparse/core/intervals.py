"""Makes each query's interval of the keys: from a window, from segment ids, or from a mask."""

import torch
from torch import Tensor

from . import checks, reading, tracing
from .options import Interval, Pattern

Window = tuple[int | None, int | None]


def restrict(
    pattern: Pattern, query: Tensor, key: Tensor, window: Window | None, segment_ids: Tensor | None
) -> Pattern:
    """Checks the caller's `window` and `segment_ids`, and adds them to the pattern."""
    queries, keys = query.shape[2], key.shape[2]
    found = [] if pattern.interval is None else [pattern.interval]
    if window is not None:
        found += _of_window(window, pattern.diagonal, queries, keys, query.device)
    if segment_ids is not None:
        checks.tensor("segment_ids", segment_ids, query)
        if segment_ids.is_floating_point() or segment_ids.is_complex():
            raise TypeError(f"segment_ids must hold integers, not {segment_ids.dtype}")
        if queries != keys:
            raise ValueError(f"segment_ids needs equal lengths, not {queries} and {keys}")
        if segment_ids.shape != (shape := (query.shape[0], keys)):
            raise ValueError(f"segment_ids must be {list(shape)}, not {list(segment_ids.shape)}")
        found.append(_of_segments(segment_ids))
    for interval in found:
        pattern = pattern._replace(interval=both(pattern.interval, interval))
    return pattern


def both(a: Interval | None, b: Interval) -> Interval:
    if a is None:
        return b
    known = [x.widest for x in (a, b) if x.widest is not None]
    widest = min(known) if known else None
    return Interval(a.start.maximum(b.start), a.stop.minimum(b.stop), widest, a.packed or b.packed)


def _of_window(
    window: Window, diagonal: int | None, queries: int, keys: int, device: torch.device
) -> list[Interval]:
    """Returns a window's interval in a list, which is empty where the window hides nothing."""
    if not isinstance(window, (tuple, list)) or len(window) != 2:
        raise TypeError(f"window must be a pair (before, after), not {window!r}")
    before, after = (
        -1 if x is None else min(checks.integer("each side of window", x, least=-1), 2**31)
        for x in window
    )
    offset, mode = 0 if diagonal == 0 else keys - queries, tracing.mode()
    if not (mode.compiled or mode.jit):
        before = -1 if before >= offset + queries - 1 else before
        after = -1 if after >= keys - 1 - offset else after
    if diagonal is not None and after >= diagonal - offset:
        after = -1
    if before == after == -1:
        return []
    own = torch.arange(queries, device=device)[None] + offset
    start = own * 0 if before == -1 else own - before
    stop = own * 0 + keys if after == -1 else own + after + 1
    if after == -1 and diagonal is not None:
        return [Interval(start, stop, before + 1 + max(diagonal - offset, 0))]
    return [Interval(start, stop, None if -1 in (before, after) else before + after + 1)]


def _of_segments(ids: Tensor) -> Interval:
    def runs(x: Tensor) -> Tensor:
        return (x[:, 1:] != x[:, :-1]).sum(1)

    reading.require(
        ids,
        "segment_ids gives one id to tokens that lie apart; each sequence must be one run",
        lambda: runs(ids) == runs(ids.sort(1)[0]),
    )
    found = of_runs(ids)
    if not (ids.numel() and can_measure(ids)):
        return found
    return found._replace(widest=reading.ask(ids, "widest", lambda: widest(found)))


def of_runs(ids: Tensor) -> Interval:
    """Returns the intervals in which each token sees its run of equal ids, for a [B, L] tensor."""
    run = (ids != ids.roll(1, 1)).cumsum(1)
    lengths = run.new_zeros(len(run), run.shape[1] + 1).scatter_add(1, run, torch.ones_like(run))
    stop = lengths.cumsum(1).gather(1, run)
    return Interval(stop - lengths.gather(1, run), stop, packed=True)


def of_mask(hides: Tensor) -> Interval:
    """Returns the intervals from the first key that each row of a mask shows to its last.

    A row of none has no keys.
    """
    start = hides.to(torch.uint8).argmin(-1)
    stop = hides.shape[-1] - hides.flip(-1).to(torch.uint8).argmin(-1)
    return Interval(start, torch.where(hides.all(-1), start, stop), packed=True)


def outside(interval: Interval, keys: Tensor) -> Tensor:
    """Marks where a query does not see one of these positions: [..., Lq, len(keys)]."""
    return (keys < interval.start[..., None]) | (keys >= interval.stop[..., None])


def can_measure(x: Tensor) -> bool:
    return tracing.can_read(x) and not tracing.mode().jit


def widest(interval: Interval) -> Tensor:
    return tracing.unwrapped(interval.stop - interval.start).max()
