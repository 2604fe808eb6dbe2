"""Converts one module, of any kind that does not go through transformers' interface."""

from typing import Any

from torch import nn

from .. import variants
from ..core import checks
from ..modules import ProbSparseAttention
from . import changes, informer, source, torch_nn, torch_sdpa
from .informer import layer as informer_layer

_SKIP = "or leave it out with skip="


def swap(
    name: str, module: Any, factor: int | None, variant: str | None, in_an_informer: bool
) -> str | None:
    """None if the module holds no attention, and else why that stays dense, or ""."""
    within, name = bool(name), name or "model"

    def become(kind: type, **attributes: object) -> str:
        own = factor or getattr(module, "factor", variants.DEFAULT_FACTOR)
        changes.change(module, kind, factor=own, **attributes)
        return ""

    def become_informer(kind: type, **attributes: object) -> str:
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
                f"would be lost; replace it with a ProbSparseAttention yourself, {_SKIP}"
            )
        # Within a model, nothing tells whether cross attention's queries are a decoder's.
        flags = {"_qkv_same_embed_dim": False, "_causal_queries": within}
        return checks.too_wide(module.head_dim) or become(
            ProbSparseAttention, variant=variant or variants.DEFAULT, **flags
        )
    if informer.looks_like_one(module):
        if not (layout := informer.matching_layout(module)):
            raise TypeError(
                f"{name} is a changed ProbAttention, whose output we would not match; "
                f"replace it yourself, {_SKIP}"
            )
        return become_informer(informer.ProbAttention, layout=layout)
    if is_from_transformers(module, "InformerProbSparseAttention"):
        from .transformers.informer import InformerAttention

        return become_informer(InformerAttention)
    if in_an_informer and source.calling_methods(module):
        return "it is an Informer's dense attention, and convert keeps that model's numbers"
    return _swap_calls(module, factor, variant)


def _swap_calls(module: nn.Module, factor: int | None, variant: str | None) -> str | None:
    if not (methods := source.calling_methods(module)):
        return source.written_by_hand(module) or None
    factor = factor or vars(module).get("probsparse_factor", variants.DEFAULT_FACTOR)
    variant = variant or vars(module).get("probsparse_variant", variants.DEFAULT)
    torch_sdpa.convert(module, methods, factor, variant)
    return ""


def skip(module: nn.Module) -> None:
    """A module that calls torch's attention still takes its calls, or one around it would."""
    if not isinstance(module, nn.TransformerEncoder):
        restore(module)
    if not isinstance(module, nn.MultiheadAttention) and source.calling_methods(module):
        _swap_calls(module, None, None)


def adapt(name: str, module: nn.Module) -> None:
    """Changes the layers around the attention, once that has been swapped."""
    informer_layer.adapt(module)
    torch_nn.adapt(name or "model", module)


def restore(module: nn.Module) -> bool:
    """Whether there was a conversion to undo. A model that 0.2.0 pickled has no record of one."""
    was_converted = changes.undo(module)
    if isinstance(module, ProbSparseAttention) and "_causal_queries" in vars(module):
        torch_nn.make_dense(module)
    elif isinstance(module, informer_layer.Folding):
        module.__class__ = type(module).__bases__[1]
    elif type(module).__module__ == f"{__package__}.transformers.informer":
        module.__class__ = type(module).__bases__[0]
    else:
        return was_converted
    return True


def variant_of(module: Any) -> str | None:
    """The variant of a module that has a choice of one."""
    if isinstance(module, ProbSparseAttention):
        return module.variant
    is_sparse = torch_sdpa.is_converted(module) and not changes.why_dense(module)
    return module.probsparse_variant if is_sparse else None


def is_informers(module: nn.Module) -> bool:
    theirs = is_from_transformers(module, "InformerProbSparseAttention")
    return theirs or isinstance(module, informer.ProbAttention) or informer.looks_like_one(module)


def is_from_transformers(module: nn.Module, name: str) -> bool:
    """As isinstance, without importing the library."""
    kinds = type(module).__mro__
    return any(x.__name__ == name and x.__module__.startswith("transformers.") for x in kinds)
