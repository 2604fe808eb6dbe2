"""Switches a Hugging Face model's attention to ours and back, and tries that it still works."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ... import variants
from ...core import watching
from ...core.backends import use_backend
from .. import changes, source, swapping
from . import cache, configs, inspection
from .inspection import dispatches
from .saving import register

__all__ = ["convert", "dispatches", "register", "revert"]

_LENGTH = 8


class _Trial(NamedTuple):
    model: Any
    inputs: dict[str, Tensor]
    expected: Tensor


def convert(model: Any, factor: int | None, variant: str | None) -> dict[str, str]:
    """Switches the attention that goes through transformers' interface. For each such module, and
    for each part that has attention of another kind, it gives why that stays dense, or ""."""
    register()
    configs.detach(model)
    configs.record_skipped(model)
    if any(
        swapping.is_from_transformers(x, "InformerProbSparseAttention") for x in model.modules()
    ):
        config = model.config
        changes.change(config, sampling_factor=factor or config.sampling_factor)
        config.probsparse_informer = config._attn_implementation or "eager"
        return {}
    closed = inspection.closed_parts(model)
    found = {name: inspection.why_closed(x) for name, x in closed.items() if _stays_closed(x)}
    if not any(map(dispatches, model.modules())):
        return found
    if variant and variants.named(variant).informer_rules:
        raise ValueError(f"{type(model).__name__} takes variant='standard' or 'blocks'")
    trials = list(_trials(model))
    _switch(model, factor, variant, closed)
    found |= inspection.mark(model)
    names = {x: name for name, x in model.named_modules()}
    for trial in trials:
        found |= {names[x]: why for x, why in _finish(trial).items() if found.get(names[x]) == ""}
    cache.add_hooks(model)
    return found


def _stays_closed(part: nn.Module) -> bool:
    """Whether it is neither skipped, nor has attention that `convert` takes in another way."""
    return not changes.why_dense(part) and not any(
        isinstance(x, nn.MultiheadAttention) or swapping.variant_of(x) or source.calling_methods(x)
        for x in part.modules()
    )


def _switch(model: Any, factor: int | None, variant: str | None, closed: dict[str, Any]) -> None:
    """A closed part's own code must not meet our name or our masks."""
    ours = {id(vars(x).get("config")) for x in model.modules() if dispatches(x)}
    theirs = {id(x) for part in closed.values() for x in configs.of(part)} - ours
    for config in configs.of(model):
        if id(config) not in theirs:
            changes.change(config, _attn_implementation_internal=configs.NAME)
            own = getattr(config, "probsparse_factor", variants.DEFAULT_FACTOR)
            config.probsparse_factor = factor or own
            config.probsparse_variant = variant or inspection.variant_name(config)


def revert(model: Any) -> None:
    def is_ours(config: Any) -> bool:
        return vars(config).get(configs.IMPLEMENTATION) in configs.NAMES

    if not any(is_ours(x) or vars(x).keys() & configs.SETTINGS for x in configs.of(model)):
        return
    configs.detach(model)
    for config in configs.of(model):
        changes.undo(config)
        for name in configs.SETTINGS:
            vars(config).pop(name, None)
    for part in model.modules():  # one that was loaded sparse has nothing to go back to
        if isinstance(part, PreTrainedModel) and is_ours(part.config):
            part.config._attn_implementation_internal = "sdpa" if part._supports_sdpa else "eager"
    for config in filter(is_ours, configs.of(model)):
        config._attn_implementation_internal = model.config._attn_implementation


def _trials(module: nn.Module) -> Iterator[_Trial]:
    """A model that needs more than tokens to run may have parts that do not."""
    if isinstance(module, PreTrainedModel) and (trial := _begin(module)):
        yield trial
    else:
        for child in module.children():
            yield from _trials(child)


def _begin(model: Any) -> _Trial | None:
    """Runs a few tokens densely, if the model can be run so."""
    takes = inspect.signature(model.forward).parameters
    if not (
        "input_ids" in takes
        and any(map(dispatches, model.modules()))
        and not any(x.is_meta for x in model.parameters())
    ):
        return None
    tokens = 3 + torch.arange(2 * _LENGTH, device=model.device).view(2, -1) % 5
    if tokens.max() >= getattr(model.config.get_text_config(), "vocab_size", 0):
        return None  # on a GPU the error could not be caught
    unpadded = torch.ones_like(tokens)
    unpadded[1, -3:] = 0
    inputs = {"input_ids": tokens, "attention_mask": unpadded, "decoder_input_ids": tokens.flip(1)}
    inputs = {key: x for key, x in inputs.items() if key in takes}
    try:
        with watching.watch(dense=True):
            return _Trial(model, inputs, _run(model, inputs))
    except Exception:  # whatever else it needs
        return None


def _finish(trial: _Trial) -> dict[nn.Module, str]:
    """Runs the tokens again with every row active, and gives the modules that stayed dense."""
    (model, inputs, expected), name = trial, type(trial.model).__name__
    try:
        with _all_rows_active(model), watching.watch() as calls:
            actual = _run(model, inputs)
    except Exception as error:
        raise ValueError(f"{name} cannot run on probsparse attention: {error}") from error
    if not calls:
        raise ValueError(f"nothing in {name} would run sparse: it keeps attention of its own")
    if (mask := inputs.get("attention_mask")) is not None and actual.shape[:2] == mask.shape:
        actual, expected = actual[mask == 1], expected[mask == 1]
    # With fewer digits, a mixture of experts may route a token elsewhere for rounding alone.
    exact = all(x.device.type == "cpu" and x.dtype.itemsize >= 4 for x in model.parameters())
    if exact and (actual - expected).norm() > 1e-3 * expected.norm():
        raise ValueError(f"{name} would compute something else, even with every row active")
    return {x.module: x.dense for x in calls if x.dense}


@contextlib.contextmanager
def _all_rows_active(model: nn.Module) -> Iterator[None]:
    factors = [
        (x, x.probsparse_factor) for x in configs.of(model) if "probsparse_factor" in vars(x)
    ]
    for config, _ in factors:
        config.probsparse_factor = 10 * _LENGTH
    yield
    for config, factor in factors:
        config.probsparse_factor = factor


def _run(model: Any, inputs: dict[str, Tensor]) -> Tensor:
    modes = [(x, x.training) for x in model.modules()]
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad(), use_backend("reference"):
            for module, _ in modes:
                module.training = False  # eval() may do more, such as merge an adapter
            torch.default_generator.manual_seed(0)
            # A forward that was compiled would be compiled again for these few tokens.
            compiled = hasattr(vars(model).get("forward"), "_torchdynamo_orig_callable")
            output = type(model).forward(model, **inputs) if compiled else model(**inputs)
    finally:
        for module, training in modes:
            module.training = training
    return output if isinstance(output, Tensor) else output[0].detach()
