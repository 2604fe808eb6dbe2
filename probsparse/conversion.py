"""convert and revert: put a model's attention on the sparse kernels and take it off, in place."""

import difflib
import fnmatch
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

from torch import nn

from . import variants
from .core import checks
from .integrations import changes, reports, swapping, torch_nn

Model = TypeVar("Model")

# Models that 0.1.0 and 0.2.0 pickled have their hooks under these names.
_pass_target_masks = torch_nn.pass_target_masks
_check_target_padding = torch_nn.check_target_padding


def convert(
    model: Model,
    *,
    factor: int | None = None,
    variant: str | None = None,
    skip: Iterable[str] | None = None,
) -> Model:
    """Swaps the attention in `model`, keeps its weights, and returns it.

    It takes each nn.MultiheadAttention, each module that calls F.scaled_dot_product_attention, each
    ProbAttention of the Informer family, and the attention of Hugging Face models. The modules stay
    the same objects, so optimisers, hooks and shared weights still hold. Attention that we cannot
    serve stays dense, with a warning. If that is all of it, or on any other error, nothing changes.

    A Hugging Face model that takes tokens is run on a few, to see that it still computes the same.

    Args:
        model: an nn.Module, or a NeuralForecast object.
        factor: as in `probsparse_attention`. The default is a module's own, or 5.
        variant: for pretrained weights pass "blocks", which keeps their quality with no training.
            The default, a module's own or "standard", is faster, but ruins a model that was trained
            dense until it is trained again.
        skip: names as in `model.named_modules()`, which may hold wildcards. These modules, and all
            within them, stay dense. The default is those that were skipped before.

    >>> model = torch.nn.Transformer(64, 4, 2, 2, batch_first=True)
    >>> model = probsparse.convert(model, variant="blocks", skip=["*.layers.0"])
    >>> [type(x.self_attn).__name__ for x in model.encoder.layers]
    ['MultiheadAttention', 'ProbSparseAttention']
    """
    roots = _roots(model)
    if factor is not None:
        factor = checks.integer("factor", factor, least=1)
    if variant is not None:
        variants.named(variant)
    modules = list(dict.fromkeys(x for root in roots for x in root.modules()))
    skipped = _skipped(roots, skip)
    had_a_variant = {x for x in modules if reports.settings_of(x) or _names_a_variant(x)}
    with changes.all_or_none(modules):
        for module in modules:
            changes.keep_dense(module, changes.SKIPPED * (module in skipped))
        found = [x for root in roots for x in convert_marked(root, factor, variant).items()]
        dense = reports.by_reason({name: reason for name, reason in found if reason})
        if all(reason for _, reason in found):
            raise _refusal(model, dense, bool(skipped))
        if dense:  # a filter may turn a warning into an error, which then changes nothing either
            _warn(model, "this attention stays dense, and skip= would say that you know", dense)
        defaulted = variant is None and any(map(reports.settings_of, set(modules) - had_a_variant))
        if defaulted and any(map(reports.looks_pretrained, modules)):
            _warn(model, _RUINS, [])
    return model


_RUINS = (
    "the default variant ruins a model that was trained with dense attention, and learns text "
    'poorly. Pass variant="blocks", which keeps the quality, or variant="standard" if you mean it'
)


def revert(model: Model) -> Model:
    """Undoes `convert`, keeps the weights as they are now, and returns the model.

    A Hugging Face model that was loaded sparse gets its default attention. A model that was not
    converted stays as it is.

    >>> model = probsparse.convert(torch.nn.TransformerEncoderLayer(64, 4))
    >>> type(probsparse.revert(model).self_attn).__name__
    'MultiheadAttention'
    """
    for root in _roots(model):
        for part in _hugging_face_models(root).values():
            _switching().revert(part)
        for module in root.modules():
            swapping.restore(module)
            changes.remove_hooks(module)
            changes.keep_dense(module, "")
    return model


def register() -> None:
    """Makes attn_implementation="probsparse" known to Hugging Face transformers.

    Call it before you load a model that was saved sparse. A config's `probsparse_factor` and
    `probsparse_variant` set the factor and the variant.

    >>> probsparse.register()
    >>> config = transformers.GPT2Config(n_layer=1, n_embd=32, n_head=2)
    >>> model = transformers.AutoModel.from_config(config, attn_implementation="probsparse")
    """
    _switching().register()


def convert_marked(root: nn.Module, factor: int | None, variant: str | None) -> dict[str, str]:
    """Converts all but the modules that are marked as skipped. For each attention module of the
    others it gives the reason why that stays dense, or ""."""
    found: dict[str, str] = {}
    taken: set[nn.Module] = set()
    for prefix, part in _hugging_face_models(root).items():
        own = _switching().convert(part, factor, variant)
        found |= {".".join(filter(None, (prefix, name))): why for name, why in own.items()}
        taken |= set(filter(_switching().dispatches, part.modules()))
        reports.watch_saving(part)
    in_an_informer = any(map(swapping.is_informers, root.modules()))
    for name, module in root.named_modules():
        if module in taken:
            continue
        if changes.why_dense(module) == changes.SKIPPED:
            swapping.skip(module)
        elif (reason := swapping.swap(name, module, factor, variant, in_an_informer)) is not None:
            found[name] = reason
    if "" in found.values():
        for name, module in root.named_modules():
            swapping.adapt(name, module)
        if not any(
            reports.warn_of_saving in x._state_dict_pre_hooks.values() for x in root.modules()
        ):
            is_pefts = hasattr(type(root), "get_base_model")
            reports.watch_saving(root.get_base_model() if is_pefts else root)  # type: ignore[operator]
    return found


def _roots(model: Any) -> list[nn.Module]:
    """A NeuralForecast object has each model twice, and starts again from the second in a refit."""
    if isinstance(model, nn.Module):
        return [model]
    if any(x.__name__ == "NeuralForecast" for x in type(model).__mro__):
        return [x for x in (*model.models, *model.models_init) if isinstance(x, nn.Module)]
    raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")


def _skipped(roots: list[nn.Module], skip: Iterable[str] | None) -> set[nn.Module]:
    named = [x for root in roots for x in root.named_modules(remove_duplicate=False)]
    if skip is None:
        before = [x for _, x in named if changes.why_dense(x) == changes.SKIPPED]
        return {x for outer in before for x in outer.modules()}
    found: set[nn.Module] = set()
    for pattern in [skip] if isinstance(skip, str) else skip:
        if not isinstance(pattern, str):
            raise TypeError(f"skip must hold the names of modules, not a {type(pattern).__name__}")
        matches = [x for name, x in named if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            near = difflib.get_close_matches(pattern, dict(named), 1, 0.3)
            hint = f"; the nearest is {near[0]!r}" if near else ""
            raise ValueError(f"skip names {pattern!r}, which matches no module{hint}")
        found.update(x for match in matches for x in match.modules())
    return found


def _names_a_variant(module: nn.Module) -> bool:
    return hasattr(vars(module).get("config"), "probsparse_variant")


def _refusal(model: object, dense: list[str], skipped: bool) -> Exception:
    name = type(model).__name__
    if not dense:
        return ValueError(f"found no attention to convert in {name}" + " but the skipped" * skipped)
    closed = any(changes.CLOSED in line for line in dense)
    lines = "".join(f"\n  {line}" for line in dense)
    return (TypeError if closed else ValueError)(f"nothing in {name} would run sparse:{lines}")


def _warn(model: object, text: str, lines: list[str]) -> None:
    more = "".join(f"\n  {line}" for line in lines)
    warnings.warn(f"probsparse.convert({type(model).__name__}): {text}.{more}", stacklevel=3)


def _hugging_face_models(module: nn.Module, name: str = "") -> dict[str, nn.Module]:
    """The outermost ones."""
    if swapping.is_from_transformers(module, "PreTrainedModel"):
        return {name: module}
    children = ((x, f"{name}.{own}".lstrip(".")) for own, x in module.named_children())
    return dict(x for child in children for x in _hugging_face_models(*child).items())


def _switching() -> Any:
    from .integrations.transformers import switching

    return switching
