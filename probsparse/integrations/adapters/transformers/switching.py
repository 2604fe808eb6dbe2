"""Switches a Hugging Face model's attention to ours, and back."""

from typing import Any

from torch import nn
from transformers import PreTrainedModel

from ... import changes, protocol, report, source
from ...protocol import SKIPPED, SPARSE, Outcome, Outcomes, Request, Status
from ..informer import require_its_variant
from . import attention, cache, configs, inspection, loading, names, saving, trial
from .inspection import dispatches
from .names import IMPLEMENTATION, NAME, ORIGINALS


def convert(model: Any, request: Request) -> Outcomes:
    """Switches the attention that goes through transformers' interface. It gives an outcome for
    each such module, and for each part that has attention of another kind."""
    attention.add_implementations(NAME)
    saving.install(loading.install)
    configs.detach(model)
    configs.record_skipped(model)
    report.watch_saving(model)
    return (_convert_informer if _informer_attention(model) else _convert)(model, request)


def _convert(model: Any, request: Request) -> Outcomes:
    closed = inspection.closed_parts(model)
    outcomes = {x: inspection.closed(x) for x in closed if _stays_closed(x)}
    if not any(map(dispatches, model.modules())):
        return outcomes
    trials = list(trial.begin_all(model))
    # A closed part's own code must not meet our name or our masks.
    ours = {id(vars(x).get("config")) for x in model.modules() if dispatches(x)}
    theirs = {id(x) for part in closed for x in configs.of(part)} - ours
    for config in configs.of(model):
        if id(config) not in theirs:
            vars(config)[IMPLEMENTATION] = NAME
            settings = request.settings(names.settings(config))
            config.probsparse_variant, config.probsparse_factor = settings
    for config in configs.of(model):
        configs.write_names(config)
    outcomes |= inspection.mark(model)
    for begun in trials:
        for module, reason in trial.finish(begun).items():
            if outcomes.get(module) is SPARSE:
                outcomes[module] = Outcome(Status.DENSE, reason)
    cache.add_hooks(model)
    return outcomes


def _stays_closed(part: nn.Module) -> bool:
    """Tells whether it is neither skipped, nor has attention that another adapter takes."""
    return not (changes.why_dense(part) or protocol.settings_of(part)) and not any(
        isinstance(x, nn.MultiheadAttention) or source.calling_methods(x) for x in part.modules()
    )


def _informer_attention(model: nn.Module) -> list[Any]:
    name = "InformerProbSparseAttention"
    return [x for x in model.modules() if protocol.is_instance(x, "transformers", name)]


def _convert_informer(model: Any, request: Request) -> Outcomes:
    from .informer import InformerAttention  # which imports that model's file

    config, kept = model.config, Outcome(Status.KEPT, "it is an Informer's dense attention")
    config.sampling_factor = request.factor or config.sampling_factor
    config.probsparse_informer = config._attn_implementation or "eager"
    configs.write_names(config)
    outcomes = {x: kept for x in model.modules() if dispatches(x)}
    for module in _informer_attention(model):
        if changes.is_skipped(module):
            _revert_informer(module)
        else:
            require_its_variant(module, request)
            kind = None if isinstance(module, InformerAttention) else InformerAttention
            changes.change(module, kind, factor=request.factor or module.factor)
        outcomes[module] = SKIPPED if changes.is_skipped(module) else SPARSE
    return outcomes


def _revert_informer(module: nn.Module) -> None:
    from .informer import InformerAttention

    changes.undo(module, InformerAttention)
    if isinstance(module, InformerAttention):  # it was loaded so
        changes.replace_class(module, InformerAttention, InformerAttention.__bases__[0])


def revert(model: Any) -> None:
    configs.detach(model)
    for own, first in vars(model)[ORIGINALS]:
        if names.is_ours(own):
            vars(own)[IMPLEMENTATION] = vars(first)[IMPLEMENTATION]
        if "probsparse_informer" in vars(own):
            own.sampling_factor = first.sampling_factor
        configs.remove_settings(own)
    for part in model.modules():  # one that was loaded sparse has nothing to go back to
        if isinstance(part, PreTrainedModel) and names.is_ours(part.config):
            vars(part.config)[IMPLEMENTATION] = "sdpa" if part._supports_sdpa else "eager"
        changes.remove_hooks(part, cache.adopt)
    for config in filter(names.is_ours, configs.of(model)):
        vars(config)[IMPLEMENTATION] = model.config._attn_implementation
    for module in _informer_attention(model):
        _revert_informer(module)
    configs.reattach(model)
