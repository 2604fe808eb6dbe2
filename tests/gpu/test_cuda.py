"""The CUDA kernels on the stand-in for CUDA. tests/conformance checks their results."""

import re

import pytest
import torch

import probsparse
from probsparse.core import backends
from support import stand_in
from support.cases import Case, with_gradients

CASES = [
    Case(1, 2, 300, 300, 20, 12, causal=True, key_padding="holes", query_padding="holes"),
    Case(2, 1, 60, 290, 70, 8, variant="informer", dtype=torch.float16, key_padding="right"),
    Case(1, 1, 40, 40, 130, 130, causal=True, dtype=torch.bfloat16),
    Case(1, 1, 300, 70, 8, 8),
    Case(1, 1, 100, 100, 40, 40, causal=True),
    Case(1, 1, 300, 300, 64, 64, causal=True, dtype=torch.float16, key_padding="holes"),
    Case(1, 1, 300, 90, 20, 32, dtype=torch.bfloat16, layouts=("sliced",) * 4),
]


@pytest.fixture
def controls():
    with stand_in.installed() as controls, probsparse.use_backend("cuda"):
        yield controls


def results(case, factor=9):
    return with_gradients(
        lambda *x: probsparse.probsparse_attention(
            *x, factor=factor, dropout_p=0.1, generator=case.generator(4), **case.options()
        ),
        *case.tensors(),
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("factor", [9, 14])  # one block of active rows, and two
def test_the_order_of_threads_and_blocks_changes_no_bit(controls, case, factor):
    expected = results(case, factor)
    for order in (1, 2, 3):
        controls.set_order(order)
        assert all(map(torch.equal, results(case, factor), expected))


@pytest.mark.parametrize(
    ("dtype", "architecture", "dim", "expected"),
    [
        (torch.float16, 75, 128, True),
        (torch.bfloat16, 80, 20, True),
        (torch.bfloat16, 75, 64, False),
        (torch.float16, 80, 130, False),
        (torch.float32, 80, 64, False),
    ],
)
def test_which_calls_use_the_tensor_cores(controls, dtype, architecture, dim, expected):
    controls.set_architecture(architecture)
    controls.forget_barriers()
    results(Case(1, 1, 40, 40, dim, dim, dtype=dtype))
    files = {x.split(":")[0] for x in controls.barriers_passed().decode().split()}
    names = ("measure", "attend", "attend_backward")
    assert [f"tensor_{x}.cu" in files for x in names] == [expected] * 3


def test_a_missing_barrier_is_noticed_in_each_kernel_on_the_tensor_cores(controls):
    controls.forget_barriers()
    expected = results(CASES[5])
    sites = [x for x in controls.barriers_passed().decode().split() if x.startswith("tensor_")]
    noticed = set()
    for site in sites:
        if (file := site.split(":")[0]) not in noticed:
            controls.skip_barrier(f"{site} ".encode())
            noticed |= set() if all(map(torch.equal, results(CASES[5]), expected)) else {file}
    assert len(noticed) == 3


def test_removing_a_barrier_is_noticed(controls):
    """Here the one that follows the load of each tile of keys."""
    lines = (stand_in.ROOT / "csrc/cuda/attend.cu").read_text().splitlines()
    line = next(i for i, text in enumerate(lines, 1) if re.search(r"load_run\(.*p\.key,", text)) + 1
    assert lines[line - 1].strip() == "__syncthreads();"
    expected = results(CASES[0])
    controls.skip_barrier(f"attend.cu:{line} ".encode())
    assert not torch.equal(results(CASES[0])[0], expected[0])


def test_selection_when_the_winners_crowd_into_few_threads(controls):
    measure = torch.randn(1, 1, 5000)
    measure[..., :160:32] += 9
    expected = measure.topk(7).indices.sort().values
    assert torch.equal(probsparse.select_queries(measure, 7), expected)


def test_it_launches_on_the_given_stream_and_reports_cuda_errors(controls, monkeypatch):
    module = stand_in.load()[0]
    monkeypatch.setattr(module, "locate", lambda tensor: (0, 1234))
    assert backends.failure.__wrapped__("queries", "cuda", torch.device("cpu")) is None
    assert controls.last_stream() == 1234
    monkeypatch.setattr(module, "locate", lambda tensor: (1, 0))
    with pytest.raises(RuntimeError, match="invalid device"):
        results(CASES[3])
