"""A batch of windows, with what several members work out from it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from ...data.windows import Inputs
from .config import PoolConfig
from .decomposition import Decomposition

T = TypeVar("T")


class History:
    def __init__(self, inputs: Inputs, config: PoolConfig) -> None:
        self.config = config
        self.whole = inputs  # The regression and the mixture may read more rows than `inputs` has.
        self.inputs = inputs.last(config.history)
        self._results: dict[Callable[..., Any], Any] = {}

    @functools.cached_property
    def parts(self) -> Decomposition:
        return Decomposition(self.inputs, self.config.seasons, self.config.year)

    def once(self, compute: Callable[["History"], T]) -> T:
        """Returns `compute(self)`, and keeps it for the next member that asks."""
        if compute not in self._results:
            self._results[compute] = compute(self)
        result: T = self._results[compute]
        return result
