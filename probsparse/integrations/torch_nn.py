"""What `convert` does to the transformer layers of torch.nn around their attention."""

import functools
import inspect
from typing import Any

from torch import Tensor, nn

from .. import variants
from ..core import masks, reading
from ..core.options import Pattern
from ..modules import ProbSparseAttention
from . import changes

_DECODER_ARGUMENTS = list(inspect.signature(nn.TransformerDecoderLayer.forward).parameters)[1:]


def adapt(name: str, module: nn.Module) -> None:
    if isinstance(module, nn.TransformerEncoder):
        # Nesting would trim the padding at inference only, and the sample depends on the length.
        changes.change(module, use_nested_tensor=False)
    if isinstance(module, nn.TransformerDecoderLayer):
        hooks = [getattr(x, "func", x) for x in module._forward_pre_hooks.values()]
        if pass_target_masks in hooks or check_target_padding in hooks:
            return
        stock = type(module).forward is nn.TransformerDecoderLayer.forward
        hook = pass_target_masks if stock else functools.partial(check_target_padding, name)
        module.register_forward_pre_hook(hook, with_kwargs=True)


def make_dense(module: nn.Module) -> None:
    """For a ProbSparseAttention that holds no record of its conversion."""
    for name in ("factor", "variant", "_causal_queries"):
        vars(module).pop(name, None)
    vars(module)["_qkv_same_embed_dim"] = module.in_proj_weight is not None
    module.__class__ = nn.MultiheadAttention


def check_target_padding(
    name: str, layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    """A forward of its own may do anything with the masks, so they cannot be passed through it.
    Online selection hides later targets, and with them any padding that comes last."""
    names = list(inspect.signature(layer.forward).parameters)
    names = names if "tgt_key_padding_mask" in names else _DECODER_ARGUMENTS
    mask = {**dict(zip(names, arguments, strict=False)), **keywords}.get("tgt_key_padding_mask")
    cross = layer.multihead_attn
    competing = (
        isinstance(cross, ProbSparseAttention) and variants.named(cross.variant).selects_queries
    )
    if isinstance(mask, Tensor) and competing:
        padding = masks.hidden("tgt_key_padding_mask", mask)
        reading.require(
            mask,
            f"{name} is a {type(layer).__name__} with a forward of its own, whose cross attention "
            "would let padded targets change later ones; pad the target on the right",
            lambda: padding[..., 1:] | ~padding[..., :-1],
        )


def pass_target_masks(
    layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """A decoder layer tells its cross attention nothing about the target. But queries compete for
    the active rows, so padded and later ones would change the output of the others."""
    if not isinstance(layer.multihead_attn, ProbSparseAttention):
        return None
    names = _DECODER_ARGUMENTS[: len(arguments)]
    given = {**dict(zip(names, arguments[: len(names)], strict=True)), **keywords}
    given["memory_key_padding_mask"] = Pattern(
        given.get("tgt_key_padding_mask"),
        given.get("memory_key_padding_mask"),
        cross=True,
        causal_queries=given.get("tgt_mask") is not None or bool(given.get("tgt_is_causal")),
    )
    return tuple(given.pop(name) for name in names), given
