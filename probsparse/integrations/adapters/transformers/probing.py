"""Finds each query's interval from a model's mask function, without building the mask.

transformers describes a mask as a function of (item, head, query, key). Each of its own shows a
query one run of keys around its position, so a search finds both ends.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import masking_utils

from ....core import tracing
from ....core.options import Interval

_FAN = 16  # a round of the search narrows each end by this factor
_ROUNDS_IN_A_GRAPH = 6  # which serves any length up to 16 million


def is_searchable(function: Any) -> bool:
    """Tells whether it is made of transformers' own functions.

    The blocks of an image may lie apart.
    """
    if function.__module__ != masking_utils.__name__ or "blockwise" in function.__qualname__:
        return False
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [part for x in held for part in (x if isinstance(x, tuple) else (x,))]
    return all(is_searchable(x) for x in parts if callable(x))


def search(
    function: Callable[..., Tensor], batch: int, own: Tensor, keys: int, first_key: int | Tensor
) -> tuple[Interval, Tensor]:
    """Finds each query's interval by a search through the mask function.

    `own` is each query's place among the keys, which the function counts from `first_key`. The
    intervals hold only if the second result does, which says that each query sees its own key.
    """
    item = torch.arange(batch, device=own.device).view(-1, 1, 1, 1)
    own, sides = own.view(1, -1, 1, 1), torch.arange(-1, 2, 2, device=own.device)[:, None]

    def sees(distance: Tensor) -> Tensor:
        key = own + sides * distance
        inside = key.clamp(min=0).clamp(max=keys - 1)
        return (key == inside) & function(item, item[:1] * 0, own + first_key, inside + first_key)

    far = own.new_zeros(batch, own.shape[1], 2, 1)
    sees_own, steps = sees(far).all(), torch.arange(1, _FAN, device=own.device)
    concrete = not (tracing.mode().compiled or tracing.mode().jit)
    for power in reversed(range(_ROUNDS_IN_A_GRAPH)):
        if not concrete or _FAN**power < keys:
            far = far + _FAN**power * sees(far + _FAN**power * steps).sum(3, keepdim=True)
    start, last = (own + sides * far)[..., 0].unbind(2)
    return Interval(start, last + 1, packed=True), sees_own
