"""The masks of attn_implementation="probsparse": linear in the length, and saying what they mean.

A module's `is_causal` is often missing or wrong, since eager attention goes by the mask alone. So
does ours.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_map_only
from transformers import masking_utils

from ... import variants
from ...core import checks, masks, tracing
from ...core.options import Pattern

PATTERN = (
    "probsparse attention is causal or full, with padding. It cannot honour a sliding window, "
    "chunks, packed sequences or another mask pattern. variant='blocks' leaves a model's "
    "windows as they are"
)


class _Causal(Tensor):
    """The last row of an additive causal mask. To code that computes with it, it is all rows."""

    queries: int
    padded: bool  # the last row may hide a key
    patterns: dict[tuple[int, ...], Pattern]  # as the first layer read it, for the others

    @classmethod
    def of(cls, last_row: Tensor, queries: int, padded: bool) -> "_Causal":
        mask = last_row.as_subclass(cls)
        mask.queries, mask.padded, mask.patterns = queries, padded, {}
        return mask

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, own = func.__name__, bool(args) and isinstance(args[0], cls)
        with torch._C.DisableTorchFunctionSubclass():
            if own and name in ("__get__", "__set__", "dim", "size", "to", "detach", "contiguous"):
                result = func(*args, **(kwargs or {}))
                if not isinstance(result, Tensor):
                    return result
                if name != "__get__" and result.is_floating_point():
                    return cls.of(result, args[0].queries, args[0].padded)
            whole = tree_map_only(cls, lambda x: _last_rows(x, x.queries), (args, kwargs or {}))
            return func(*whole[0], **whole[1])


def _last_rows(last_row: Tensor, count: int) -> Tensor:
    position = torch.arange(last_row.shape[3], device=last_row.device)
    later = position > position[-count:, None]
    return torch.where(later, torch.finfo(last_row.dtype).min, last_row)


def variant_name(config: Any) -> str:
    return getattr(config, "probsparse_variant", variants.DEFAULT)


def leaves_windows(config: Any) -> bool:
    """Whether a layer with a window keeps torch's attention and its mask."""
    return not variants.named(variant_name(config)).selects_queries


def make(**arguments: Any) -> Tensor | None:
    local = arguments.get("local_size") is not None and leaves_windows(arguments.get("config"))
    return masking_utils.sdpa_mask(**arguments) if local else _last_row(**arguments)


def _last_row(
    batch_size: int,
    kv_length: int,
    mask_function: Callable[..., Tensor],
    q_length: int = 0,
    q_offset: int | Tensor = 0,
    cache_position: Tensor | None = None,  # what early versions pass for the two above
    attention_mask: Tensor | None = None,
    use_vmap: bool = False,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
    **options: Any,
) -> Tensor | None:
    """An additive [B, 1, 1, keys] mask. It is shorter than the keys where a static cache has room
    after several new queries."""
    if use_vmap:  # the model laid a function of its own over the mask
        raise ValueError(PATTERN)
    if options.get("local_size") is not None and options["local_size"] + 1 < kv_length:
        # Some models make a window's mask for no layer. `read` refuses this one if it is used.
        return torch.empty(batch_size, 1, 0, kv_length, dtype=dtype, device=device)
    if cache_position is not None:
        q_length, q_offset, device = len(cache_position), cache_position[0], cache_position.device
    padded = attention_mask is not None and not _keeps_all(attention_mask, kv_length)
    may_skip = options.get("allow_is_causal_skip") or options.get("allow_is_bidirectional_skip")
    keep, causal = attention_mask if padded or not may_skip else None, False
    is_a_step = False
    if mask_function is not getattr(masking_utils, "bidirectional_mask_function", None):
        # Windows, chunks and packing all hide the first key from some query, and an overlay shows
        # only some queries their next key. So two keys for each query tell the pattern.
        batch = torch.arange(batch_size, device=device)[:, None]
        query = torch.arange(q_length, device=device)[None] + q_offset
        first = batch[:1] * 0
        sees_next = mask_function(batch, first, query[:, :-1], query[:, 1:])
        causal = "allow_is_bidirectional_skip" not in options
        causal, is_a_step = causal and q_length > 1, causal and q_length == 1
        sees_first = mask_function(batch, first, query, first)
        if tracing.can_read(sees_next):  # the host waits once for all three
            facts = [tracing.unwrapped(x).all() for x in (sees_first, sees_next, ~sees_next)]
            all_see_first, all_see_next, none_sees_next = torch.stack(facts).tolist()
            causal = causal and none_sees_next
            if not (all_see_first and (causal or all_see_next)):
                raise ValueError(PATTERN)
        else:
            checks.holds(sees_first.all() & (sees_next != causal).all(), PATTERN)

        filled = q_offset + q_length
        if q_length > 1:
            filled = int(filled) if isinstance(filled, Tensor) else filled
            kv_length = min(kv_length, filled)
        if causal or isinstance(filled, Tensor) or filled < kv_length:
            keep = (torch.arange(kv_length, device=device) < filled).expand(batch_size, -1)
            if attention_mask is not None:
                keep = keep & F.pad(attention_mask, (0, kv_length - attention_mask.shape[1]))
    if keep is None:
        return None
    keep = keep[:, None, None, :kv_length]
    row = torch.zeros_like(keep, dtype=dtype).masked_fill(~keep, torch.finfo(dtype).min)
    eager = tracing.can_read(row) and not tracing.mode().jit
    if eager and is_a_step:
        return _Causal.of(row, 1, padded=True)
    if not causal:
        return row
    # A graph cannot hold the subclass. Two rows say as much, and fail in code that expects all.
    return _Causal.of(row, q_length, padded) if eager else _last_rows(row, 2)


def _keeps_all(attention_mask: Tensor, keys: int) -> bool:
    """Without a mask, a call that is handed to torch's attention can reach its fastest kernel."""
    if not tracing.can_read(attention_mask) or tracing.mode().jit or attention_mask.shape[1] < keys:
        return False
    return bool(tracing.unwrapped(attention_mask).all())


def read(mask: Tensor | None, query: Tensor, key: Tensor, said_causal: bool) -> Pattern:
    """Reads our own mask or a model's. `said_causal` counts where there is none, or in a graph."""
    (batch, _, queries, _), keys = query.shape, key.shape[2]
    if mask is None:
        return Pattern(None, None, keys - queries if said_causal and queries > 1 else None)
    if not isinstance(mask, _Causal) or not tracing.can_read(query):
        return _read(mask, query, key, said_causal)
    if (sizes := (batch, queries, keys)) not in mask.patterns:
        mask.patterns[sizes] = _read(mask, query, key, said_causal)._replace(derived={})
    return mask.patterns[sizes]


def _read(mask: Tensor, query: Tensor, key: Tensor, said_causal: bool) -> Pattern:
    (batch, _, queries, _), keys = query.shape, key.shape[2]
    checks.tensor("attention_mask", mask)
    if mask.dim() != 4:
        raise ValueError(f"attention_mask must be [B, 1, 1 or Lq, Lk], not {list(mask.shape)}")
    if mask.shape[2] == 0 < queries:
        raise ValueError(PATTERN)
    if isinstance(mask, _Causal) and not mask.padded and mask.shape[3] == keys:
        return Pattern(diagonal=keys - queries)
    if (own := isinstance(mask, _Causal)) or mask.shape[2] == 2 < queries:
        with torch._C.DisableTorchFunctionSubclass():
            row = mask[:, 0, -1]
            padding = (row != 0 if own else masks.hidden("attention_mask", row)).expand(batch, -1)
        filled = padding.shape[1]
        pattern = masks.from_padding(
            query, key, None, F.pad(padding, (0, keys - filled), value=True), False
        )
        return pattern._replace(diagonal=filled - queries)
    if mask.shape[3] > keys:  # eager attention cuts it too
        mask = mask[..., :keys]
    shape = (*query.shape[:3], keys)
    found = masks.read("attention_mask", mask, shape, query, PATTERN, causal_in_a_graph=said_causal)
    for by_head in found[:2]:
        if by_head is not None and by_head.shape[1] > 1:
            checks.holds(by_head == by_head[:, :1], PATTERN)
    rows, columns = (x if x is None else x[:, 0].expand(batch, -1).contiguous() for x in found[:2])
    return Pattern(rows, columns, found.diagonal)
