"""The figures in the docs are those of the recorded runs in bench/results."""

import contextlib
import functools
import io
import json
import logging
import re
from argparse import Namespace
from pathlib import Path
from unittest import mock

import pytest

from bench import markdown, report
from bench.attention import drop_in, growth, pretrained, results, suite, tables
from bench.forecasting import (
    accuracy,
    catalogue,
    full_size,
    jobs,
    large_tables,
    papers,
    suites,
    sweeps,
    tokens,
)
from bench.learning import __main__ as learning
from yformer.benchmark import runs

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "bench" / "results"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted(RESULTS.glob("*.md"))]
COMMANDS = {
    x.__name__.split(".")[-1]: x
    for x in (accuracy, catalogue, full_size, jobs, large_tables, papers, suites, tokens)
}
COMMANDS["learning"] = learning


class Recorded(runs.Sweep):
    """A sweep that has only the recorded runs and baselines, and so needs no data."""

    def __init__(self, data, path, any_code):
        self._data, self._done = data, runs.read(path)[::-1]
        self._checksum = next(x["run"]["data"] for x in self._done if self._is_ours(x))

    def _is_ours(self, record):
        run = record["run"]
        return (run["dataset"], run["features"]) == (self._data.name, self._data.features)

    def baselines(self, horizon):
        records = runs.read(RESULTS / "baselines.jsonl")
        (found,) = (x for x in records if self._is_ours(x) and x["run"]["horizon"] == horizon)
        return {name: x for name, x in found.items() if name != "run"}


def lines(file):
    return list(map(json.loads, (RESULTS / file).read_text().splitlines()))


@functools.cache
def printed(file):
    """What the file's own command prints from it."""
    if file == "results.csv":
        return tables.summary(results.read(RESULTS / file)[0])
    if file == "drop_in.jsonl":
        return drop_in.table(lines(file))
    if file == "pretrained.jsonl":
        return "\n".join(markdown.line(pretrained.cells(x)) for x in lines(file))

    def load(name, features, folder):
        return Namespace(name=name, features=features, validation=range(10**6))

    with (
        mock.patch("sys.argv", ["", "--results", str(RESULTS / file), "--any-code"]),
        mock.patch.object(sweeps, "_on_each_core", lambda work, x, _: [work(*y) for y in x]),
        mock.patch.object(sweeps.datasets, "load", load),
        mock.patch.object(runs, "Sweep", Recorded),
        mock.patch.object(runs, "append", None),
        mock.patch.object(learning.report, "draw"),
        contextlib.redirect_stdout(io.StringIO()) as text,
    ):
        COMMANDS[file.removesuffix(".jsonl")].main()
    return text.getvalue()


def rows(text):
    return [
        [x.strip() for x in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"
    ]


def value(cell):
    return float(cell) if re.fullmatch(r"\d+\.\d+", cell) else cell


MARKED = [
    pytest.param(*found, id=f"{page.stem}-{i}")
    for page in PAGES
    for i, found in enumerate(re.findall(r"<!-- from (\S+) -->\n((?:\|.*\n)+)", page.read_text()))
]


@pytest.mark.parametrize(("file", "table"), MARKED)
def test_a_marked_table_has_its_files_rows(file, table):
    """A page may leave out the last columns."""
    known = [list(map(value, row)) for row in rows(printed(file))]
    for row in (list(map(value, row)) for row in rows(table)[2:]):
        assert row in [x[: len(row)] for x in known]


def test_every_file_has_a_marked_table():
    files = {x.name for x in RESULTS.iterdir() if x.suffix in (".csv", ".jsonl")}
    files = {x for x in files if x.endswith(".csv") or not report.rows.read([RESULTS / x])}
    assert files - {x.values[0] for x in MARKED} == {"baselines.jsonl", "blocks.jsonl"}


def test_the_docs_have_the_recorded_memory_and_cards():
    found = report.read_rows(RESULTS)
    pages = report.docs(found)
    assert {x.name for x in pages} == {"cards.md", "gpu.md", "performance.md"}
    for path, text in pages.items():
        assert path.read_text() == text, "run python -m bench.report --docs"
    curves = growth.curves(x for x in found if x["device"] == "cpu")
    assert {growth.objection(curves[name]) for name in growth.ON_A_CPU} == {""}


def says(page, *phrases):
    text = " ".join((ROOT / page).read_text().split())
    for phrase in phrases:
        assert phrase in text


def test_the_attentions_headline():
    found, _ = results.read(RESULTS / "results.csv")
    layer = suite.LAYER.but(backward=True)
    torchs, exact = suite.dense(layer), layer.but(contender="layer-exact")
    informers = suite.HEADLINE.but(contender="probsparse-informer")
    copied = suite.HEADLINE.but(contender="neuralforecast")
    says(
        "README.md",
        f"{found.best_ms(torchs) / found.ms(layer):.0f} times `nn.MultiheadAttention`, "
        f"in {found.mib(layer):.0f} MiB against {found.mib(torchs):.0f}; "
        f"{found.ms(exact) / found.ms(layer):.1f} times our exact kernel",
        f"{found.ms(copied) / found.ms(informers):.0f} times neuralforecast's `ProbAttention`, "
        f"in {found.mib(informers):.0f} MiB against {found.mib(copied):,.0f}; "
        f"{found.dense(suite.HEADLINE)[1] / found.ms(informers):.1f} times our exact kernel",
    )
    peaks = [found.mib(y.but(backward=x)) for y in (layer, torchs) for x in suite.BOTH]
    sentence = (
        "{:.0f} MiB, and {:.0f} with backward. `nn.MultiheadAttention` takes {:.0f} and {:.0f}."
    )
    says("docs/performance.md", sentence.format(*peaks))


def test_the_headline_on_a_card():
    gains = {x[0]: x[1].split()[0] for x in rows((ROOT / "docs" / "gpu.md").read_text())}
    long, short = (gains[f"function {x}, bfloat16"] for x in ("B=1 L=16384", "B=32 L=720"))
    says("README.md", f"{long} times torch's fastest kernel at length 16,384, and {short} times")


def test_the_headline_on_learning():
    runs_of = {}
    for task, attention, quality, *_ in rows(printed("learning.jsonl"))[2:]:
        task = task.split(":")[0] or list(runs_of)[-1]
        runs_of.setdefault(task, {})[attention] = float(quality)
    sparse, dense = (runs_of["forecast, 2,048"][x] for x in ("standard", "dense"))
    says("README.md", f"is {sparse:.3f}, and dense attention's {dense:.3f}")
    says("README.md", f"(docs/learning.md) is {runs_of['forecast, 2,048']['informer']:.3f} |")


def test_the_forecasters_headline():
    mase, wql = re.findall(r"TiRex's: ([\d.]+)", printed("suites.jsonl"))
    says("docs/accuracy.md", f"MASE is {mase} of TiRex's, and the WQL {wql}")
    pattern = r"lower in (\d+) of \d+ cells, ([\d.]+) in geometric mean, at worst ([\d.]+)"
    found = re.findall(pattern, printed("accuracy.jsonl"))
    for (lower, ratio, worst), (_, earlier, _) in zip(found[::2], found[1::2], strict=True):
        says("docs/accuracy.md", f"| {lower} | {ratio} | {worst} | {earlier} |")
    table = rows(printed("suites.jsonl"))
    *each, means = rows(printed("jobs.jsonl"))[2:]
    held = [float(x[-3][:-1]) for x in table + each if x[-3].endswith("%") and x[-3][0] != "i"]
    says(
        "README.md",
        f"error is {float(means[1]):.2f} of Chronos-2's",
        f"by {max(float(x[1]) for x in each):.2f} times on",
        f"held from {min(held):.0f}% to {max(held):.0f}%",
    )


def test_what_is_said_of_the_catalogues_intervals():
    held = {x[0]: int(x[4][:-1]) for x in rows(printed("catalogue.jsonl"))[2:] if x[-1][-1:] == "%"}
    del held["all"]
    (longer,) = (x["held"] for x in lines("catalogue.jsonl") if x["run"]["seeds"] == [0, 48])
    says(
        "docs/accuracy.md",
        f"at least 80% in {sum(x >= 80 for x in held.values())} kinds",
        f"{held['a yearly staircase']}% on a fee",
        f"they held {sum(longer) / len(longer):.0%}",
    )


def test_what_is_said_of_the_papers_cells():
    table = [x for x in rows(printed("papers.jsonl")) if len(x) == 7 and x[0][0] == "E"]
    ours, _, informer, _, last, ridge = zip(
        *([float(y.split()[0]) for y in x[1:]] for x in table), strict=True
    )
    best = list(map(min, ours, informer))
    says(
        "docs/models.md",
        f"ahead of Informer in {sum(map(float.__lt__, ours, informer))} of the {len(table)} cells",
        f"Informer in {sum(map(float.__lt__, ridge, best))} cells",
        f"the last value in {sum(map(float.__lt__, last, best))}.",
    )


def test_the_drop_ins_headline():
    ms = {
        (x["length"], x["dtype"]): x["ms"]
        for x in lines("drop_in.jsonl")
        if x["isa"] != "avx2" and x["causal"] and not x["backward"]
    }
    short, long = (
        {name: x / own["drop_in"] for name, x in own.items()}
        for own in (ms[1024, "float32"], ms[8192, "float32"])
    )
    model = {x[1]: x for x in rows(printed("pretrained.jsonl")) if x[0].startswith("SmolLM2")}
    over_sdpa, over_exact = model["perplexity at 8,192 tokens"][4:6]
    divergence = float(model["KL divergence; same top token"][3].split(";")[0])
    error = model["attention's error: mean; worst layer"][3].split(";")[0]
    says(
        "README.md",
        f"{short['zentorch']:.1f} times zentorch, and {short['sdpa']:.1f} times SDPA",
        f"{long['zentorch']:.1f} times zentorch, and {long['exact']:.1f} times our exact kernel",
        f"off by {error}",
        f"{over_sdpa} times SDPA, and {over_exact} times our exact kernel",
        f"divergence of {divergence:.4f}",
    )


def made_again(file, run, folder=None, **key):
    (recorded,) = (x for x in lines(file) if key.items() <= x["run"].items())
    return recorded, run(folder, **recorded["run"])


@pytest.mark.parametrize("kind", ["a short closure", "a fixed payment", "plain months"])
def test_todays_code_gives_the_catalogues_recorded_scores(kind, caplog):
    """A checksum of the code changes with every comment, so some runs are made again instead."""
    caplog.set_level(logging.NOTSET, "yformer")  # which restores the level that a run sets
    key = {"kind": kind, "recipe": "quick", "without": ""}
    recorded, today = made_again("catalogue.jsonl", catalogue.run, **key)
    assert today["wql"] == pytest.approx(recorded["wql"], rel=0.02), "record the runs again"


@pytest.mark.parametrize("name", ["air", "co2"])
def test_todays_code_gives_the_jobs_recorded_scores(name, data_dir, caplog):
    caplog.set_level(logging.NOTSET, "yformer")
    recorded, today = made_again("jobs.jsonl", jobs.run, data_dir, name=name, variant="default")
    for score in ("mae", "wql"):
        assert today[score] == pytest.approx(recorded[score], rel=0.03), "record the runs again"
