"""Formulas for torch.utils.flop_counter.

As in torch's own for dense attention, only products count, causality and padding save nothing, and
a backward pass counts the scores that it computes again.
"""

import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .blocks import layout
from .layer.steps import Attending, Putting, lazy_projection, sources

_COUNTER = "torch.utils.flop_counter"


def _measure(query: Tensor, key: Tensor, sample_index: Tensor, *_: Any) -> int:
    return query.numel() * sample_index.shape[2]


def _attend(
    backward: bool, query: Tensor, key: Tensor, value: Tensor, index: Tensor, *_: Any
) -> int:
    return _over_keys(backward, index.numel() * key.shape[2], key.shape[3], value.shape[3])


def _pick(query: Tensor, key: Tensor, *options: Any) -> int:
    *below, top = layout.levels(key.shape[2])
    parents = layout.beam(layout.slots(key.shape[2], options[-2])) + 1
    return query.numel() * layout.PARTS * (top + len(below) * parents * layout.FAN_OUT)


def _attend_blocks(backward: bool, query: Tensor, key: Tensor, value: Tensor, *rest: Any) -> int:
    keys = min(layout.BLOCK_KEYS * rest[0].shape[3], key.shape[2])
    return _over_keys(backward, query.shape[:3].numel() * keys, key.shape[3], value.shape[3])


def _over_keys(backward: bool, scores: int, key_dim: int, value_dim: int) -> int:
    return scores * (3 * key_dim + 2 * value_dim if backward else key_dim + value_dim)


def _folded(backward: bool, c: Attending) -> int:
    (batch, queries, width), key, value = c.query.shape, *sources(c)[1:]
    of_query, of_key, of_value = (x.numel() for x in (c.query_weight, c.key_weight, c.value_weight))
    keys, samples = key.shape[1], c.sample_index.shape[2]
    rows = c.slots * (of_query + of_key + of_value)
    rows += (keys if c.causal else 1) * lazy_projection(c)[0].numel()
    scores = _over_keys(backward, c.heads * c.slots * keys, key.shape[2], value.shape[2])
    if backward:
        return batch * (2 * rows + c.slots * of_key + scores)
    if c.informer:
        measure = queries * (of_query + samples * len(c.key_weight)) + keys * of_key
    else:
        measure = samples * (of_key + of_query + c.heads * queries * width)
    return batch * (measure + rows + scores)


def _partly(backward: bool, c: Attending) -> int:
    (batch, queries, _), keys = c.query.shape, sources(c)[1].shape[1]
    whole = keys * (c.key_weight.numel() + c.value_weight.numel())
    scores = _over_keys(backward, c.slots * keys, len(c.key_weight), len(c.value_weight))
    if backward:
        return batch * (2 * whole + 2 * c.slots * c.query_weight.numel() + scores)
    measure = queries * (c.query_weight.numel() + c.sample_index.shape[2] * len(c.key_weight))
    return batch * (measure + whole + scores)


def _put(c: Putting) -> int:
    return c.rows.numel() * c.weight.shape[2]


# A layer's backward op takes three arguments in front of its forward op's.
_MULTIPLICATIONS: dict[str, Callable[..., int]] = {
    "measure": _measure,
    "attend": lambda *x: _attend(False, *x),
    "attend_backward": lambda *x: _attend(True, *x),
    "pick": _pick,
    "attend_blocks": lambda *x: _attend_blocks(False, *x),
    "attend_blocks_backward": lambda *x: _attend_blocks(True, *x),
    "attend_folded": lambda *x: _folded(False, Attending(*x)),
    "attend_folded_backward": lambda *x: _folded(True, Attending(*x[3:])),
    "attend_partly": lambda *x: _partly(False, Attending(*x)),
    "attend_partly_backward": lambda *x: _partly(True, Attending(*x[3:])),
    "put": lambda *x: _put(Putting(*x)),
    "put_backward": lambda *x: 2 * _put(Putting(*x[3:])),
}


def _register(counter: ModuleType) -> None:
    for name, count in _MULTIPLICATIONS.items():
        register = counter.register_flop_formula(getattr(torch.ops.probsparse, name), get_raw=True)
        register(lambda *x, count=count, **_: 2 * count(*x))


class _OnImport(importlib.abc.MetaPathFinder):
    """Importing the counter imports Triton, so that is left to whoever uses it."""

    searching = False

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if name != _COUNTER or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _COUNTER:  # a loader may serve many modules
                    _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def register() -> None:
    if _COUNTER in sys.modules:
        _register(sys.modules[_COUNTER])
    else:
        sys.meta_path.insert(0, _OnImport())
