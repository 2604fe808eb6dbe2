"""convert: puts a model's attention on the sparse kernels, in place."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from . import checks, masks
from .integrations import _informer_layer, informer
from .modules import ProbSparseAttention

Model = TypeVar("Model", bound=nn.Module)
Change = Callable[[], None]

_DECODER_ARGUMENTS = (
    "tgt", "memory", "tgt_mask", "memory_mask", "tgt_key_padding_mask", "memory_key_padding_mask",
    "tgt_is_causal", "memory_is_causal",
)  # fmt: skip


def convert(model: Model, *, factor: int | None = None) -> Model:
    """Swaps the attention in `model`, keeps its weights, and returns it.

    It swaps each nn.MultiheadAttention, each ProbAttention of the Informer family, and the
    attention of Hugging Face models. The modules stay the same objects, so optimisers, hooks and
    shared weights still hold. If a module cannot be swapped, that is an error and none is.

    `factor` defaults to a module's own, or to 5. A model trained with dense attention needs
    fine-tuning afterwards.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if factor is not None:
        factor = checks.integer("factor", factor, least=1)
    plans = (_plan(name or "model", module, factor) for name, module in model.named_modules())
    changes = [change for change in plans if change]
    if not changes:
        raise ValueError(f"found no attention to convert in {type(model).__name__}")
    for change in changes:
        change()
    for module in model.modules():
        _adapt_container(module)
    return model


def _plan(name: str, module: Any, factor: int | None) -> Change | None:
    def become(kind: type, **attributes: object) -> Change:
        attributes["factor"] = factor or getattr(module, "factor", 5)
        return functools.partial(_become, module, kind, attributes)

    if isinstance(module, (ProbSparseAttention, informer.ProbAttention)):
        return become(type(module))
    if isinstance(module, nn.MultiheadAttention):
        if type(module) is not nn.MultiheadAttention:
            raise TypeError(
                f"{name} is a {type(module).__name__}, and what that adds to nn.MultiheadAttention "
                "would be lost; replace it with a ProbSparseAttention yourself"
            )
        if module.head_dim > checks.MAX_HEAD_DIM:
            raise ValueError(f"{name} has head size {module.head_dim}, above {checks.MAX_HEAD_DIM}")
        return become(ProbSparseAttention, variant="standard", _qkv_same_embed_dim=False)
    if informer._looks_like_one(module):
        if not (layout := informer._matching_layout(module)):
            raise TypeError(f"{name} is a changed ProbAttention, whose output we would not match")
        return become(informer.ProbAttention, layout=layout)

    ancestors = {f"{x.__module__.split('.')[0]}.{x.__name__}" for x in type(module).__mro__}
    if "transformers.InformerProbSparseAttention" in ancestors:
        from .integrations._transformers_informer import InformerAttention

        return become(InformerAttention)
    if "transformers.PreTrainedModel" in ancestors and module.config.model_type != "informer":
        if not hasattr(sys.modules[_library_class(module).__module__], "ALL_ATTENTION_FUNCTIONS"):
            if any("Attention" in type(x).__name__ for x in module.modules()):
                raise TypeError(f"{type(module).__name__} does not let its attention be replaced")
            return None
        return functools.partial(_set_implementation, module, factor)
    return None


def _become(module: nn.Module, kind: type, attributes: dict[str, object]) -> None:
    module.__class__ = kind
    vars(module).update(attributes)


def _library_class(model: nn.Module) -> type:
    """The class of a Hugging Face model, or of the one that a user's class derives from."""
    kinds = [x for x in type(model).__mro__ if x.__module__.startswith("transformers.models.")]
    return kinds[0] if kinds else type(model)


def _set_implementation(model: Any, factor: int | None) -> None:
    from .integrations import transformers

    transformers.register()
    for module in model.modules():
        if hasattr(config := getattr(module, "config", None), "_attn_implementation"):
            module.config._attn_implementation = "probsparse"
            module.config.probsparse_factor = factor or getattr(config, "probsparse_factor", 5)


def _adapt_container(module: nn.Module) -> None:
    kind: type = type(module)
    if _informer_layer.can_fold(module):
        module.__class__ = _informer_layer.folding(kind)
    if isinstance(module, nn.TransformerEncoder):
        # Nesting would trim the padding at inference only, and the sample depends on the length.
        module.use_nested_tensor = False
    stock = type(module).forward is nn.TransformerDecoderLayer.forward
    if stock and _pass_target_masks not in module._forward_pre_hooks.values():
        module.register_forward_pre_hook(_pass_target_masks, with_kwargs=True)


def _pass_target_masks(
    layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """A decoder layer tells its cross attention nothing about the target. But queries compete for
    the active rows, so padded and later ones would change the output of the others."""
    if not isinstance(layer.multihead_attn, ProbSparseAttention):
        return None
    given = {**dict(zip(_DECODER_ARGUMENTS, arguments, strict=False)), **keywords}
    given["memory_key_padding_mask"] = masks.CrossAttentionMasks(
        given.get("memory_key_padding_mask"),
        given.get("tgt_key_padding_mask"),
        given.get("tgt_mask") is not None or bool(given.get("tgt_is_causal")),
    )
    return tuple(given.pop(name) for name in _DECODER_ARGUMENTS[: len(arguments)]), given
