"""The Informer family: Informer2020, Time-Series-Library, neuralforecast and their forks."""

import copy
from typing import Any

import torch
from torch import nn

from .... import variants
from ....core import backends
from ... import changes, protocol, source
from ...informer import ProbAttention
from ...protocol import SPARSE, Adapter, Outcome, Outcomes, Request, Status
from . import layer

_ITS_DENSE_ATTENTION = Outcome(
    Status.DENSE, "it is an Informer's dense attention, and convert keeps that model's numbers"
)


class Informer(Adapter):
    def matches(self, module: nn.Module) -> bool:
        return self.is_sparse_by_design(module) or bool(source.calling_methods(module))

    def is_sparse_by_design(self, module: nn.Module) -> bool:
        return isinstance(module, ProbAttention) or _looks_like_one(module)

    def convert(self, module: Any, request: Request) -> Outcomes:
        if not self.is_sparse_by_design(module):
            in_an_informer = protocol.is_sparse_by_design(request.model)
            return {module: _ITS_DENSE_ATTENTION} if in_an_informer else {}
        require_its_variant(module, request)
        factor = request.factor or module.factor
        if isinstance(module, ProbAttention):
            changes.change(module, factor=factor)
        elif layout := _matching_layout(module):
            changes.change(module, ProbAttention, factor=factor, layout=layout)
        else:
            raise TypeError(
                f"{request.name(module)} is a changed ProbAttention, whose output we would not "
                "match; replace it yourself, or leave it out with skip="
            )
        return {module: SPARSE}

    def skip(self, module: Any, request: Request) -> Outcomes:
        return super().skip(module, request) if self.is_sparse_by_design(module) else {}

    def surround(self, module: nn.Module, request: Request) -> None:
        if changes.is_skipped(module):
            layer.revert(module)
        else:
            layer.convert(module)

    def revert(self, module: nn.Module) -> None:
        if isinstance(module, ProbAttention):
            changes.undo(module, ProbAttention)
        layer.revert(module)


def require_its_variant(module: nn.Module, request: Request) -> None:
    if request.variant and not variants.named(request.variant).informer_rules:
        raise ValueError(
            f"{request.name(module)} is Informer's attention, so it cannot take "
            f"variant={request.variant!r}"
        )


def _looks_like_one(module: nn.Module) -> bool:
    names = ("_prob_QK", "mask_flag", "factor", "scale", "output_attention")
    return all(hasattr(module, name) for name in names)


def _matching_layout(theirs: Any) -> str | None:
    """Returns the layout in which ours gives the module's output, if any. Forks differ in that."""
    theirs, ours = copy.deepcopy(theirs).train(), ProbAttention()
    ours.mask_flag, ours.factor, ours.scale = theirs.mask_flag, theirs.factor, theirs.scale
    outputs = []
    for module in (theirs, ours):
        with changes.seeded(), torch.device("cpu"), backends.reference_in_this_thread():
            inputs = torch.randn(3, 2, min(12 * ours.factor, 240), 5, 4, dtype=torch.float64)
            outputs.append(module(*inputs, None)[0])
    for layout, output in (("blhd", outputs[1]), ("bhld", outputs[1].transpose(1, 2))):
        if output.shape == outputs[0].shape and torch.allclose(output, outputs[0], atol=1e-5):
            return layout
    return None
