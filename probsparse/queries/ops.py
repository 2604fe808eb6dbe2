"""The stages as ops. Each allocates its results, and has a backend's kernel fill them."""

import torch
from torch import Tensor

from ..core import backends, memory
from ..core.attention_op import Gradients, attention_op
from ..core.ops import Op
from ..core.tensors import ACCUMULATOR
from . import reference
from .calls import AttendCall, MeasureCall, SelectCall

FAMILY = "queries"


def _new_measure(c: MeasureCall) -> Tensor:
    return c.query.new_empty(c.query.shape[:3], dtype=ACCUMULATOR[c.query.dtype])


def _run_measure(c: MeasureCall) -> Tensor:
    backends.load(FAMILY, c.backend).measure(*c[:-1], result := _new_measure(c))
    return result


def _new_selection(c: SelectCall) -> Tensor:
    return c.measure.new_empty((*c.measure.shape[:2], c.count), dtype=torch.int64)


def _run_select(c: SelectCall) -> Tensor:
    backends.load(FAMILY, c.backend).select(c.measure, c.online, result := _new_selection(c))
    return result


def _new_output(c: AttendCall) -> tuple[Tensor, Tensor]:
    log_sum = c.query.new_empty(c.query_index.shape, dtype=ACCUMULATOR[c.query.dtype])
    return memory.empty_rows(c.query, c.value.shape[3]), log_sum


def _run_attend(c: AttendCall) -> tuple[Tensor, Tensor]:
    backends.load(FAMILY, c.backend).attend(*c[:-1], *(results := _new_output(c)))
    return results


def gradients(c: AttendCall, output: Tensor, log_sum: Tensor, grad_output: Tensor) -> Gradients:
    """The kernels give each query head's share of a grouped key or value apart."""
    heads, inputs = c.query.shape[1], (c.query, c.key, c.value)
    shares = [memory.empty_rows(x, x.shape[3], heads) for x in inputs]
    backends.load(FAMILY, c.backend).attend_backward(*c[:-1], output, log_sum, grad_output, *shares)
    for i, x in enumerate(inputs):
        if x.shape[1] != heads:
            groups = shares[i].unflatten(1, (x.shape[1], -1))
            shares[i] = torch.sum(groups, 2, out=memory.empty_rows(x, x.shape[3]))
    return shares[0], shares[1], shares[2]


measure = Op(
    "measure", MeasureCall, _run_measure, _new_measure, definition=reference.measure,
    multiplications=lambda c: c.query.numel() * c.sample_index.shape[2],
)  # fmt: skip
select = Op("select", SelectCall, _run_select, _new_selection, definition=reference.select)
attend = attention_op(
    "attend", AttendCall, _run_attend, _new_output, gradients=gradients,
    definition=reference.attend, scores=lambda c: c.query_index.numel() * c.key.shape[2],
)  # fmt: skip
