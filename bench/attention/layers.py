"""A whole self-attention layer, with its four projections."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from . import revisions
from .case import Case

_VARIANTS = {"layer-informer": "informer", "layer-blocks": "blocks"}


def step(case: Case, device: str) -> Callable[[], Tensor]:
    """In training mode, where nn.MultiheadAttention runs on fused dense attention. Its inference
    path stores the L x L weights, and is slower."""
    dtype = getattr(torch, case.dtype)
    mask, module = None, _module(case).to(device, dtype)
    if case.causal and case.contender == "multihead":  # it asks for the mask, but does not read it
        mask = nn.Transformer.generate_square_subsequent_mask(case.length, torch.device(device))
    x, gradient = torch.randn(2, case.batch, case.length, case.width, dtype=dtype, device=device)
    padding = case.padding_mask(device)
    leaves = [x.requires_grad_(), *module.parameters()]

    @torch.set_grad_enabled(case.backward)
    def run() -> Tensor:
        output, _ = module(x, x, x, padding, False, mask, is_causal=case.causal)
        return torch.autograd.grad(output, leaves, gradient)[0] if case.backward else output

    return run


def _module(case: Case) -> nn.Module:
    if case.contender == "multihead":
        return nn.MultiheadAttention(case.width, case.heads, case.dropout, batch_first=True)
    kind = revisions.load("probsparse", case.revision).ProbSparseAttention
    variant = _VARIANTS.get(case.contender, "standard")
    module = kind(
        case.width, case.heads, case.dropout, batch_first=True, factor=case.factor, variant=variant
    )
    if case.contender == "layer-projected":  # a hooked projection is always called
        module.out_proj.register_forward_hook(lambda *_: None)
    return module
