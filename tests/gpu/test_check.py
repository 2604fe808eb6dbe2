"""The command for a card. `make gpu-rehearsal` runs all of its steps."""

import json
import shutil
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch

from bench import report, rows
from bench.attention import activations, growth
from bench.gpu import check, page, shapes, thresholds
from bench.gpu.steps import STEPS, Step, cache, tiles
from bench.gpu.steps.visit import Visit
from probsparse.blocks import dense
from probsparse.core.options import Pattern
from probsparse.core.triton.launch import Tiles

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux only")
RECORDS = (
    "import sys, pathlib; from bench.gpu.steps.visit import Visit; "
    "Visit('times', pathlib.Path(sys.argv[1]), rehearsal=True).record('a figure', ms=1.5); "
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command with a line of Python for each step, and gives its status and outcomes."""

    def run(**programs):
        def command(visit):
            return [sys.executable, "-c", programs.get(visit.step, ""), str(tmp_path)]

        monkeypatch.setattr(Visit, "command", command)
        status = check.main(["--rehearse", "--out", str(tmp_path), "--steps", ",".join(programs)])
        found = rows.read([tmp_path / "rows.jsonl"])
        return status, {x["case"]: x["status"] for x in found if x["step"] == page.OUTCOME}

    return run


def test_a_step_that_crashes_keeps_its_rows_and_spoils_no_other(run, tmp_path):
    status, outcomes = run(graph="", times=RECORDS + "print('last words'); import os; os.abort()")
    assert status == 1
    assert list(outcomes.items()) == [("build", "passed"), ("times", "failed"), ("graph", "passed")]
    text = (tmp_path / "page.md").read_text()
    for part in ("| a figure | 1.5 |", "last words", "This is a rehearsal"):
        assert part in text
    assert run(times="") == (0, outcomes | {"times": "passed"})  # a second run adds to the first


def test_at_its_time_limit_it_stops_every_process_and_names_the_rest(
    run, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(check, "SECONDS", 2)
    child = "import subprocess, sys; child = subprocess.Popen(['sleep', '60']); "
    child += "open(sys.argv[1] + '/pid', 'w').write(str(child.pid)); child.wait()"
    status, outcomes = run(memory=child, tiles="")
    assert (status, outcomes) == (0, {"build": "passed", "memory": "cut off", "tiles": "not run"})
    assert "These steps remain: --steps memory,tiles" in capsys.readouterr().out
    state = Path("/proc", (tmp_path / "pid").read_text(), "stat")
    for _ in range(500):
        if not state.exists() or state.read_text().split()[2] == "Z":
            return
        time.sleep(0.01)
    pytest.fail("a step's child is still running")


def test_a_step_that_hangs_fails_and_the_next_one_runs(run, monkeypatch):
    monkeypatch.setitem(STEPS, "memory", Step("", patience=0.2))
    status, outcomes = run(memory="import time; time.sleep(60)", times="")
    assert (status, outcomes["memory"], outcomes["times"]) == (1, "failed", "passed")


def test_it_refuses_an_unknown_step_and_a_machine_without_a_card(tmp_path, capsys):
    with pytest.raises(SystemExit):
        check.main(["--steps", "memory,speed"])
    assert "'speed' is none of build, first-use, memory" in capsys.readouterr().err
    no_card = mock.patch.object(torch.cuda, "is_available", lambda: False)
    with no_card, pytest.raises(SystemExit, match="sees no GPU"):
        check.main(["--out", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_an_error_in_one_case_is_a_row_and_the_step_goes_on(tmp_path):
    visit = Visit("times", tmp_path, rehearsal=True)
    with visit.attempt("too large"):
        raise torch.OutOfMemoryError
    assert not visit.has_failed
    with visit.attempt("wrong"):
        raise ArithmeticError("a | b\nc")
    assert visit.has_failed
    text = page.page(rows.read([visit.rows_file]))
    assert "does not fit" in text
    assert "failed: ArithmeticError: a / b c |" in text


def test_a_cards_rows_give_the_docs_their_tables_and_a_rehearsals_do_not(tmp_path, monkeypatch):
    for folder in ("docs", "bench/results"):
        shutil.copytree(report.ROOT / folder, tmp_path / folder)
    monkeypatch.setattr(report, "ROOT", tmp_path)
    monkeypatch.setattr(report, "RECORDED", tmp_path / "bench" / "results")
    monkeypatch.setattr(sys, "argv", ["", "--docs"])
    for card, rehearsal in (("a made-up card", False), ("a rehearsed card", True)):
        found = [{"step": "times", "case": "a call", "speed_up": 2.5, "speed_up_on_the_device": 4}]
        for length in growth.LENGTHS:
            found += [{"step": "memory", "case": "ours", "length": length, "peak_bytes": length}]
        for row in found:
            rows.append(report.RECORDED / "rows.jsonl", row | rows.origin(card, "cuda", rehearsal))
    with mock.patch.object(report.scaling, "_finish", wraps=report.scaling._finish) as panels:
        report.main()
    pages = tmp_path / "docs" / "gpu.md", report.RECORDED / "cards.md"
    text, titles = "".join(x.read_text() for x in pages), str(panels.call_args_list)
    for part in ("## On a made-up card", "Proved on a made-up card", "| a call | 2.5 (4) |"):
        assert part in text
    assert "Memory, measured on a made-up card" in titles
    assert "a rehearsed card" not in text + titles


def test_generated_inputs_keep_about_as_many_blocks_as_a_models():
    sizes = [(1, 4, 16_384, 64), *[(1, 1, 16_384, 64)] * 2]
    group = activations.Group(*shapes.like_a_models(sizes, torch.float32, "cpu"), 0.125, True)
    recorded = (report.RECORDED / "blocks.jsonl").read_text().splitlines()
    found = list(activations.work([group]))
    for i in (3, 7):
        assert found[i] == pytest.approx(json.loads(recorded[i]), rel=0.25)


def test_thresholds_admit_no_shape_that_loses_and_are_printed_as_the_code_holds_them():
    gains = {x: x.length / 20_000 for x in shapes.PROMPTS} | dict.fromkeys(shapes.STEPS, 0.9)
    gains[shapes.Shape(1, 24_576)] = 0.8  # where the host is too slow for one item
    exec(thresholds.as_code(gains), found := {})
    del found["__builtins__"]
    assert found.keys() <= vars(dense).keys()

    def is_dense(shape):
        query, key, _ = (torch.empty(x, dtype=torch.half, device="meta") for x in shape.sizes)
        return dense.is_too_small_to_pick(
            query, key, Pattern(diagonal=key.shape[2] - query.shape[2])
        )

    with mock.patch.multiple(dense, **found):
        assert {x for x in gains if not is_dense(x)} == {
            x for x, gain in gains.items() if gain > 1.1
        }


def test_a_new_tile_changes_only_its_own_head_sizes():
    old, new = (16, 32, 1, 1), Tiles(32, 32, 2, 1)
    sizes = {128: old, 256: (16, 16, 8, 1)}
    assert tiles.with_tile(sizes, 64, new) == {32: old, 64: new, **sizes}
    assert tiles.with_tile(sizes, 128, Tiles(*old)) == sizes


def test_ncus_table_is_read_among_its_messages():
    text = (
        "==PROF== Connected to process 7\n"
        '"ID","Kernel Name","Block Size","Metric Name","Metric Unit","Metric Value"\n'
        '"0","pick_kernel","(128, 1, 1)","lts__t_bytes.sum","byte","4,812,000"\n'
        "==PROF== Disconnected from process 7\n"
    )
    assert cache.parse(text) == {"pick_kernel": {"lts__t_bytes.sum": 4_812_000}}
    assert cache.parse("==ERROR== ERR_NVGPUCTRPERM") == {}
