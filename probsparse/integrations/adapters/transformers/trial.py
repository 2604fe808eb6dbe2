"""Runs a model on a few tokens before and after its attention is switched, and compares."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ....core import backends, watching
from ... import changes
from . import configs
from .inspection import dispatches
from .names import FACTOR

_LENGTH = 8  # tokens; so few that every row is active


class Trial(NamedTuple):
    model: Any
    inputs: dict[str, Tensor]
    expected: Tensor


def begin_all(module: nn.Module) -> Iterator[Trial]:
    """Begins a trial of the model, or else of its parts.

    A model that needs more than tokens to run may have parts that do not.
    """
    if isinstance(module, PreTrainedModel) and (trial := _begin(module)):
        yield trial
    else:
        for child in module.children():
            yield from begin_all(child)


def _begin(model: Any) -> Trial | None:
    """Runs a few tokens densely, if the model can be run so."""
    takes = inspect.signature(model.forward).parameters
    if not (
        "input_ids" in takes
        and any(map(dispatches, model.modules()))
        and not any(x.is_meta or hasattr(x, "device_mesh") for x in model.parameters())
    ):
        return None  # a sharded model would wait for the other processes
    tokens = 3 + torch.arange(2 * _LENGTH, device=model.device).view(2, -1) % 5
    if tokens.max() >= getattr(model.config.get_text_config(), "vocab_size", 0):
        return None  # on a GPU the error could not be caught
    unpadded = torch.ones_like(tokens)
    unpadded[1, -3:] = 0
    inputs = {"input_ids": tokens, "attention_mask": unpadded, "decoder_input_ids": tokens.flip(1)}
    inputs = {key: x for key, x in inputs.items() if key in takes}
    try:
        with watching.watch(dense=True):
            return Trial(model, inputs, _run(model, inputs))
    except Exception:  # whatever else it needs
        return None


def finish(trial: Trial) -> dict[nn.Module, str]:
    """Runs the tokens again with every row active, and gives the modules that stayed dense."""
    (model, inputs, expected), name = trial, type(trial.model).__name__
    try:
        with _all_rows_active(model), watching.watch() as calls:
            actual = _run(model, inputs)
    except Exception as error:
        raise ValueError(f"{name} cannot run on probsparse attention: {error}") from error
    if not calls and not any(map(changes.why_dense, model.modules())):
        raise ValueError(f"nothing in {name} would run sparse: it keeps attention of its own")
    if (mask := inputs.get("attention_mask")) is not None and actual.shape[:2] == mask.shape:
        actual, expected = actual[mask == 1], expected[mask == 1]
    if _is_precise(model) and (actual - expected).norm() > 1e-3 * expected.norm():
        raise ValueError(f"{name} would compute something else, even with every row active")
    return {x.module: x.dense for x in calls if x.dense}


def _is_precise(model: Any) -> bool:
    """Tells whether the model is precise enough for its outputs to be compared.

    With fewer digits, or with activations that are quantised, rounding alone moves the output. A
    mixture of experts may even route a token elsewhere.
    """
    quantised = getattr(model.config, "quantization_config", None) is not None or any(
        kind.__module__.startswith(("torch.ao.", "torchao."))
        for kind in map(type, (*model.modules(), *model.parameters()))
    )
    return not quantised and all(x.is_cpu and x.dtype.itemsize >= 4 for x in model.parameters())


@contextlib.contextmanager
def _all_rows_active(model: nn.Module) -> Iterator[None]:
    factors = [(x, x.probsparse_factor) for x in configs.of(model) if FACTOR in vars(x)]
    for config, _ in factors:
        config.probsparse_factor = 10 * _LENGTH
    yield
    for config, factor in factors:
        config.probsparse_factor = factor


def _run(model: Any, inputs: dict[str, Tensor]) -> Tensor:
    modes = [(x, x.training) for x in model.modules()]
    try:
        with changes.seeded(), torch.no_grad(), backends.reference_in_this_thread():
            for module, _ in modes:
                module.training = False  # eval() may do more, such as merge an adapter
            # A forward that was compiled would be compiled again for these few tokens.
            compiled = hasattr(vars(model).get("forward"), "_torchdynamo_orig_callable")
            output = type(model).forward(model, **inputs) if compiled else model(**inputs)
    finally:
        for module, training in modes:
            module.training = training
    return output if isinstance(output, Tensor) else output[0].detach()
