"""nn.MultiheadAttention, and the transformer layers of torch.nn around it."""

import functools
import inspect
from typing import Any

from torch import Tensor, nn

from ... import variants
from ...core import checks, masks, reading
from ...modules import DecoderMasks, ProbSparseAttention
from .. import changes
from ..protocol import SPARSE, Adapter, Outcome, Outcomes, Request, Settings, Status

_DECODER_ARGUMENTS = list(inspect.signature(nn.TransformerDecoderLayer.forward).parameters)[1:]


class TorchNN(Adapter):
    def matches(self, module: nn.Module) -> bool:
        return isinstance(module, (nn.MultiheadAttention, ProbSparseAttention))

    def convert(self, module: Any, request: Request) -> Outcomes:
        variant, factor = request.settings(self.settings(module))
        if isinstance(module, ProbSparseAttention):
            changes.change(module, variant=variant, factor=factor)
            return {module: SPARSE}
        if (kind := changes.own_class(module)) is not nn.MultiheadAttention:
            raise TypeError(
                f"{request.name(module)} is a {kind.__name__}, and what that adds to "
                "nn.MultiheadAttention would be lost; replace it with a ProbSparseAttention "
                "yourself, or leave it out with skip="
            )
        if reason := checks.too_wide(module.head_dim):
            return {module: Outcome(Status.DENSE, reason)}
        changes.replace_class(module, nn.MultiheadAttention, ProbSparseAttention)
        vars(module).update(
            variant=variant,
            factor=factor,
            cross_selection="online",
            _converted=True,
            _qkv_same_embed_dim=False,
        )
        return {module: SPARSE}

    def surround(self, module: nn.Module, request: Request) -> None:
        if isinstance(module, nn.TransformerEncoder):  # only torch's own attention gains by nesting
            changes.change(module, use_nested_tensor=False)
        if isinstance(module, nn.TransformerDecoderLayer):
            hooks = [getattr(x, "func", x) for x in module._forward_pre_hooks.values()]
            if pass_target_masks in hooks or check_target_padding in hooks:
                return
            checking = functools.partial(check_target_padding, request.name(module))
            is_stock = type(module).forward is nn.TransformerDecoderLayer.forward
            hook = pass_target_masks if is_stock else checking
            module.register_forward_pre_hook(hook, with_kwargs=True)

    def revert(self, module: nn.Module) -> None:
        changes.remove_hooks(module, pass_target_masks, check_target_padding)
        if isinstance(module, ProbSparseAttention) and module._converted:
            _become_multihead(module)
        elif isinstance(module, (ProbSparseAttention, nn.TransformerEncoder)):
            changes.undo(module)

    def make_dense(self, module: nn.Module) -> None:
        self.revert(module)
        if changes.own_class(module) is ProbSparseAttention:
            _become_multihead(module)

    def settings(self, module: nn.Module) -> Settings | None:
        is_ours = isinstance(module, ProbSparseAttention)
        return Settings(module.variant, module.factor) if is_ours else None  # type: ignore[arg-type]


def _become_multihead(module: Any) -> None:
    for name in ("factor", "variant", "cross_selection", "_converted", changes.BEFORE):
        vars(module).pop(name, None)
    vars(module)["_qkv_same_embed_dim"] = module.kdim == module.vdim == module.embed_dim
    changes.replace_class(module, ProbSparseAttention, nn.MultiheadAttention)


def check_target_padding(
    name: str, layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    """Refuses padding that does not come last in a decoder layer's target.

    A forward of its own may do anything with the masks, so they cannot be passed through it. Online
    selection hides later targets, and with them any padding that comes last.
    """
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
    layer: nn.Module,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
    top_unless_causal: bool = False,
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """Passes a decoder layer's target masks on to its cross attention.

    A decoder layer tells its cross attention nothing about the target. But queries compete for the
    active rows, so padded ones would change the output of the others.

    Layers that were pickled before 0.4.0 have `top_unless_causal`.
    """
    if not isinstance(cross := layer.multihead_attn, ProbSparseAttention):
        return None
    names = _DECODER_ARGUMENTS[: len(arguments)]
    given = {**dict(zip(names, arguments[: len(names)], strict=True)), **keywords}
    causal = given.get("tgt_mask") is not None or bool(given.get("tgt_is_causal"))
    given["memory_key_padding_mask"] = DecoderMasks(
        target_padding=given.get("tgt_key_padding_mask"),
        memory_padding=given.get("memory_key_padding_mask"),
        online=causal if top_unless_causal else cross.cross_selection == "online",
    )
    return tuple(given.pop(name) for name in names), given
