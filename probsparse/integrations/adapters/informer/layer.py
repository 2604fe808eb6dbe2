"""What `convert` makes of the AttentionLayer around the Informer family's ProbAttention."""

import copy
import functools
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .... import folded, variants
from ....core import backends
from ....core.options import Pattern
from ... import changes
from ...informer import ProbAttention

_PROJECTIONS = ("query_projection", "key_projection", "value_projection", "out_projection")


class Folding(nn.Module):
    """A base in front of the layer's own class, whose `forward` takes the calls that don't fold."""

    inner_attention: ProbAttention
    n_heads: int

    def forward(
        self, queries: Tensor, keys: Tensor, values: Tensor, *rest: Any, **named: Any
    ) -> Any:
        inner, linears = self.inner_attention, [getattr(self, name) for name in _PROJECTIONS]
        if (
            folded.may_gain(queries, keys)
            and all(x is None for x in (*rest, *named.values()))
            and folded.is_plain(inner, (ProbAttention,))
            and not inner.output_attention
            and all(folded.is_plain(linear) for linear in linears)
        ):
            dim = max(linears[1].out_features // self.n_heads, 1)
            output = folded.layer(
                (queries, keys, values),
                [folded.Projection(x.weight, x.bias) for x in linears],
                self.n_heads,
                Pattern(diagonal=0 if inner.mask_flag else None),
                variants.options("informer", dim, inner.factor, inner.scale or None),
                training=self.training,
                mixed=_is_mixed(self),
            )
            if output is not None:
                return output, None
        return super().forward(queries, keys, values, *rest, **named)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # pickle finds a class by its name, which one made at run time does not have.
        return _blank, (type(self).__bases__[1],), self.__getstate__()


@functools.cache
def folding(kind: type) -> type[Folding]:
    return type(f"Folding{kind.__name__}", (Folding, kind), {"__module__": __name__})


def _blank(kind: type) -> Folding:
    """Returns an empty module for pickle to fill. Pickled models name this function."""
    return object.__new__(folding(kind))


def _is_mixed(module: Any) -> bool:
    """Tells whether the layer mixes its heads with time.

    Informer2020's `mix` swaps the heads with time, which "bhld" has done already.
    """
    return (module.inner_attention.layout == "bhld") != bool(getattr(module, "mix", False))


def convert(module: nn.Module) -> None:
    if _can_fold(module):
        module.__class__ = folding(type(module))  # type: ignore[arg-type]


def revert(module: nn.Module) -> None:
    for kind in type(module).__mro__:
        if Folding in kind.__bases__:
            vars(module).pop(changes.BEFORE, None)
            changes.replace_class(module, kind, kind.__bases__[1])


def _can_fold(module: Any) -> bool:
    """Tells whether all that the module does is to project its inputs, attend, and project the
    result."""
    return (
        not isinstance(module, Folding)
        and set(module._modules) == {"inner_attention", *_PROJECTIONS}
        and not (module._parameters or module._buffers or "forward" in vars(module))
        and type(module.inner_attention) is ProbAttention
        and isinstance(getattr(module, "n_heads", None), int)
        and all(isinstance(getattr(module, name), nn.Linear) for name in _PROJECTIONS)
        and list(inspect.signature(module.forward).parameters)[:3] == ["queries", "keys", "values"]
        and all(_passes_trial(module, training) for training in (True, False))
    )


def _passes_trial(module: Any, training: bool) -> bool:
    """Tries the folded layer on a copy with weights of its own, since forks differ."""
    with changes.seeded(), torch.device("cpu"), backends.reference_in_this_thread():
        trial, inner = copy.copy(module), module.inner_attention
        trial._modules = {
            name: nn.Linear(x.in_features, x.out_features, dtype=torch.float64)
            for name, x in module._modules.items()
            if name in _PROJECTIONS
        }
        trial.inner_attention = ProbAttention(
            inner.mask_flag, inner.factor, inner.scale, layout=inner.layout
        )
        lengths = (37, 37, 37) if inner.mask_flag else (37, 29, 29)
        inputs = [
            torch.randn(2, length, getattr(trial, name).in_features, dtype=torch.float64)
            for name, length in zip(_PROJECTIONS, lengths, strict=False)
        ]
        before, results = dict(vars(trial.train(training))), []
        for forward in (type(module).forward, _usual_forward):
            torch.default_generator.manual_seed(1)
            try:
                output, weights = forward(trial, *inputs, None)
            except Exception:  # whatever a fork needs that we did not give it
                return False
            results.append((output, torch.get_rng_state()))
            if weights is not None or not isinstance(output, Tensor):
                return False
    unchanged = all(name in before and x is before[name] for name, x in vars(trial).items())
    return unchanged and all(
        a.shape == b.shape and torch.allclose(a, b) for a, b in zip(*results, strict=True)
    )


def _usual_forward(module: Any, *arguments: Any) -> tuple[Tensor, None]:
    inner = module.inner_attention
    heads = [
        getattr(module, name)(x).unflatten(2, (module.n_heads, -1))
        for name, x in zip(_PROJECTIONS[:3], arguments, strict=False)
    ]
    output = inner(*heads)[0]
    if getattr(module, "mix", False):
        output = output.transpose(1, 2)
    return module.out_projection(output.reshape(*arguments[0].shape[:2], -1)), None
