"""The Muon optimiser (Jordan et al., 2024), for a network's inner matrices."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9  # It averages about the last ten gradients.
_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # five rounds of it take singular values to about 1


class Muon(torch.optim.Optimizer):
    """Steps along the orthogonal matrix nearest to the momentum, scaled to the size of Adam's step.

    Torch's own is in bfloat16, which most CPUs emulate, and takes neither convolutions nor a batch
    of small matrices at once.
    """

    def __init__(self, matrices: list[Tensor], weight_decay: float) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        alike: dict[torch.Size, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for weight in (x for x in group["params"] if x.grad is not None):
            if not (state := self.state[weight]):
                state["momentum"] = torch.zeros_like(weight)
            momentum = state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
            alike[weight.shape].append((weight, weight.grad.lerp(momentum, _MOMENTUM).flatten(1)))
        for pairs in alike.values():
            weights, directions = zip(*pairs, strict=True)
            steps = _orthogonal(torch.stack(directions))
            # Its entries have an RMS of 1 / sqrt(its longer side), and Adam's about 0.2.
            size = group["lr"] * 0.2 * max(steps.shape[1:]) ** 0.5
            for weight, step in zip(weights, steps, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(step.reshape(weight.shape), alpha=size)


def _orthogonal(x: Tensor) -> Tensor:
    """Orthogonalises matrices of [B, rows, columns], by Newton-Schulz iteration."""
    if x.shape[1] > x.shape[2]:
        return _orthogonal(x.mT).mT
    a, b, c = _POLYNOMIAL
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
