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
]


@pytest.fixture
def controls():
    with stand_in.installed() as controls, probsparse.use_backend("cuda"):
        yield controls


def results(case):
    return with_gradients(
        lambda *x: probsparse.probsparse_attention(
            *x, factor=9, dropout_p=0.1, generator=case.generator(4), **case.options()
        ),
        *case.tensors(),
    )


@pytest.mark.parametrize("case", CASES)
def test_the_order_of_threads_and_blocks_changes_no_bit(controls, case):
    expected = results(case)
    for order in (1, 2, 3):
        controls.set_order(order)
        assert all(map(torch.equal, results(case), expected))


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
