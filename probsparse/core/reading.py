"""Lets Python look at a mask once, however many layers get it. Each look waits for a GPU.

An answer holds until the mask's version changes, which is how autograd notices a change in place.
A tensor that was made in inference mode has no version, so no answer about it is trusted later.
"""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from . import checks, tracing

_MOST_ANSWERS = 256  # about one mask and its views
_answers = WeakIdKeyDictionary()


def ask(mask: Tensor, question: Hashable, answer: Callable[[], Tensor]) -> int:
    """Returns a number that depends on a mask's values, and keeps it for later calls.

    `answer` computes one number from the mask's values, and `question` tells it from others.
    """
    known, key = _known(mask, question)
    if (found := known.get(key)) is None or mask.is_inference():
        found = known[key] = int(answer())
    return found


def require(
    mask: Tensor, message: str, condition: Callable[[], Tensor], error: type[Exception] = ValueError
) -> None:
    """Checks a condition on a mask, as `checks.holds` does.

    A mask without a version that has passed is then checked on its device.
    """
    if not tracing.can_read(mask):
        return checks.holds(condition(), message)
    known, key = _known(mask, message)
    if key not in known:
        checks.holds(condition(), message, error)
        known[key] = True
    elif mask.is_inference():
        torch._assert_async(condition().all(), message)


def _known(mask: Tensor, question: Hashable) -> tuple[dict[Hashable, int], Hashable]:
    """Returns the answers about this mask's memory, and the question's key among them."""
    if mask.is_cpu or (mode := tracing.mode(mask)).transformed or mode.jit or mode.subclassed:
        return {}, question
    if mask.is_inference():
        owner, version = mask.untyped_storage(), 0
    else:
        owner, version = mask if mask._base is None else mask._base, mask._version  # type: ignore[assignment]
    known = _answers.setdefault(owner, {})
    if len(known) >= _MOST_ANSWERS:
        known.clear()
    return known, (question, version, mask.data_ptr(), mask.shape, mask.stride(), mask.dtype)
