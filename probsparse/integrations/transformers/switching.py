"""Tries whether a Hugging Face model can be converted, and switches its configs."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, PreTrainedModel

from ... import variants
from ...core.backends import use_backend
from .attention import attend, stays_dense
from .cache import add_hooks
from .inspection import check_modules, dispatches
from .masks import variant_name
from .saving import NAME, register, sub_configs

_SETTINGS = ("_attn_implementation_internal", "probsparse_factor", "probsparse_variant")
_LENGTH = 8


def check(model: Any, variant: str | None) -> bool:
    """As `check_modules`, and then tries the model on a few tokens. The model stays as it was."""
    if not check_modules(model):
        return False
    if variant and variants.named(variant).informer_rules:
        raise ValueError(f"{type(model).__name__} takes variant='standard' or 'blocks'")
    _try_outermost(model, variant)
    return True


def switch(model: Any, factor: int | None, variant: str | None) -> None:
    _switch_configs(model, factor, variant)
    add_hooks(model)


def _switch_configs(model: Any, factor: int | None, variant: str | None) -> None:
    register()
    for config in _configs(model):
        config._attn_implementation_internal = NAME
        config.probsparse_factor = factor or getattr(
            config, "probsparse_factor", variants.DEFAULT_FACTOR
        )
        config.probsparse_variant = variant or variant_name(config)


def record_informer(model: Any, factor: int | None) -> None:
    """Notes an Informer's conversion in the config, which is what gets saved."""
    register()
    model.config.sampling_factor = factor or model.config.sampling_factor
    model.config.probsparse_informer = model.config._attn_implementation or "eager"


def _configs(model: nn.Module) -> list[Any]:
    found = [x.config for x in model.modules() if hasattr(x, "config")]
    found = [x for x in found if hasattr(x, "_attn_implementation")]
    for config in found:  # which grows
        found += sub_configs(config).values()
    return found


def _try_outermost(module: nn.Module, variant: str | None) -> None:
    """A model that needs more than tokens to run may have parts that do not."""
    if not (isinstance(module, PreTrainedModel) and _try(module, variant)):
        for child in module.children():
            _try_outermost(child, variant)


def _try(model: Any, variant: str | None) -> bool:
    """Runs a few tokens with every row active. False if the model cannot be run so."""
    takes = inspect.signature(model.forward).parameters
    places = {(x.device, x.dtype) for x in model.parameters()}
    if not (
        "input_ids" in takes
        and any(map(dispatches, model.modules()))
        and all(device.type != "meta" for device, _ in places)
    ):
        return False
    tokens = 3 + torch.arange(2 * _LENGTH, device=model.device).view(2, -1) % 5
    name, sparse = type(model).__name__, []
    if tokens.max() >= getattr(model.config.get_text_config(), "vocab_size", 0):
        return False  # on a GPU the error could not be caught
    unpadded = torch.ones_like(tokens)
    unpadded[1, -3:] = 0
    inputs = {"input_ids": tokens, "attention_mask": unpadded, "decoder_input_ids": tokens.flip(1)}
    inputs = {key: x for key, x in inputs.items() if key in takes}

    def counting(module: Any, *arguments: Any, **options: Any) -> Any:
        sparse.append(not stays_dense(module, options))
        return attend(module, *arguments, **options)

    with _undone(model):
        for config in _configs(model):  # it may be sparse already
            config.probsparse_factor = 10 * _LENGTH
        try:
            expected = _run(model, inputs)
        except Exception:  # whatever else it needs
            return False
        _switch_configs(model, None, variant)
        AttentionInterface.register(NAME, counting)
        try:
            actual = _run(model, inputs)
        except Exception as error:
            raise ValueError(f"{name} cannot run on probsparse attention: {error}") from error
    if not sparse:
        raise ValueError(f"nothing in {name} would run sparse: it keeps attention of its own")
    if not any(sparse):
        raise ValueError(f"nothing in {name} would run sparse: each layer has a window of its own")
    if actual.shape[:2] == tokens.shape:
        actual, expected = actual[unpadded == 1], expected[unpadded == 1]
    # With fewer digits, a mixture of experts may route a token elsewhere for rounding alone.
    exact = all(device.type == "cpu" and dtype.itemsize >= 4 for device, dtype in places)
    if exact and (actual - expected).norm() > 1e-3 * expected.norm():
        raise ValueError(f"{name} would compute something else, even with every row active")
    return True


def _run(model: Any, inputs: dict[str, Tensor]) -> Tensor:
    torch.default_generator.manual_seed(0)
    output = model(**inputs)
    return output if isinstance(output, Tensor) else output[0].detach()


@contextlib.contextmanager
def _undone(model: nn.Module) -> Iterator[None]:
    modes = [(x, x.training) for x in model.modules()]
    settings = [(vars(x), dict(vars(x))) for x in _configs(model)]
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad(), use_backend("reference"):
            for module, _ in modes:
                module.training = False  # eval() may do more, such as merge an adapter
            yield
    finally:
        register()
        for module, training in modes:
            module.training = training
        for now, before in settings:
            for key in _SETTINGS:
                now.pop(key, None)
                now.update({key: before[key]} if key in before else {})
