"""Modules that call F.scaled_dot_product_attention themselves.

The module gets a subclass, whose methods run the original ones under a mode that takes those calls.
torch's function is never replaced, so no other model and no other thread is affected.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch._C._nn import scaled_dot_product_attention
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ... import sdpa, variants
from ...blocks import layout
from ...core import backends, masks, watching
from .. import changes, source
from ..protocol import SKIPPED, SPARSE, Adapter, Outcome, Outcomes, Request, Settings, Status

_thread = threading.local()  # its `calls` counts those that were taken
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_PLAIN_VALUES = (type(None), bool, int, float, str, torch.dtype, torch.device)


class SdpaCalls(Adapter):
    def matches(self, module: nn.Module) -> bool:
        return bool(source.calling_methods(module) or source.written_by_hand(module))

    def convert(self, module: Any, request: Request) -> Outcomes:
        if not (methods := source.calling_methods(module)):
            return {module: Outcome(Status.DENSE, source.written_by_hand(module))}
        if "forward" in vars(module):  # a wrapper, such as accelerate's, holds the original method
            methods += ("__call__",)
        kind = None if _our_class(module) else _subclass(type(module), methods)  # type: ignore[arg-type]
        variant, factor = request.settings(_own_settings(module))
        changes.change(module, kind, probsparse_factor=factor, probsparse_variant=variant)
        return {module: SPARSE}

    def skip(self, module: Any, request: Request) -> Outcomes:
        """Marks the module as skipped. It still takes its calls, or a module around it would."""
        self.convert(module, request)
        return {module: SKIPPED}

    def revert(self, module: nn.Module) -> None:
        if kind := _our_class(module):
            changes.undo(module, kind)

    def settings(self, module: nn.Module) -> Settings | None:
        return None if changes.why_dense(module) else _own_settings(module)


def _our_class(module: nn.Module) -> type | None:
    return next((x for x in type(module).__mro__ if "_probsparse_methods" in vars(x)), None)


def _own_settings(module: Any) -> Settings | None:
    is_ours = "probsparse_variant" in vars(module)
    return Settings(module.probsparse_variant, module.probsparse_factor) if is_ours else None


@functools.cache
def _subclass(kind: type, methods: tuple[str, ...]) -> type:
    def reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
        # pickle finds a class by its name, which one made at run time does not have.
        return _blank, (kind, methods), module.__getstate__()

    own = {name: _redirecting(getattr(kind, name), name) for name in methods}
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    more = {"__reduce_ex__": reduce, "_probsparse_methods": methods}
    return type(kind)(kind.__name__, (kind,), own | names | more)


def _blank(kind: type, methods: tuple[str, ...]) -> Any:
    """Returns an empty module for pickle to fill. Pickled models name this function."""
    return object.__new__(_subclass(kind, methods))


def _redirecting(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @functools.wraps(method)
    def redirecting(module: Any, *arguments: Any, **options: Any) -> Any:
        watched = name == "forward" and not torch.compiler.is_compiling()
        before = getattr(_thread, "calls", 0) if watched else 0
        with _RedirectedSdpa(module, (arguments, options)):
            result = method(module, *arguments, **options)
        if watched and getattr(_thread, "calls", 0) == before and not changes.why_dense(module):
            _report_own_attention(module)
        return result

    return redirecting


def _has_one_input(module: nn.Module, given: Any, keys: int, mask: Tensor | None) -> bool:
    """Tells whether the module's attention must be self-attention.

    A memory may come within a tuple or another object, or wait in an attribute.
    """
    leaves = [x for x in tree_leaves(given) if x is not mask]
    if not all(isinstance(x, (Tensor, *_PLAIN_VALUES)) for x in leaves):
        return False
    held = tree_leaves([x for name, x in vars(module).items() if name not in _OF_EVERY_MODULE])
    floats = [x for x in (*leaves, *held) if isinstance(x, Tensor) and x.is_floating_point()]
    rows = [x for x in floats if x.dim() > 2 or (x.dim() == 2 and x.shape[0] == keys)]
    return bool(rows) and all(x is rows[0] for x in rows)


def _report_own_attention(module: nn.Module) -> None:
    """Tells the watcher that the module ran attention of its own.

    Many modules have both forms, and a flag chooses.
    """
    if advice := source.written_by_hand(module):
        with watching.call(module, torch.empty(0)):
            watching.note_dense(module, advice)


class _RedirectedSdpa(TorchFunctionMode):
    """Sends a module's calls of torch's attention to ours, while one of its methods runs."""

    def __init__(self, module: Any, given: Any) -> None:
        super().__init__()
        self.module, self.given = module, given
        self.had_gradients = torch.is_grad_enabled()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.unflatten:  # torch.compile cannot trace this method under a mode
            func = torch.unflatten
        if func is not scaled_dot_product_attention:
            return func(*args, **(kwargs or {}))
        outer_modes: Any = contextlib.nullcontext()
        if not torch.compiler.is_compiling():
            _thread.calls = getattr(_thread, "calls", 0) + 1
            self._refuse_a_later_repeat()
            outer_modes = torch._C.DisableTorchFunction()  # a module around this one has its own
        with outer_modes:
            return self._attend(*args, **(kwargs or {}))

    def _refuse_a_later_repeat(self) -> None:
        """Refuses a call that the backward pass would repeat outside this module.

        Within an autograd.Function, both kinds of gradient are off.
        """
        hidden = self.had_gradients and not torch._C._is_fwd_grad_enabled()
        if hidden and not torch.is_inference_mode_enabled() and not changes.why_dense(self.module):
            raise RuntimeError(
                f"{type(self.module).__name__} checkpoints its attention within its own forward, "
                "so the backward pass would repeat it dense; checkpoint the module, or a method"
            )

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attn_mask: Tensor | None = None,
        dropout_p: float = 0.0,
        is_causal: bool = False,
        *,
        scale: float | None = None,
        enable_gqa: bool = False,
    ) -> Tensor:
        module = self.module
        name, factor = module.probsparse_variant, module.probsparse_factor
        general, dense = variants.named(name).general, changes.why_dense(module)
        with watching.call(module, query):
            if dense or watching.wants_dense():
                watching.note_dense(module, dense, is_news=False)
            elif reason := sdpa.obstacle(query, key, value, attn_mask):
                watching.note_dense(module, reason)
            elif general and layout.keeps_all(key.shape[-2], factor) and not backends.is_named():
                watching.note_exact(layout.FEW_KEYS)
            elif general and sdpa.dims_a_whole_row(attn_mask, is_causal):
                watching.note_dense(module, "its mask hides a whole row with a finite number")
            else:
                try:
                    call = sdpa.read_call(query, key, value, attn_mask, is_causal, enable_gqa, name)
                except masks.UnreadableError:
                    if not general:
                        raise
                    watching.note_dense(module, masks.UNREADABLE)
                else:
                    return self._attend_sparsely(*call, attn_mask, scale, dropout_p)
            return scaled_dot_product_attention(
                query,
                key,
                value,
                attn_mask,
                dropout_p,
                is_causal,
                scale=scale,
                enable_gqa=enable_gqa,
            )

    def _attend_sparsely(
        self,
        inputs: tuple[Tensor, ...],
        pattern: Any,
        leading: tuple[int, ...],
        mask: Tensor | None,
        scale: float | None,
        dropout_p: float,
    ) -> Tensor:
        module, (query, key, value) = self.module, inputs
        options = variants.options(
            module.probsparse_variant,
            query.shape[3],
            module.probsparse_factor,
            scale,
            dropout_p,
            fixed_sample=not module.training,
        )
        may_be_its_own = options.variant.selects_queries and query.shape[2] == key.shape[2]
        if may_be_its_own and _has_one_input(module, self.given, key.shape[2], mask):
            pattern = pattern._replace(unimportant=pattern.key_padding)
        else:  # the queries may be a decoder's, whose future must not leak
            pattern = pattern._replace(causal_queries=True)
        output = options.variant.attend(query, key, value, pattern, options)[0]
        return output.reshape(*leading, *output.shape[2:])
