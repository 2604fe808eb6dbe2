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


# The kernels take a call's fields, apart from the backend, and then the tensors that they fill.
_attending = operator.attrgetter(*(x for x in AttendCall._fields if x != "backend"))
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
    output, log_sum = _new_output(c)
    backends.load(FAMILY, c.backend).attend(*_attending(c), output, log_sum)
    return output, log_sum


def gradients(c: AttendCall, output: Tensor, log_sum: Tensor, grad_output: Tensor) -> Gradients:
    """Returns the gradients of the query, the key and the value.

    The kernels give each query head's share of a grouped key or value apart.
    """
    _, heads, _, dim = c.query.shape
    grad_query = memory.empty_rows(c.query, dim, heads)
    grad_key = memory.empty_rows(c.key, dim, heads)
    grad_value = memory.empty_rows(c.value, c.value.shape[3], heads)
    backends.load(FAMILY, c.backend).attend_backward(
        *_attending(c), output, log_sum, grad_output, grad_query, grad_key, grad_value
    )
    if c.key.shape[1] != heads:
        grad_key = _summed_over_groups(grad_key, c.key)
    if c.value.shape[1] != heads:
        grad_value = _summed_over_groups(grad_value, c.value)
    return grad_query, grad_key, grad_value


def _summed_over_groups(shares: Tensor, grouped: Tensor) -> Tensor:
    groups = shares.unflatten(1, (grouped.shape[1], -1))
    return torch.sum(groups, 2, out=memory.empty_rows(grouped, grouped.shape[3]))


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
