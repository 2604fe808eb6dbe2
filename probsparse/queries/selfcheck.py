"""A small problem on which the kernels that a call runs must match the reference."""

import itertools
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import tracing
from ..core.selfcheck import compare, moved, new_generator, require_close
from . import ops, reference
from .calls import AttendCall, MeasureAndSelectCall, Scoring, SelectCall


class Form(NamedTuple):
    """What decides which kernels a call runs. The default runs some of each."""

    dim: int = 32
    value_dim: int = 32
    query_length: int = 80
    key_length: int = 80
    samples: int = 12
    slots: int = 12
    query_padding: bool = True
    key_padding: bool = True
    causal: bool = True
    informer: bool = False
    own_samples: bool = False
    stratified: bool = True
    online: bool = True
    apart: bool = False  # the measure and the selection are launched apart, and both selections
    dropout: bool = True
    backward: bool = True


# A length of 0 stands for a short and a long one.
SELECTING = Form(query_length=0, apart=True, dropout=False, backward=False)


def form(
    inputs: tuple[Tensor, Tensor, Tensor],
    scoring: Scoring,
    slots: int,
    online: bool,
    apart: bool,
    seed: Tensor | None,
    mode: tracing.Mode,
) -> tuple[int, ...]:
    """Returns a Form's fields. Each size stands for all those that get the same kernels."""
    query, key, value = inputs
    sample, causal, informer = scoring.sample_index, scoring.causal, scoring.informer
    wanted = query.requires_grad or key.requires_grad or value.requires_grad
    (_, _, queries, dim), keys, samples = query.shape, key.shape[2], sample.shape[2]
    if mode.compiled or mode.jit:  # a graph may serve any length, and must not branch on it
        sizes, own_samples = (0, 0, 12, 12), informer
    else:
        few, own_samples = 12 if slots <= 64 else 70, sample.shape[1] > 1
        queries = 80 if queries <= 1024 else 1100 if queries <= 256 * slots else 257 * few
        keys = queries if causal else 80 if keys <= 1024 else 1100
        sizes = queries, keys, 12 if samples <= 64 else 70, few
    return (
        operator.index(dim),
        operator.index(value.shape[3]),
        *sizes,
        scoring.query_padding is not None,
        scoring.key_padding is not None,
        causal,
        informer,
        own_samples,
        scoring.stratified,
        online,
        apart,
        seed is not None,
        wanted and torch.is_grad_enabled(),
    )


def self_check(backend: str, device: torch.device, dtype: torch.dtype, fields: Any) -> None:
    f = Form(*fields)
    for length in (80, 1100) if f.query_length == 0 else ():
        self_check(backend, device, dtype, f._replace(query_length=length, key_length=length))
    if f.query_length == 0:
        return
    generator, queries, keys = new_generator(), f.query_length, f.key_length
    query, key, value = (
        torch.randn(1, 2, *shape, generator=generator, dtype=torch.float32).to(dtype)
        for shape in ((queries, f.dim), (keys, f.dim), (keys, f.value_dim))
    )
    padding = [
        torch.arange(length)[None] % 9 == 4 if padded else None
        for length, padded in ((queries, f.query_padding), (keys, f.key_padding))
    ]
    sample = torch.randint(
        keys, (1, queries if f.own_samples else 1, f.samples), generator=generator
    )
    factor = 0 if f.informer or not (f.query_padding or f.key_padding) else 2
    both = MeasureAndSelectCall(
        query=query,
        key=key,
        sample_index=sample,
        query_padding=padding[0],
        key_padding=padding[1],
        scale=f.dim**-0.5,
        causal=f.causal,
        informer=f.informer,
        stratified=f.stratified,
        online=f.online,
        count=f.slots,
        backend=backend,
        factor=factor,
    )
    if f.apart:
        measure = compare(ops.measure, both.measuring(), device)
        for online, own in itertools.product((False, True), (0, 2)):
            index = compare(ops.select, SelectCall(measure, f.slots, online, backend, own), device)
    else:  # rounding may turn a near tie, so the selection is judged on the backend's own measure
        measure, index = (
            x.cpu() for x in ops.measure_and_select(moved(both, device), tracing.EAGER)
        )
        require_close("measure", measure, reference.measure(both.measuring()))
        require_close("select", index, reference.select(both.selecting(measure)))
    query, key, value = (x.clone().requires_grad_(f.backward) for x in (query, key, value))
    seed, dropout_p = (torch.tensor(2**40 + 5), 0.25) if f.dropout else (None, 0.0)
    call = AttendCall(
        query=query,
        key=key,
        value=value,
        query_index=index,
        query_padding=both.query_padding,
        key_padding=both.key_padding,
        seed=seed,
        scale=both.scale,
        dropout_p=dropout_p,
        causal=f.causal,
        informer=f.informer,
        backend=backend,
    )
    compare(ops.attend, call, device)
