"""Dropout, with the residual sum that follows it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .shortcuts import is_eager_cpu


class Dropout(nn.Dropout):
    """On the CPU torch draws a number for each element, which would take a fifth of a training
    step. This draws only the gaps between the dropped ones, and keeps no mask."""

    def forward(self, input: Tensor, residual: Tensor | None = None) -> Tensor:
        if self.training and 0 < self.p < 1 and is_eager_cpu(input):
            return _Drop.apply(input, residual, _dropped(input.numel(), self.p), 1 / (1 - self.p))
        output = super().forward(input)
        return output if residual is None else residual + output


def _dropped(count: int, p: float) -> Tensor:
    """The ascending places, below `count`, at which an event of chance `p` happens."""
    places = torch.tensor([-1], device="cpu")
    while (left := count - 1 - int(places[-1])) > 0:
        enough = int(p * left + 4 * math.sqrt(p * left)) + 1  # nearly always
        uniform = torch.rand(enough, device="cpu", dtype=torch.float32)
        gaps = uniform.neg_().log1p_().div_(math.log1p(-p)).clamp_(max=2 * count).long().add_(1)
        places = torch.cat([places, gaps.cumsum(0).add_(places[-1])])
    return places[1 : int(torch.searchsorted(places, count))]


class _Drop(torch.autograd.Function):
    """residual + gain * x in one pass, apart from the dropped places."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, residual: Tensor | None, places: Tensor, gain: float
    ) -> Tensor:
        ctx.save_for_backward(places)
        ctx.gain = gain
        if residual is None:
            output = (x * gain).contiguous()
            output.view(-1).index_fill_(0, places, 0)
        else:
            output = torch.add(residual, x, alpha=gain).contiguous()
            output.view(-1).index_put_((places,), residual.take(places).to(output.dtype))
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        dropped = _Drop.apply(gradient, None, *ctx.saved_tensors, ctx.gain)
        return dropped, gradient if ctx.needs_input_grad[1] else None, None, None
