"""A whole self-attention layer, with its four projections."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from probsparse.blocks.layout import LARGEST_FACTOR

from . import revisions
from .case import Case

_VARIANTS = {"layer-informer": "informer", "layer-blocks": "blocks", "layer-exact": "blocks"}


def step(case: Case, device: str) -> Callable[[], Tensor]:
    """Returns a layer's step in training mode, where nn.MultiheadAttention runs on fused dense
    attention.

    Its inference path stores the L x L weights, and is slower.
    """
    autocast = case.dtype == "autocast"
    dtype = torch.float32 if autocast else getattr(torch, case.dtype)
    mask, module = None, _module(case).to(device, dtype)
    if case.causal and case.contender == "multihead":  # it asks for the mask, but does not read it
        mask = nn.Transformer.generate_square_subsequent_mask(case.length, torch.device(device))
    x, gradient = torch.randn(2, case.batch, case.length, case.width, dtype=dtype, device=device)
    padding = case.padding_mask(device)
    leaves = [x.requires_grad_(), *module.parameters()]
    gradient = gradient.bfloat16() if autocast else gradient

    def forward(x: Tensor) -> Tensor:
        return module(x, x, x, padding, False, mask, is_causal=case.causal)[0]

    # Without gradients the compiler may treat the weights as constants, and pack them.
    options: dict[str, Any] = {"freezing": not case.backward}
    call = torch.compile(forward, dynamic=False, options=options) if case.compiled else forward

    @torch.set_grad_enabled(case.backward)
    def run() -> Tensor:
        with torch.autocast(device, torch.bfloat16) if autocast else contextlib.nullcontext():
            output = call(x)
        return torch.autograd.grad(output, leaves, gradient)[0] if case.backward else output

    return run


def _module(case: Case) -> nn.Module:
    if case.contender == "multihead":
        return nn.MultiheadAttention(case.width, case.heads, case.dropout, batch_first=True)
    kind = revisions.load("probsparse", case.revision).ProbSparseAttention
    variant = _VARIANTS.get(case.contender, "standard")
    factor = LARGEST_FACTOR if case.contender == "layer-exact" else case.factor
    module = kind(
        case.width, case.heads, case.dropout, batch_first=True, factor=factor, variant=variant
    )
    if case.contender == "layer-projected":  # a hooked projection is always called
        module.out_proj.register_forward_hook(lambda *_: None)
    return module
