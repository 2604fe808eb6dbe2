"""Has a model's dynamic cache grow in place, and keep the variant's summaries beside its keys.

A hook turns a layer of the cache into a GrowingLayer just before the attention runs. That holds its
tensors privately. As soon as other code reads or sets `keys` or `values`, it turns back into the
plain layer, with tensors that we never touch again. So no change can go unnoticed.
"""

import copyreg
import threading
from typing import Any

import torch
from torch import Tensor, nn
from transformers.cache_utils import Cache, DynamicLayer

from ....core import memory
from ....core.options import Summaries
from ... import changes
from .inspection import dispatches
from .names import is_general, is_ours

_ATTRIBUTE = "_probsparse_summaries"  # on the keys that the attention is about to get
_LEAST_ROOM = 256  # tokens, so that a short cache does not grow at every step
_ROOM_SHARE = 8  # A full layer gets room for an eighth more.
_releasing = threading.Lock()  # threads that only read a cache may share it


def add_hooks(model: nn.Module) -> None:
    for module in filter(dispatches, model.modules()):
        wanted = is_general(getattr(module, "config", None))
        if wanted and adopt not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(adopt, with_kwargs=True)


def summaries_of(key: Tensor) -> Summaries | None:
    return getattr(key, _ATTRIBUTE, None)


def adopt(module: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    """Lets the cache that a layer is given grow in place. Pickled models name this hook."""
    if torch.compiler.is_compiling() or torch.is_grad_enabled() or torch.jit.is_tracing():
        return
    index = getattr(module, "layer_idx", None)
    for given in (*options.values(), *arguments):
        if Cache in type(given).__mro__ and isinstance(index, int):
            _adopt(module, getattr(given, "self_attention_cache", given), index)


def _adopt(module: Any, cache: Any, index: int) -> None:
    layers: list[Any] = getattr(cache, "layers", [])
    if (index < len(layers) and type(layers[index]) is GrowingLayer) or not _is_sparse(module):
        return
    kind: Any = getattr(cache, "layer_class_to_replicate", None)
    if index == len(layers) and kind is DynamicLayer:
        layers.append(kind())  # as the cache is about to
    plain = index < len(layers) and type(layers[index]) is DynamicLayer
    if plain and not getattr(cache, "offloading", False):
        layers[index].__class__ = GrowingLayer


def _is_sparse(module: Any) -> bool:
    config = getattr(module, "config", None)
    return is_ours(config) and is_general(config) and not changes.why_dense(module)


class _Store:
    """Keys and values with room for more."""

    def __init__(self, old: list[Tensor], wanted: int) -> None:
        self.length, room = old[0].shape[2], wanted + max(_LEAST_ROOM, wanted // _ROOM_SHARE)
        with torch.inference_mode(False):  # they may be written outside it, and need versions
            self.tensors = [memory.fresh(x, (*x.shape[:2], room, x.shape[3])) for x in old]
        for to, x in zip(self.tensors, old, strict=True):
            to.narrow(2, 0, self.length).copy_(x)
        self.summaries, self.version = Summaries(room), self.tensors[0]._version

    def filled(self) -> list[Tensor]:
        return [x.narrow(2, 0, self.length) for x in self.tensors]

    def append(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        (all_keys, all_values), start, count = self.tensors, self.length, keys.shape[2]
        if all_keys._version != self.version:  # someone wrote to the keys that this returned
            self.summaries.keys = 0
        all_keys.narrow(2, start, count).copy_(keys)
        all_values.narrow(2, start, count).copy_(values)
        self.length, self.version = start + count, all_keys._version
        keys, values = self.filled()
        setattr(keys, _ATTRIBUTE, self.summaries)
        return keys, values


def _can_join(old: Tensor, new: Tensor) -> bool:
    """Tells whether the new rows can be written behind the old.

    Where they cannot, torch.cat promotes them or raises the error.
    """
    a, b = old.shape, new.shape
    fits = len(a) == len(b) == 4 and (a[0], a[1], a[3]) == (b[0], b[1], b[3])
    return fits and type(new) is Tensor and (old.dtype, old.device) == (new.dtype, new.device)


def _handed_over(name: str) -> property:
    return property(
        lambda layer: getattr(GrowingLayer.release(layer), name),
        lambda layer, value: setattr(GrowingLayer.release(layer), name, value),
    )


class GrowingLayer(DynamicLayer):
    _layer_type = None  # or transformers would make this for every model
    _store: _Store | None = None
    keys, values = _handed_over("keys"), _handed_over("values")

    def _plain_state(self) -> dict[str, Any]:
        """Returns the attributes of the plain layer that this one stands for."""
        state = dict(self.__dict__)
        if store := state.pop("_store", None):
            own = (x.clone(memory_format=torch.contiguous_format) for x in store.filled())
            state["keys"], state["values"] = own
        return state

    def release(self) -> Any:
        """Turns into the plain layer. At each step, another thread finds a whole layer."""
        with _releasing:
            self.__dict__.update(GrowingLayer._plain_state(self))
            self.__class__ = DynamicLayer
            self.__dict__.pop("_store", None)
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Makes a copy or a pickle of the plain layer, and leaves this one as it is."""
        blank = vars(copyreg)["_reconstructor"], (DynamicLayer, object, None)
        return (*blank, GrowingLayer._plain_state(self))

    def update(self, keys: Tensor, values: Tensor, *more: Any, **options: Any) -> Any:
        store, new, own = self._store, [keys, values], self.__dict__
        if store:
            old = store.tensors
        elif own["keys"] is not None and own["keys"].numel():
            old = [own["keys"], own["values"]]
        else:
            old = [x[..., :0, :] for x in new]
        joins = all(map(_can_join, old, new)) and keys.shape[2] == values.shape[2]
        if not joins or torch.is_grad_enabled() or torch.compiler.is_compiling():
            return self.release().update(keys, values, *more, **options)
        if not store:
            if not own["is_initialized"]:
                self.release().update(*old, *more, **options)
                self.__class__ = GrowingLayer
            store = self._store = _Store(old, old[0].shape[2] + keys.shape[2])
            own.update(keys=None, values=None)
        elif store.length + keys.shape[2] > store.summaries.room:
            store = self._store = _Store(store.filled(), store.length + keys.shape[2])
        return store.append(keys, values)

    def get_seq_length(self, *more: Any) -> int:
        if store := self.__dict__.get("_store"):
            return int(store.length)
        keys = self.__dict__["keys"]
        return 0 if keys is None or not keys.numel() else int(keys.shape[-2])

    def crop(self, *arguments: Any, **options: Any) -> None:
        if not (store := self._store):
            return self.release().crop(*arguments, **options)
        plain = DynamicLayer()  # the argument's meaning differs between versions of transformers
        plain.keys, plain.values = store.filled()
        plain.is_initialized = True
        plain.crop(*arguments, **options)
        store.length = plain.keys.shape[2]
        store.summaries.keys = min(store.summaries.keys, store.length)

    def reorder_cache(self, beam_idx: Tensor) -> None:
        if not (store := self._store):
            return self.release().reorder_cache(beam_idx)
        index, old = beam_idx.to(store.tensors[0].device), store.summaries
        keys = old.keys if store.tensors[0]._version == store.version else 0
        with torch.inference_mode(False):
            store.tensors = [x.index_select(0, index) for x in store.tensors]
        store.summaries = Summaries(old.room, keys, [x.index_select(0, index) for x in old.tensors])
        store.version = store.tensors[0]._version
