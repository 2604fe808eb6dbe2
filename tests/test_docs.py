"""Runs every code block in the README and docs, and follows every link."""

import re
import runpy
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

from support.forecasting import yformer
from yformer import Forecaster, cli
from yformer.data.synthetic import electric_load

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = [
    pytest.param(*block, id=f"{page.stem}-{i}")
    for page in PAGES
    for i, block in enumerate(re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M))
    if block[0] != "text"  # what a command printed
]


def run_yformer(line):
    """In this process, with training cut short. A benchmark needs its data, and is only parsed."""
    words = shlex.split(line, comments=True)
    words = words[words.index("yformer") + 1 :]
    if words[0] == "benchmark":
        command = typer.main.get_command(cli.app).commands["benchmark"]
        command.make_context("benchmark", words[1:])
        return
    trains = words[0] != "inspect" and "--from" not in words
    yformer(*words, *["--max-steps", 2] * trains)


def command_for(line):
    """What installs, tests or benchmarks the project is run dry."""
    program, *rest = shlex.split(line, comments=True)
    python = [sys.executable, "-m"]
    if program == "make":
        return ["make", "--dry-run", *rest], ROOT
    if program == "pytest":
        return [*python, "pytest", "--collect-only", *rest], ROOT
    if program == "pip":  # only the extras can go stale
        for extra in re.findall(r"\w+", "".join(re.findall(r"\[.*\]", line))):
            assert f"\n{extra} = [" in (ROOT / "pyproject.toml").read_text()
        return [*python, "pip", rest[0], "--help"], ROOT
    assert program == "python"
    return [sys.executable, *rest], ROOT


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_code_block(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)  # it would turn benchmarks off
    table = electric_load(20)
    table[:-48].to_csv("load.csv", index=False)
    table[-48:].drop(columns="load").to_csv("calendar.csv", index=False)
    if language == "python":
        for word, peer in [("neuralforecast",) * 2, ("transformers",) * 2, ("onnx", "onnxscript")]:
            if word in code and not find_spec(peer):
                pytest.skip(f"{peer} is not installed")
        monkeypatch.setitem(Forecaster.__init__.__kwdefaults__, "max_steps", 2)
        exec(code, {})
        return
    assert language == "sh"
    for line in code.splitlines():
        if line.startswith(("yformer", "torchrun")):
            run_yformer(line)
            continue
        command, folder = command_for(line)
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_api_reference_is_up_to_date():
    api = runpy.run_path(str(ROOT / "docs" / "api.py"))
    assert api["PAGE"].read_text() == api["page"](), "run python docs/api.py"
