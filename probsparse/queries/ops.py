"""The stages as ops. Each allocates its results, and has a backend's kernel fill them."""

import operator

import torch
from torch import Tensor

from ..core import backends, memory
from ..core.attention_op import Gradients, attention_op
from ..core.ops import Op
from ..core.tensors import ACCUMULATOR
from . import reference
from .calls import AttendCall, MeasureAndSelectCall, MeasureCall, SelectCall

FAMILY = "queries"


def _new_measure(c: MeasureCall) -> Tensor:
    return c.query.new_empty(c.query.shape[:3], dtype=ACCUMULATOR[c.query.dtype])


# A kernel's leading arguments.
_scoring = operator.attrgetter(*(x for x in MeasureCall._fields if x != "backend"))


def _run_measure(c: MeasureCall) -> Tensor:
    backends.load(FAMILY, c.backend).measure(*_scoring(c), result := _new_measure(c))
    return result


def _new_selection(c: SelectCall) -> Tensor:
    return c.measure.new_empty((*c.measure.shape[:2], c.count), dtype=torch.int64)


def _run_select(c: SelectCall) -> Tensor:
    result = _new_selection(c)
    backends.load(FAMILY, c.backend).select(c.measure, c.online, c.factor, result)
    return result


def _new_both(c: MeasureAndSelectCall) -> tuple[Tensor, Tensor]:
    query, (batch, heads, length, _) = c.query, c.query.shape
    return (
        query.new_empty(batch, heads, length, dtype=ACCUMULATOR[query.dtype]),
        query.new_empty(batch, heads, c.count, dtype=torch.int64),
    )


def _run_both(c: MeasureAndSelectCall) -> tuple[Tensor, Tensor]:
    kernels, (measure, index) = backends.load(FAMILY, c.backend), _new_both(c)
    if hasattr(kernels, "measure_and_select"):
        kernels.measure_and_select(*_scoring(c), c.online, measure, index)
    else:
        kernels.measure(*_scoring(c), measure)
        kernels.select(measure, c.online, 0 if c.query_padding is None else c.factor, index)
    return measure, index


def _define_both(c: MeasureAndSelectCall) -> tuple[Tensor, Tensor]:
    measure = reference.measure(c.measuring())
    return measure, reference.select(c.selecting(measure))


def _new_output(c: AttendCall) -> tuple[Tensor, Tensor]:
    log_sum = c.query.new_empty(*c.query_index.shape, dtype=ACCUMULATOR[c.query.dtype])
    return memory.empty_rows(c.query, c.value.shape[3]), log_sum


def _run_attend(c: AttendCall) -> tuple[Tensor, Tensor]:
    backends.load(FAMILY, c.backend).attend(*c[:-1], *(results := _new_output(c)))
    return results


def gradients(c: AttendCall, output: Tensor, log_sum: Tensor, grad_output: Tensor) -> Gradients:
    """The kernels give each query head's share of a grouped key or value apart."""
    inputs, shapes = c[:3], (c.query.shape, c.key.shape, c.value.shape)
    heads = shapes[0][1]
    shares = [memory.empty_rows(inputs[i], shapes[i][3], heads) for i in range(3)]
    backends.load(FAMILY, c.backend).attend_backward(*c[:-1], output, log_sum, grad_output, *shares)
    for i in (1, 2):
        if shapes[i][1] != heads:
            groups = shares[i].unflatten(1, (shapes[i][1], -1))
            shares[i] = torch.sum(groups, 2, out=memory.empty_rows(inputs[i], shapes[i][3]))
    return shares[0], shares[1], shares[2]


measure = Op(
    "measure",
    MeasureCall,
    _run_measure,
    _new_measure,
    definition=reference.measure,
    multiplications=lambda c: c.query.numel() * c.sample_index.shape[2],
)
select = Op("select", SelectCall, _run_select, _new_selection, definition=reference.select)
measure_and_select = Op(
    "measure_and_select",
    MeasureAndSelectCall,
    _run_both,
    _new_both,
    definition=_define_both,
    multiplications=lambda c: c.query.numel() * c.sample_index.shape[2],
)
attend = attention_op(
    "attend",
    AttendCall,
    _run_attend,
    _new_output,
    gradients=gradients,
    definition=reference.attend,
    scores=lambda c: c.query_index.numel() * c.key.shape[2],
)
