"""convert: puts a model's attention on the sparse kernels, in place."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from . import variants
from .core import checks
from .integrations import informer, torch_nn
from .integrations.informer import layer as informer_layer
from .modules import ProbSparseAttention

Model = TypeVar("Model", bound=nn.Module)
Change = Callable[[], None]

# Models that 0.1.0 and 0.2.0 pickled have their hooks under these names.
_pass_target_masks = torch_nn.pass_target_masks
_check_target_padding = torch_nn.check_target_padding


def convert(model: Model, *, factor: int | None = None, variant: str | None = None) -> Model:
    """Swaps the attention in `model`, keeps its weights, and returns it.

    It swaps each nn.MultiheadAttention, each ProbAttention of the Informer family, and the
    attention of Hugging Face models. The modules stay the same objects, so optimisers, hooks and
    shared weights still hold. If a module cannot be swapped, that is an error and none is.

    A Hugging Face model that takes tokens is run on a few, to see that it still computes the same.

    For pretrained weights pass `variant="blocks"`, which keeps their quality with no training. The
    standard variant is faster, but ruins a model that was trained dense until it is trained again.
    `factor` and `variant` default to a module's own, or to 5 and "standard".

    >>> model = probsparse.convert(torch.nn.TransformerEncoderLayer(64, 4), variant="blocks")
    >>> model.self_attn.variant
    'blocks'
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if factor is not None:
        factor = checks.integer("factor", factor, least=1)
    if variant is not None:
        variants.named(variant)
    plans = [_plan(name, module, factor, variant) for name, module in model.named_modules()]
    plans += [_plan_hugging_face(x, factor, variant) for x in _hugging_face_models(model)]
    changes = [change for change in plans if change]
    if not changes:
        raise ValueError(f"found no attention to convert in {type(model).__name__}")
    for change in changes:
        change()
    for name, module in model.named_modules():
        informer_layer.adapt(module)
        torch_nn.adapt(name or "model", module)
    return model


def _plan(name: str, module: Any, factor: int | None, variant: str | None) -> Change | None:
    within, name = bool(name), name or "model"

    def become(kind: type, **attributes: object) -> Change:
        attributes["factor"] = factor or getattr(module, "factor", variants.DEFAULT_FACTOR)
        return functools.partial(_become, module, kind, attributes)

    def become_informer(kind: type, **attributes: object) -> Change:
        if variant and not variants.named(variant).informer_rules:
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
        return become(ProbSparseAttention, variant=variant or variants.DEFAULT, **flags)
    if informer.looks_like_one(module):
        if not (layout := informer.matching_layout(module)):
            raise TypeError(f"{name} is a changed ProbAttention, whose output we would not match")
        return become_informer(informer.ProbAttention, layout=layout)

    if _is_from_transformers(module, "InformerProbSparseAttention"):
        from .integrations.transformers.informer import InformerAttention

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
    from .integrations.transformers import switching

    if any(_is_from_transformers(x, "InformerProbSparseAttention") for x in model.modules()):
        return functools.partial(switching.record_informer, model, factor)
    can_switch = switching.check(model, variant)
    return functools.partial(switching.switch, model, factor, variant) if can_switch else None


def _become(module: nn.Module, kind: type, attributes: dict[str, object]) -> None:
    module.__class__ = kind
    vars(module).update(attributes)
