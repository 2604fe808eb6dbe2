"""The estimate's parts against what can be counted otherwise, and the command for a card."""

import io
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from bench.attention.case import Case
from bench.gpu import blocks, check, estimate, memory
from bench.gpu.work import CARDS, Work
from probsparse.queries.sampling import sparse_count
from support import stand_in, targets

pytestmark = pytest.mark.skipif(
    targets.GPU or sys.platform != "linux", reason="for Linux without a card"
)
ROOT = Path(__file__).parents[2]
LISTING = """Function : example
/*0000*/ @P0 BRA 0x70 ;
/*0010*/ LDG.E R0, [R2] ;
/*0020*/ FADD R1, R1, R0 ;
/*0030*/ @P1 BRA 0x20 ;
/*0040*/ BRA.DIV UR4, 0x90 ;
/*0050*/ @P2 BRA 0x10 ;
/*0060*/ EXIT ;
/*0070*/ STG.E [R2], R1 ;
/*0080*/ EXIT ;
/*0090*/ BRA 0x0 ;
"""


def test_instructions_follow_the_longest_path_with_each_loops_trips():
    from bench.gpu import instructions

    code = instructions.parse(LISTING)["example"]
    assert instructions.issued(code, [10], nested=4) == 1 + 10 * (3 + 4 * 2) + 1
    assert instructions.issued(code, [0]) == 3
    assert instructions.issued_in_innermost(code, [40]) == 1 + 3 + 40 * 2 + 1


def test_a_launch_takes_the_longest_of_its_bounds():
    card = CARDS[-1]._replace(gigabytes=1000, gigahertz=2, multiprocessors=100)
    assert Work("", 5e6, 1e6, 1e3).microseconds(card) == 2 + 5
    assert Work("", 5e6, 0, 8e6, blocks=1000, warps=4).microseconds(card) == 2 + 10
    assert Work("", 5e6, 0, 8e6, blocks=10, warps=4).microseconds(card) == 2 + 100


@pytest.mark.parametrize("causal", [False, True])
def test_the_bytes_are_near_those_that_the_interpreter_counts(causal):
    from bench.gpu import launches, triton_traffic

    with targets.activate("triton"):
        counted = triton_traffic.of_attention(torch.float16, is_causal=causal)
    sizes = launches.Sizes(Case("probsparse", 1, 720, 1, causal=causal, backend="triton"), 1)
    tensor = 720 * 64 * 2
    ours = sizes.bytes("measure_and_select") + sizes.bytes("attend"), sizes.bytes("attend_backward")
    expected = 4 * tensor * counted[0].times_the_least, 6 * tensor * counted[1].times_the_least
    assert ours == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("length", [1, 720, 2880, 70_000])
def test_the_cuda_kernels_chunks_are_restated_rightly(length):
    from bench.gpu import launches

    module, slots = stand_in.load()[0], sparse_count(length, 5)
    x, index = torch.empty(1, 1, length, 32), torch.zeros(1, 1, slots).long()
    with (
        mock.patch.object(module, "locate", lambda _: (-1, 0)),
        mock.patch.object(torch.Tensor, "new_empty", return_value=x) as workspace,
    ):
        module.attend(x, x, x, index, None, None, None, 1.0, 0.0, False, False, x, index.float())
    assert workspace.call_args.args[0] == launches.cuda_chunks(length, slots) * (34 * slots + 32)


def test_a_row_for_each_card():
    case = Case("layer", dtype="float16")
    cards = [x for x in CARDS if not memory.obstacle(case.but(backend=x.backend))]
    rows = list(estimate.rows([case, case.but(backward=True)], cards))
    assert [x["launches"] for x in rows[-2:]] == [5, 13]
    assert rows[-2]["dense_device_us"] == pytest.approx(3 * 2 + (33.97 + 48.32) / 0.1503, abs=1)
    for row in rows:
        slowest = [max(row[f"{x}host_us"], row[f"{x}device_us"]) for x in ("dense_", "")]
        assert row["speed_up"] == pytest.approx(slowest[0] / slowest[1], abs=0.01)
    assert "layer B=32 L=720 |" in estimate.tables(rows)


def test_the_blocks_variant_is_estimated_on_the_route_that_it_takes():
    shapes = [blocks.Shape(8, 2880), blocks.Shape(1, 32_768), blocks.Shape(16, 32_768, step=True)]
    short, long, step = estimate.rows_of_blocks(shapes, CARDS[-1:])
    assert (short["backend"], short["device_us"]) == ("dense", short["dense_device_us"])
    names = [[x["name"] for x in row["kernels"] if "." not in x["name"]] for row in (long, step)]
    assert names == [
        ["encode", "pick", "attend_blocks"],
        ["encode", "pick", "pick", "attend_blocks"],
    ]
    assert all(x["device_us"] < x["dense_device_us"] for x in (long, step))


def test_a_settled_stage_launches_what_triton_would():
    environment = {**os.environ, "TRITON_INTERPRET": "0", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, Path(__file__).with_name("settled_launches.py")]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout == "the same\n", done.stderr


def test_the_check_keeps_what_a_step_printed_before_it_crashed_and_goes_on(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    steps = [
        check.Step("First", ("-c", "import os; print('a figure'); os.abort()")),
        check.Step("Second", ("-c", f"print('a figure' in open({str(page)!r}).read())")),
    ]
    monkeypatch.setattr(check, "steps", lambda: steps)
    monkeypatch.setattr(sys, "argv", ["", "--page", str(page)])
    with pytest.raises(SystemExit, match="sees no GPU"):
        check.main()
    with mock.patch.multiple(torch.cuda, is_available=lambda: True, get_device_name=lambda: "one"):
        assert check.main() == 1
    first, second = page.read_text().split("## ")[1:]
    assert "a figure\n```\n\n**Failed**" in first
    assert "True\n```\n\nPassed" in second


def test_the_checks_tests_are_there():
    with mock.patch.object(torch.cuda, "mem_get_info", return_value=(1, 1)):
        step = next(x for x in check.steps() if "CUDA" in x.title)
    page = io.StringIO()
    assert check.run(step._replace(arguments=(*step.arguments, "--collect-only")), page)
    assert "test_attend_and_its_gradients[cuda-0]" in page.getvalue()
