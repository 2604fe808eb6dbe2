"""What is particular to the Triton backend. tests/conformance checks its results."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.attention.bias import causal_lower_right

import probsparse
from probsparse.queries.sampling import sparse_count
from probsparse.queries.triton.chunks import split
from support import targets
from support.cases import Case, with_gradients

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux only")


@pytest.fixture
def traffic():
    if targets.GPU:
        pytest.skip("counted under the interpreter, which is used only where there is no GPU")
    from bench.gpu import triton_traffic

    with targets.activate("triton"):
        yield triton_traffic


def test_the_kernels_compile_within_each_cards_limits():
    environment = {key: x for key, x in os.environ.items() if key != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, "-m", "bench.gpu.triton_compile"],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.strip()) == (0, "")
    sources = Path(probsparse.__file__).parent.glob("*/triton/*.py")
    lines = [line for path in sources for line in path.read_text().splitlines()]
    defined = {
        x[4:].split("_kernel(")[0] for x in lines if x.startswith("def ") and "_kernel(" in x
    }
    assert defined == {x.split()[1] for x in done.stdout.splitlines()[4:]}


@pytest.mark.parametrize(("length", "padding"), [(80, None), (80, "holes"), (1030, "holes")])
def test_launches(traffic, length, padding):
    case = Case(1, 1, length, length, causal=True, dtype=torch.half, key_padding=padding)
    *inputs, grad_output = (x.requires_grad_() for x in case.tensors())
    options = case.options()
    with traffic.counting() as counted:
        output = probsparse.probsparse_attention(*inputs, dropout_p=0.1, **options)
        forward = len(counted.launches)
        torch.autograd.grad(output, inputs, grad_output)
    assert counted.by_torch == ["randint.default"]
    assert (forward, len(counted.launches) - forward) == ((2, 1) if length <= 1024 else (5, 3))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
@pytest.mark.parametrize("causal", [False, True])
def test_bytes_moved(traffic, dtype, causal):
    assert all(1 < x.times_the_least <= 1.3 for x in traffic.of_attention(dtype, is_causal=causal))


def test_the_blocks_variant_is_five_kernels_and_few_launches_besides(traffic):
    query, key = torch.randn(1, 1, 16, 16, requires_grad=True), torch.randn(1, 1, 600, 16)
    mask = causal_lower_right(16, 600)
    with traffic.counting() as counted:
        output = probsparse.scaled_dot_product_attention(
            query, key, key, mask, variant="blocks", factor=1
        )
        assert (len(counted.launches), counted.by_torch) == (3, ["arange.start"])
        output.sum().backward()
    assert len(counted.launches) == 5
    assert len(counted.by_torch) <= 10


@pytest.mark.usefixtures("traffic")
@pytest.mark.parametrize(
    ("length", "causal", "blocks"),
    [(70, True, False), (70, False, False), (1030, False, False), (2100, False, True)],
)
def test_no_race_can_hide_behind_the_order_of_programs(length, causal, blocks):
    """Within a launch, what one program stores no other program loads or stores."""
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    accesses, checked = [], []

    def recording(name, mask_at):
        original = getattr(InterpreterBuilder, name)

        def access(builder, pointers, *rest):
            mask = np.broadcast_to(rest[mask_at].data, pointers.data.shape)
            accesses.append((builder.grid_idx[0], "store" in name, pointers.data[mask]))
            return original(builder, pointers, *rest)

        return mock.patch.object(InterpreterBuilder, name, access)

    def check(*_):
        touched = {}
        for program, _, addresses in accesses:
            touched.setdefault(program, []).append(addresses)
        each = np.concatenate([np.unique(np.concatenate(x)) for x in touched.values()])
        addresses, programs = np.unique(each, return_counts=True)
        stored = np.concatenate([x for _, stores, x in accesses if stores])
        checked.append(not np.isin(stored, addresses[programs > 1]).any())
        accesses.clear()

    case = Case(1, 1, length, length, 8, 8, 66, causal, dtype=torch.half, query_padding="holes")
    with (
        recording("create_masked_load", 0),
        recording("create_masked_store", 1),
        mock.patch.object(GridExecutor, "_restore_args_dev", check),
    ):
        if blocks:
            query, key, value, _ = Case(1, 2, 3, length, 8, 8).tensors()
            probsparse.probsparse_attention(query, key, value, variant="blocks", factor=1)
        else:
            with_gradients(
                lambda *x: probsparse.sparse_attention(*x, case.query_index(), **case.options()),
                *case.tensors(),
            )
    assert len(checked) >= 3
    assert all(checked)


def test_selection_when_the_winners_crowd_into_few_lanes():
    measure = torch.randn(1, 1, 4 * 4096)
    measure.view(4, 4096)[:, :5] += 9
    with targets.activate("triton") as target:
        actual = probsparse.select_queries(measure.to(target.device), 22)
    assert torch.equal(actual.cpu(), measure.topk(22).indices.sort().values)


def test_the_longest_sequence_fills_a_card_with_a_workspace_linear_in_its_length():
    for power in range(10, 21):
        length = 2**power + 1
        for slots in (sparse_count(length, 5), length):
            chunks, chunk_length = split(length, slots)
            assert (chunks - 1) * chunk_length < length <= chunks * chunk_length
            assert chunks * slots <= length / 8 + slots
    assert split(2**20, 70).chunks == 128


@pytest.mark.skipif(targets.GPU, reason="it needs a process without a real driver")
def test_a_settled_stage_launches_what_triton_would():
    root = Path(__file__).parents[2]
    environment = {**os.environ, "TRITON_INTERPRET": "0", "PYTHONPATH": str(root)}
    command = [sys.executable, Path(__file__).with_name("settled_launches.py")]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout == "the same\n", done.stderr
