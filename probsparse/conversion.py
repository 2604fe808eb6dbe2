"""convert: puts a model's attention on the sparse kernels, in place."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from . import checks, masks
from .integrations import _informer_layer, informer
from .modules import ProbSparseAttention

Model = TypeVar("Model", bound=nn.Module)
Change = Callable[[], None]

_DECODER_ARGUMENTS = (
    "tgt", "memory", "tgt_mask", "memory_mask", "tgt_key_padding_mask", "memory_key_padding_mask",
    "tgt_is_causal", "memory_is_causal",
)  # fmt: skip


def convert(model: Model, *, factor: int | None = None, variant: str | None = None) -> Model:
    """Swaps the attention in `model`, keeps its weights, and returns it.

    It swaps each nn.MultiheadAttention, each ProbAttention of the Informer family, and the
    attention of Hugging Face models. The modules stay the same objects, so optimisers, hooks and
    shared weights still hold. If a module cannot be swapped, that is an error and none is.

    A Hugging Face model that takes tokens is run on a few, to see that it still computes the same.

    For pretrained weights pass `variant="blocks"`, which keeps their quality with no training. The
    standard variant is faster, but ruins a model that was trained dense until it is trained again.
    `factor` and `variant` default to a module's own, or to 5 and "standard".
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if factor is not None:
        factor = checks.integer("factor", factor, least=1)
    if variant is not None:
        checks.variant(variant)
    plans = [_plan(name, module, factor, variant) for name, module in model.named_modules()]
    plans += [_plan_hugging_face(x, factor, variant) for x in _hugging_face_models(model)]
    changes = [change for change in plans if change]
    if not changes:
        raise ValueError(f"found no attention to convert in {type(model).__name__}")
    for change in changes:
        change()
    for name, module in model.named_modules():
        _adapt_container(name or "model", module)
    return model


def _plan(name: str, module: Any, factor: int | None, variant: str | None) -> Change | None:
    within, name = bool(name), name or "model"

    def become(kind: type, **attributes: object) -> Change:
        attributes["factor"] = factor or getattr(module, "factor", 5)
        return functools.partial(_become, module, kind, attributes)

    def become_informer(kind: type, **attributes: object) -> Change:
        if variant not in (None, "informer"):
            raise ValueError(
                f"{name} is Informer's attention, so it cannot take variant={variant!r}"
            )
        return become(kind, **attributes)

    if isinstance(module, ProbSparseAttention):
        return become(type(module), variant=variant or module.variant)
    if isinstance(module, informer.ProbAttention):
        return become_informer(type(module))
    if isinstance(module, nn.MultiheadAttention):
        if type(module) is not nn.MultiheadAttention:
            raise TypeError(
                f"{name} is a {type(module).__name__}, and what that adds to nn.MultiheadAttention "
                "would be lost; replace it with a ProbSparseAttention yourself"
            )
        if module.head_dim > checks.MAX_HEAD_DIM:
            raise ValueError(f"{name} has head size {module.head_dim}, above {checks.MAX_HEAD_DIM}")
        # Within a model, nothing tells whether cross attention's queries are a decoder's.
        flags = {"_qkv_same_embed_dim": False, "_causal_queries": within}
        return become(ProbSparseAttention, variant=variant or "standard", **flags)
    if informer._looks_like_one(module):
        if not (layout := informer._matching_layout(module)):
            raise TypeError(f"{name} is a changed ProbAttention, whose output we would not match")
        return become_informer(informer.ProbAttention, layout=layout)

    if _is_from_transformers(module, "InformerProbSparseAttention"):
        importlib.import_module(".integrations.transformers", __package__)  # checks the version
        from .integrations._transformers_informer import InformerAttention

        return become_informer(InformerAttention)
    return None


def _is_from_transformers(module: nn.Module, name: str) -> bool:
    """As isinstance, without importing the library."""
    kinds = type(module).__mro__
    return any(x.__name__ == name and x.__module__.startswith("transformers.") for x in kinds)


def _hugging_face_models(module: nn.Module) -> list[nn.Module]:
    """The outermost ones."""
    if _is_from_transformers(module, "PreTrainedModel"):
        return [module]
    return [model for child in module.children() for model in _hugging_face_models(child)]


def _plan_hugging_face(model: Any, factor: int | None, variant: str | None) -> Change | None:
    importlib.import_module(".integrations.transformers", __package__)  # checks the version
    if any(_is_from_transformers(x, "InformerProbSparseAttention") for x in model.modules()):
        from .integrations._transformers_informer import record

        return functools.partial(record, model, factor)
    from .integrations import _transformers_trial as trial

    can_switch = trial.check(model, variant)
    return functools.partial(trial.switch, model, factor, variant) if can_switch else None


def _become(module: nn.Module, kind: type, attributes: dict[str, object]) -> None:
    module.__class__ = kind
    vars(module).update(attributes)


def _adapt_container(name: str, module: nn.Module) -> None:
    kind: type = type(module)
    if _informer_layer.can_fold(module):
        module.__class__ = _informer_layer.folding(kind)
    if isinstance(module, nn.TransformerEncoder):
        # Nesting would trim the padding at inference only, and the sample depends on the length.
        module.use_nested_tensor = False
    if isinstance(module, nn.TransformerDecoderLayer):
        hooks = [getattr(x, "func", x) for x in module._forward_pre_hooks.values()]
        if _pass_target_masks in hooks or _check_target_padding in hooks:
            return
        stock = type(module).forward is nn.TransformerDecoderLayer.forward
        hook = _pass_target_masks if stock else functools.partial(_check_target_padding, name)
        module.register_forward_pre_hook(hook, with_kwargs=True)


def _check_target_padding(
    name: str, layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    """A forward of its own may do anything with the masks, so they cannot be passed through it.
    Online selection hides later targets, and with them any padding that comes last."""
    names = list(inspect.signature(layer.forward).parameters)
    names = names if "tgt_key_padding_mask" in names else list(_DECODER_ARGUMENTS)
    mask = {**dict(zip(names, arguments, strict=False)), **keywords}.get("tgt_key_padding_mask")
    cross = layer.multihead_attn
    competing = isinstance(cross, ProbSparseAttention) and cross.variant != "blocks"
    if isinstance(mask, Tensor) and competing:
        padding = masks.hidden("tgt_key_padding_mask", mask)
        checks.holds(
            padding[..., 1:] | ~padding[..., :-1],
            f"{name} is a {type(layer).__name__} with a forward of its own, whose cross attention "
            "would let padded targets change later ones; pad the target on the right",
        )


def _pass_target_masks(
    layer: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """A decoder layer tells its cross attention nothing about the target. But queries compete for
    the active rows, so padded and later ones would change the output of the others."""
    if not isinstance(layer.multihead_attn, ProbSparseAttention):
        return None
    names = _DECODER_ARGUMENTS[: len(arguments)]
    given = {**dict(zip(names, arguments[: len(names)], strict=True)), **keywords}
    given["memory_key_padding_mask"] = masks.CrossAttentionMasks(
        given.get("memory_key_padding_mask"),
        given.get("tgt_key_padding_mask"),
        given.get("tgt_mask") is not None or bool(given.get("tgt_is_causal")),
    )
    return tuple(given.pop(name) for name in names), given
