"""The logarithm of each row's softmax sum, with its gradient.

The forward kernel has already found it. A score's gradient is its weight times that of the row's
logarithm. The backward kernel gives just that for values of 0 and an output of -1.
"""

import math
import typing
from typing import Any

import torch
from torch import Tensor

from ..core import tracing
from ..core.ops import Gradient, Op, call_type, narrowed
from . import reference
from .calls import AttendBlocksCall

_Call = call_type([*typing.get_type_hints(AttendBlocksCall).items(), ("bits", Tensor)])


def of_call(call: AttendBlocksCall, bits: Tensor | None, mode: tracing.Mode) -> Tensor:
    """Returns the logarithms, [B, H, Lq], with -inf for a row that sees no key.

    `bits` is the op's second result.
    """
    found: Tensor
    if bits is None:
        found = reference.attend_blocks(call, log_sums=True)[..., 0]
    else:
        found = _natural(_Call(*call, bits), mode)[0]
    blind = call.reach <= (0 if call.start is None else call.start)
    return found.masked_fill(blind[:, None], -math.inf)


def _run(c: Any) -> tuple[Tensor, Tensor]:
    """Turns base-2 logarithms into natural ones.

    An op with a gradient has several results, so the second is empty.
    """
    return c.bits * math.log(2), c.bits.new_empty(len(c.bits), 0)


def _differentiate(c: Any, _: list[Tensor], given: list[Tensor], __: list[int]) -> Any:
    value = c.value.new_zeros(*c.value.shape[:3], 1)
    call = narrowed(c, AttendBlocksCall)._replace(value=value, seed=None, dropout_p=0.0)
    grad_output = given[0][..., None].to(value.dtype)
    grad_query, grad_key, _ = torch.ops.probsparse.attend_blocks_backward(
        **call._asdict(),
        output=torch.full_like(grad_output, -1),
        log_sum=c.bits,
        grad_output=grad_output,
    )
    return {0: grad_query, 1: grad_key}


_natural = Op("log_sums", _Call, _run, _run, gradient=Gradient(_differentiate, 1, slice(0)))
