"""The folded layer's ops, and what its C++ entry points refuse."""

import random

import pytest
import torch

from probsparse import ProbSparseAttention
from probsparse.core import cpu
from probsparse.folded import cpu_kernels
from support.cases import lay_out
from support.layers import SPARSE_PLANS, forced, watching_ops


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("causal", [False, True])
def test_opcheck(plan, causal):
    module, x = ProbSparseAttention(16, 2, 0.1, batch_first=True), torch.randn(2, 40, 16)
    calls = {}
    with forced(plan), watching_ops(lambda op, call, _: calls.setdefault(op, call)):
        module(x, x, x, torch.arange(40).expand(2, -1) > 35, is_causal=causal)
    steps = [op for op in calls if op.name not in ("measure", "select")]
    assert steps
    for step in steps:
        leaves = [
            x.detach().requires_grad_(x.is_floating_point()) if torch.is_tensor(x) else x
            for x in calls[step]
        ]
        torch.library.opcheck(step.dispatched, leaves)


def zeros(*shape, dtype=torch.float32):
    return torch.zeros(shape, dtype=dtype)


def index(*shape, value=0):
    return torch.full(shape, value)


def valid():
    return {
        "product": {
            "terms": [(zeros(2, 3, 4), zeros(2, 4, 5))],
            "start": zeros(2, 3, 5),
            "column_spans": index(2, 3, 2),
            "depth_spans": index(2, 3, 2),
            "depth_padding": zeros(2, 4, dtype=torch.bool),
            "output": zeros(2, 3, 5),
        },
        "max_minus_mean": {
            "scores": zeros(2, 3, 4, 5),
            "offsets": zeros(2, 3, 4),
            "first": index(2, 3),
            "query_padding_mask": zeros(2, 5, dtype=torch.bool),
            "measure": zeros(2, 4, 5),
        },
        "softmax": {
            "scores": zeros(2, 3, 4),
            "reach": index(2, 3),
            "key_padding_mask": zeros(2, 4, dtype=torch.bool),
            "streams": index(2, 3),
            "dropout_p": 0.5,
            "totals": zeros(2, 3),
            "gradient": zeros(2, 3, 4),
        },
        "place": {
            "base": zeros(2, 1, 4),
            "choice": index(2, 3),
            "bias": zeros(1, 1, 4),
            "rows": zeros(2, 5, 4),
            "index": index(2, 5),
            "output": zeros(2, 3, 4),
        },
    }


def call(kernel, **changes):
    getattr(cpu.core(), kernel)(*(valid()[kernel] | changes).values())


@pytest.mark.parametrize("kernel", valid())
def test_a_tensor_of_another_shape_dtype_or_device_is_refused(kernel):
    call(kernel)
    for name, x in valid()[kernel].items():
        if torch.is_tensor(x):
            for wrong in (x[None], torch.cat([x, x]), x.to(torch.int16), x.to("meta")):
                with pytest.raises((ValueError, TypeError)):
                    call(kernel, **{name: wrong})


@pytest.mark.parametrize(
    ("kernel", "changes", "message"),
    [
        ("product", {"terms": [(zeros(2, 3, 4), zeros(2, 3, 5))]}, "right"),
        ("product", {"terms": [(zeros(2, 3, 4).double(), zeros(2, 4, 5))]}, "dtype"),
        ("product", {"output": zeros(2, 5, 3).mT}, "contiguous"),
        ("softmax", {"dropout_p": 1.5}, "dropout_p"),
        ("place", {"choice": index(2, 3, value=1)}, "choice must lie"),
        ("place", {"index": index(2, 5, value=3)}, "index must lie"),
        ("place", {"index": index(2, 5, value=-2)}, "index must lie"),
    ],
)
def test_what_would_reach_outside_a_tensor_is_refused(kernel, changes, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call(kernel, **changes)


@pytest.mark.parametrize("far", [-(2**62), -1, 2**31, 2**62])
def test_spans_are_cut_to_the_tensor(far):
    scores, totals = zeros(2, 3, 4), zeros(2, 3)
    options = {"scores": scores, "totals": totals, "gradient": None, "streams": None}
    call("softmax", reach=index(2, 3, value=far), **options)
    assert torch.equal(scores, torch.full_like(scores, 0.25 * (far > 0)))

    output, spans = zeros(2, 3, 5), torch.tensor([-abs(far), 4 * abs(far) // 3 + 4]).repeat(2, 3, 1)
    terms = [(torch.ones(2, 3, 4), torch.ones(2, 4, 5))]
    call("product", terms=terms, column_spans=spans, depth_spans=spans, output=output)
    assert torch.equal(output, torch.full_like(output, 4))

    measure = torch.ones(2, 4, 5)
    call("max_minus_mean", first=index(2, 3, value=far), measure=measure)
    assert not measure.any()


@pytest.mark.parametrize("seed", range(30))
def test_a_product_of_any_layout_dtype_and_limits(target, seed):
    """Small whole numbers are exact in every dtype."""
    if target.backend != "cpu":
        pytest.skip("only the CPU has this kernel")
    rng = random.Random(seed)
    rows, depth, columns = (rng.choice((1, 5, 32, 49, 130, 601)) for _ in range(3))

    def matrices(*shape):
        x = torch.randint(-2, 3, (2, *shape)).to(rng.choice((torch.bfloat16, torch.float32)))
        return lay_out(x[:, None], rng.choice(("bhld", "dim-major", "dim-major", "sliced")))[:, 0]

    left, right, options = matrices(rows, depth), matrices(depth, columns), {}
    if rng.random() < 0.4:
        options["depth_spans"] = spans = torch.randint(depth + 1, (2, rows, 2)).sort()[0]
        step = torch.arange(depth)
        left.masked_fill_((step < spans[..., :1]) | (step >= spans[..., 1:]), 0)
        right[:, rng.randrange(depth)] = torch.nan
    if rng.random() < 0.4:
        options["depth_padding"] = torch.rand(2, depth) < 0.3
        right[options["depth_padding"]] = torch.nan
    start = matrices(rows, columns) if rng.random() < 0.5 else None
    expected = left.float() @ right.float().nan_to_num(0) + (0 if start is None else start)
    assert torch.equal(cpu_kernels.matmul([(left, right)], start=start, **options), expected)
