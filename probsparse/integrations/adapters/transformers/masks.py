"""Makes the masks of attn_implementation="probsparse", which say what they mean in linear memory.

A module's `is_causal` is often missing or wrong, since eager attention goes by the mask alone. So
does ours.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import masking_utils

from ....core import checks, intervals, tracing
from ....core.options import Interval
from . import compact, probing
from .names import is_general

PATTERN = (
    "probsparse attention cannot honour this mask pattern. It is causal or full, with padding, and "
    "variant='blocks' also takes a sliding window, chunks and packed sequences. Outside a compiled "
    "graph that variant leaves any other mask to dense attention, and `skip=` always does"
)
UNREADABLE = "_probsparse_unreadable"  # on a whole mask that no layer need try to read
_FULL = getattr(masking_utils, "bidirectional_mask_function", None)
_SAYS_WHAT_IS_ITS_OWN = _FULL is not None  # as `use_vmap`, from version 5 on


def make(
    batch_size: int,
    kv_length: int,
    mask_function: Callable[..., Tensor],
    attention_mask: Tensor | None = None,
    dtype: torch.dtype = torch.float32,
    **options: Any,
) -> Tensor | None:
    if (position := options.get("cache_position")) is not None:  # as early versions have it
        queries, offset, device = len(position), position[0], position.device
    else:
        queries, offset = options["q_length"], options.get("q_offset", 0)
        device = options.get("device", "cpu")
    first_key, padded = options.get("kv_offset", 0), False
    if _is_a_plain_step_on_a_gpu(mask_function, attention_mask, kv_length, options):
        if attention_mask is None or _keeps_all(attention_mask):
            return None
        padded = True
    keys = torch.arange(kv_length, device=device)
    keep = torch.ones(batch_size, kv_length, dtype=torch.bool, device=device)
    if attention_mask is not None:
        keep = F.pad(attention_mask, (0, kv_length))[:, keys + first_key]
    filled = offset + queries - first_key  # a static cache has more keys
    kind: str | Interval = "full" if mask_function is _FULL else "causal"
    is_plain = mask_function is _FULL or mask_function is masking_utils.causal_mask_function

    if not is_plain:
        sizes = {"batch_size": batch_size, "kv_length": kv_length, "mask_function": mask_function}
        own = torch.arange(queries, device=device) + (offset - first_key)
        found = _read_function(sizes | options, own)
        if isinstance(found, Tensor) and queries > 1:
            setattr(
                whole := compact.additive(found | ~keep[:, None, None], dtype), UNREADABLE, True
            )
            return whole
        if isinstance(found, Tensor):
            keep, filled = keep & ~found[:, 0, 0], kv_length
        else:
            kind = found

    is_a_step = queries == 1 and mask_function is not _FULL
    has_room = kind == "causal" and (isinstance(filled, Tensor) or filled < kv_length)
    if has_room and is_a_step:
        keep, padded = keep & (keys < filled), True
    else:
        keep = (
            keep[:, : int(filled) if isinstance(filled, Tensor) else filled] if has_room else keep
        )
        may_hide = attention_mask is not None or (is_a_step and not is_plain)
        padded = padded or (may_hide and not _keeps_all(keep))
    # A model may compute with any mask that it would get for eager attention.
    may_skip = options.get("allow_is_causal_skip") or options.get("allow_is_bidirectional_skip")
    needless = kind == "full" or (is_a_step and not intervals.can_measure(keep))
    if needless and may_skip and not padded:
        return None
    if kind == "full" and not intervals.can_measure(keep):
        row = compact.additive(~keep[:, None, None], dtype)
        return row if may_skip else row.expand(-1, -1, queries, -1)
    layout = compact.Layout(
        queries=queries,
        causal=kind == "causal",
        interval=None if isinstance(kind, str) else kind,
        padded=padded,
        may_be_packed=attention_mask is None and kind != "full",
    )
    return compact.pack(keep, dtype, layout)


def _is_a_plain_step_on_a_gpu(
    function: Callable[..., Tensor], padding: Tensor | None, keys: int, options: dict[str, Any]
) -> bool:
    """Tells whether one query sees every unpadded key.

    The host sets the pace of such a step, and a mask would cost it a dozen launches.
    """
    offset = options.get("q_offset")
    return (
        function is masking_utils.causal_mask_function
        and bool(options.get("allow_is_causal_skip"))
        and torch.device(options.get("device", "cpu")).type == "cuda"
        and not torch.compiler.is_compiling()
        and isinstance(offset, int)
        and (options["q_length"], options.get("kv_offset", 0), offset + 1) == (1, 0, keys)
        and (padding is None or padding.shape[1] == keys)
    )


def _read_function(arguments: dict[str, Any], own: Tensor) -> str | Interval | Tensor:
    """Returns what a mask function shows: "causal", "full" or intervals.

    For one query, or for any other pattern, it is the whole mask, with True to hide.
    """
    function, keys, eager = (
        arguments["mask_function"],
        arguments["kv_length"],
        intervals.can_measure(own),
    )
    searchable = not arguments.get("use_vmap") and len(own) > 1
    if searchable and (probing.is_searchable(function) if eager else _SAYS_WHAT_IS_ITS_OWN):
        first_key = arguments.get("kv_offset", 0)
        found, holds = probing.search(function, arguments["batch_size"], own, keys, first_key)
        if not eager:
            return _in_a_graph(arguments, own, found, holds)
        if (simplest := _simplest(found, holds, own, keys)) is not None:
            return simplest
    skips = {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
    hides = ~masking_utils.sdpa_mask(**arguments | skips)
    if len(own) == 1:
        return hides
    found = intervals.of_mask(hides[:, 0])
    holds = (hides[:, 0] == intervals.outside(found, torch.arange(keys, device=own.device))).all()
    if not eager:
        return _in_a_graph(arguments | {"local_size": None}, own, found, holds)
    return hides if (simplest := _simplest(found, holds, own, keys)) is None else simplest


def _simplest(found: Interval, holds: Tensor, own: Tensor, keys: int) -> str | Interval | None:
    """Returns the simplest form of a pattern, or None if the intervals do not hold.

    The host waits once for all of these facts.
    """
    start, stop = found.start, found.stop
    facts = holds, start == 0, stop == own + 1, stop == keys, start[:, 1:] < stop[:, :-1]
    numbers = [*(tracing.unwrapped(x).all().long() for x in facts), intervals.widest(found)]
    valid, from_the_first, causal, full, joined, widest = torch.stack(numbers).tolist()
    if valid and from_the_first and (causal or full):
        return "causal" if causal else "full"
    return Interval(start, stop, widest, packed=not joined) if valid else None


def _in_a_graph(
    arguments: dict[str, Any], own: Tensor, found: Interval, holds: Tensor
) -> str | Interval:
    """Returns the pattern while a graph is being compiled.

    A graph cannot branch on values, so it expects the likely pattern and checks that.
    """
    size, keys = arguments.get("local_size"), arguments["kv_length"]
    causal = "allow_is_bidirectional_skip" not in arguments
    if not is_general(arguments.get("config")) and (size is None or size + 1 >= keys):
        plain = (found.start == 0) & (found.stop == (own + 1 if causal else keys))
        checks.holds(holds & plain.all(), PATTERN)
        return "causal" if causal else "full"
    widest = None if size is None else size if causal else 2 * size + 1
    checks.holds(holds & (found.stop - found.start <= (widest or keys)).all(), PATTERN)
    return found._replace(widest=widest)


def _keeps_all(keep: Tensor) -> bool:
    """Tells whether the padding mask hides nothing.

    Without a mask, a call that is handed to torch's attention can reach its fastest kernel.
    """
    return intervals.can_measure(keep) and bool(tracing.unwrapped(keep).all())
