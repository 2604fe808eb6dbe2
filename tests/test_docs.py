"""Runs every code block and every docstring's example, and follows every link."""

import doctest
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
import transformers
import typer

import probsparse
import probsparse.integrations.informer
import yformer.models as models
from support.forecasting import yformer
from yformer import Forecaster, cli, read_series
from yformer.data.synthetic import electric_load

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
PAGES += sorted((ROOT / "bench" / "results").glob("*.md"))
SLOW = pytest.mark.slow
BLOCKS = [
    pytest.param(*block, id=f"{page.stem}-{i}", marks=SLOW if "pytest " in block[1] else ())
    for page in PAGES
    for i, block in enumerate(re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M))
    if block[0] not in ("text", "pycon")  # what a command printed, and the docstrings' examples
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
        return ["make", "--dry-run", *rest]
    if program == "pytest":
        return [*python, "pytest", "--collect-only", *rest]
    if program == "pip":  # `make test-install` installs it
        action, wanted = rest
        assert (action, wanted.partition("[")[0]) == ("install", ".")
        extras = set(re.findall(r"\w+", wanted))
        assert extras <= set(metadata.metadata("probsparse").get_all("Provides-Extra"))
        return None
    assert program == "python"
    if rest[0].startswith("examples/"):  # test_examples.py runs them
        return [*python, "py_compile", rest[0]]
    return [sys.executable, *rest]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_code_block(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)  # it would turn benchmarks off
    table = electric_load(20)
    table[:-48].to_csv("load.csv", index=False)
    table[-48:].drop(columns="load").to_csv("calendar.csv", index=False)
    if language == "python":
        for word, peer in [("neuralforecast",) * 2, ("onnx", "onnxscript")]:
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
        if command := command_for(line):
            done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize("page", [x for x in PAGES if x.stem != "CHANGELOG"], ids=lambda x: x.stem)
def test_each_benchmark_that_is_named_is_a_command(page):
    for module in re.findall(r"`(?:python -m )?(bench(?:\.\w+)+)", page.read_text()):
        path = ROOT.joinpath(*module.split("."))
        file = path / "__main__.py" if path.is_dir() else path.with_suffix(".py")
        assert "__main__" in file.name + file.read_text()


def test_the_api_reference_is_up_to_date():
    api = runpy.run_path(str(ROOT / "docs" / "api.py"))
    assert api["PAGE"].read_text() == api["page"](), "run python docs/api.py"


def public_functions():
    adapters = probsparse.integrations
    things = [getattr(probsparse, name) for name in probsparse.__all__]
    things += [adapters.informer.ProbAttention, adapters.transformers.register, read_series]
    things += [models.Yformer, models.Informer, models.TSD, models.Prediction.loss, Forecaster]
    things += [probsparse.ProbSparseAttention.forward]
    things += [getattr(Forecaster, name) for name in vars(Forecaster) if name[0] != "_"]
    return [x for x in things if callable(x)]


@pytest.mark.parametrize("function", public_functions(), ids=lambda x: x.__qualname__)
def test_each_public_function_has_an_example_that_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Forecaster.__init__.__kwdefaults__, "max_steps", 2)
    (table := electric_load(20)).to_csv("load.csv", index=False)
    names = {"torch": torch, "transformers": transformers, "probsparse": probsparse, "table": table}
    names |= vars(inspect.getmodule(function))
    if function.__qualname__.startswith("Forecaster."):
        names["forecaster"] = Forecaster(24, targets="load").fit(table)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, "", None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > failed == 0


def test_the_version_heads_the_changelog():
    (first, *_) = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)
    assert first == probsparse.__version__
    assert yformer("--version") == f"yformer {first}\n"
