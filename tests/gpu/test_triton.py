"""What is particular to the Triton backend. tests/conformance checks its results."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import probsparse
from probsparse.backends.triton.splitting import split
from probsparse.sampling import sparse_count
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
    sources = Path(probsparse.__file__).parent.glob("backends/triton/*.py")
    lines = [line for path in sources for line in path.read_text().splitlines()]
    defined = {
        x[4:].split("_kernel(")[0] for x in lines if x.startswith("def ") and "_kernel(" in x
    }
    assert defined == {x.split()[1] for x in done.stdout.splitlines() if x.startswith("| ")} - {
        "kernel",
        "---",
    }


class TorchWork(TorchDispatchMode):
    """Records the operations of torch that would launch something, inside our ops too."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        if op.namespace == "probsparse":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments)
        if not op.is_view and "empty" not in op.__name__:
            self.names.append(op.__name__)
        return op(*arguments, **options or {})


@pytest.mark.parametrize(("length", "padding"), [(80, None), (80, "holes"), (1030, "holes")])
def test_launches(traffic, length, padding):
    case = Case(1, 1, length, length, causal=True, dtype=torch.half, key_padding=padding)
    *inputs, grad_output = (x.requires_grad_() for x in case.tensors())
    options = case.options()
    from triton.runtime.interpreter import GridExecutor

    # The interpreter's own copies to the host and back are not ours.
    with (
        mock.patch.object(GridExecutor, "_init_args_hst", lambda _, *given: given),
        mock.patch.object(GridExecutor, "_restore_args_dev"),
        traffic.counting() as counted,
        TorchWork() as by_torch,
    ):
        output = probsparse.probsparse_attention(*inputs, dropout_p=0.1, **options)
        forward = len(counted.launches)
        torch.autograd.grad(output, inputs, grad_output)
    assert by_torch.names == ["randint.default"]
    assert forward == 3 + bool(padding) + (length > 1024)
    assert len(counted.launches) - forward == 2 + (length > 1024)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
@pytest.mark.parametrize("causal", [False, True])
def test_bytes_moved(traffic, dtype, causal):
    assert 1 < traffic.times_the_minimum(dtype, causal, backward=False)[0] <= 1.3


@pytest.mark.usefixtures("traffic")
@pytest.mark.parametrize(("length", "causal"), [(70, True), (70, False), (1030, False)])
def test_no_race_can_hide_behind_the_order_of_programs(length, causal):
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
