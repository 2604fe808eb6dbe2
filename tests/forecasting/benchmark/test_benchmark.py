import dataclasses
import hashlib
import http.server
import json
import threading

import numpy as np
import pandas as pd
import pytest

from support.forecasting import waves, yformer
from yformer import InputError
from yformer.benchmark import datasets, published, runs
from yformer.settings import Settings, Tuning

CELL = ("benchmark", "ILI", "--features", "M", "--horizon", 5, "--history", 9, "--width", 8)
QUICK = (*CELL, "--recipe", "paper", "--max-steps", 1, "--device", "cpu")


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A stand-in for ILI."""
    (table := waves(200, "W")).to_csv(tmp_path / "national_illness.csv", index=False)
    monkeypatch.setenv("YFORMER_DATA", str(tmp_path))
    return table


def test_the_protocol(table):
    summary = json.loads(yformer(*QUICK, "--seeds", 2, "--json"))
    values = table[["big", "small"]].to_numpy()
    values = (values - values[:140].mean(0)) / values[:140].std(0)
    errors = np.array(
        [values[origin : origin + 5] - values[origin - 1] for origin in range(160, 196)]
    )
    expected = {"mse": np.square(errors).mean(), "mae": np.abs(errors).mean(), "windows": 36}
    assert summary["baselines"]["last_value"] == pytest.approx(expected, rel=1e-5)
    assert summary["windows"] == 36
    assert summary["mse_spread"] > 0
    assert summary["baselines"]["ridge"]["mse"] < 0.05 < summary["mse"]


def test_the_test_rows_reach_neither_training_nor_the_choice(table, tmp_path):
    def record(name):
        yformer(*CELL, "--max-steps", 3, "--results", tmp_path / name)
        return runs.read(tmp_path / name)[0]

    before = record("before")
    table.loc[160:, "big"] += 1000
    table.to_csv(tmp_path / "national_illness.csv", index=False)
    after = record("after")
    assert after["validation_mse"] == before["validation_mse"]
    assert after["mse"] > before["mse"]


def test_the_default_recipe_is_scored_beside_its_linear_part(table):
    summary = json.loads(yformer(*CELL, "--max-steps", 3, "--json"))
    assert summary["linear_part"]["windows"] == summary["windows"]
    assert summary["linear_part"]["mse"] < 0.1 * summary["baselines"]["last_value"]["mse"]
    assert 0 < summary["training_rows_only"]["mse"] != summary["mse"]
    text = yformer(*CELL, "--ablation", "no-network", "--max-steps", 1)
    assert all(x in text for x in ("its linear part", "training rows only", "validation rows"))
    assert "linear_part" not in json.loads(yformer(*QUICK, "--json"))


def test_a_search_chooses_on_validation_and_resumes(table, tmp_path, monkeypatch):
    path = tmp_path / "results.jsonl"
    search = (*QUICK, "--search", "--alpha", 0.5, "--weight-decay", 0, "--results", path, "--json")
    summary, records = json.loads(yformer(*search)), runs.read(path)
    assert ["mse" in record for record in records] == [False] * 6 + [True]
    assert records[-1]["run"] == min(records[:6], key=lambda x: x["validation_mse"])["run"]

    path.write_bytes(path.read_bytes()[:-30])  # as if killed while writing the last
    trained, train = [], runs.train_network
    monkeypatch.setattr(runs, "train_network", lambda *x, **y: trained.append(x) or train(*x, **y))
    assert json.loads(yformer(*search)) == json.loads(yformer(*search)) == summary
    assert len(trained) == 1


def test_a_run_that_other_code_made_is_made_again(table, tmp_path, monkeypatch, caplog):
    path = tmp_path / "results.jsonl"
    yformer(*QUICK, "--results", path)
    monkeypatch.setattr(runs, "code_checksum", lambda: "changed")
    for _ in range(2):
        yformer(*QUICK, "--results", path)
    assert len(runs.read(path)) == 2
    assert "left out 1 run that other code made" in caplog.text


@pytest.mark.parametrize(
    ("model", "change"),
    [
        ("yformer", "--ablation=no-reconstruction"),
        ("yformer", "--ablation=no-skips"),
        ("yformer", "--ablation=dense"),
        ("informer", "--ablation=dense"),
        ("informer", "--ablation=no-distilling"),
        ("informer", "--ablation=summing-decoder"),
        ("informer", "--ablation=mixed-decoder"),
        ("tsd", "--pooling=average"),
    ],
)
def test_each_ablation_changes_the_result(table, model, change):
    arguments = (*QUICK, "--history", 60, "--model", model, "--json")
    assert json.loads(yformer(*arguments, change))["mse"] != json.loads(yformer(*arguments))["mse"]


@pytest.mark.parametrize(
    ("width", "own", "other"), [(64, "standard", "mixed"), (128, "mixed", "standard")]
)
def test_informer_has_the_originals_decoder_where_it_has_its_heads(table, width, own, other):
    def error(*more):
        arguments = (*QUICK, "--history", 60, "--model", "informer", "--width", width, "--json")
        return json.loads(yformer(*arguments, *more))["mse"]

    assert error(f"--ablation={own}-decoder") == error() != error(f"--ablation={other}-decoder")


def test_presets_fill_only_what_is_left_open():
    assert len(published.PRESETS) == 40
    chosen = published.with_preset(Settings(24, tuning=Tuning(alpha=0)), ("ETTh1", "M", 24))
    assert (chosen.history, chosen.tuning) == (48, Tuning(1e-4, 0, 0, 3, 32))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--ablation", "no-distilling"), "yformer has no ablation"),
        (("--features", "MS"), "S or M"),
        (("--horizon", 30), "20 validation rows"),
        (("--results", "national_illness.csv"), "line 1 is not a benchmark's result"),
    ],
)
def test_what_cannot_be_run_is_named(table, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        yformer(*QUICK, *arguments)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `body` as ETTh1 and ETTm2, announcing `length` bytes."""
    rows = pd.DataFrame(
        np.ones((6, 7)), pd.date_range("2016-07-01", periods=6, freq="h", name="date")
    )
    whole = (
        rows.set_axis(["HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL", "OT"], axis=1)
        .to_csv()
        .encode()
    )

    class Handler(http.server.BaseHTTPRequestHandler):
        status, body, length, requests = 200, whole, len(whole), 0

        def do_GET(self):
            Handler.requests += 1
            self.send_response(self.status)
            self.send_header("Content-Length", self.length)
            self.end_headers()
            self.wfile.write(self.body)

    for name, checksum in [("ETTh1", hashlib.sha256(whole).hexdigest()), ("ETTm2", None)]:
        source = dataclasses.replace(
            datasets.SOURCES[name], rows=6, split=(2, 2, 2), sha256=checksum
        )
        monkeypatch.setitem(datasets.SOURCES, name, source)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listening:
        monkeypatch.setattr(datasets, "ETT_URL", f"http://127.0.0.1:{listening.server_port}/")
        threading.Thread(target=listening.serve_forever, args=(0.01,)).start()
        yield Handler
        listening.shutdown()


@pytest.mark.parametrize("name", ["ETTh1", "ETTm2"])
def test_a_download_is_cached(server, name):
    assert [len(datasets.load(name, "M", None).table) for _ in range(2)] == [6, 6]
    assert server.requests == 1


def test_a_cut_download_without_a_checksum_is_named(server):
    server.body = server.body[:-100]
    with pytest.raises(InputError, match=r"ETTm2\.csv: there are 4 rows"):
        datasets.load("ETTm2", "M", None)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: {"body": x[:100]}, "invalid hash"),
        (lambda x: {"body": x.replace(b"1.0", b"2.0")}, "invalid hash"),
        (lambda x: {"status": 404}, "download failed.*404"),
    ],
)
def test_a_bad_download_is_refused_and_not_cached(server, tmp_path, fault, message):
    for field, value in fault(server.body).items():
        setattr(server, field, value)
    with pytest.raises(InputError, match=message):
        datasets.load("ETTh1", "M", None)
    assert not list(tmp_path.rglob("*.csv*"))


@pytest.mark.parametrize(
    ("cell", "windows", "last", "ridge"),
    [
        (("ETTh1", "M", 24), 2857, 1.222, 0.318),
        (("ETTh2", "S", 336), 2545, 0.390, 0.200),
        (("ECL", "S", 48), 4735, 1.392, 0.138),
    ],
)
def test_the_baselines_on_real_data(data_dir, cell, windows, last, ridge):
    if not list(data_dir.glob(f"{cell[0]}*")):
        pytest.skip(f"{data_dir} has no {cell[0]}")
    scores = runs.Sweep(datasets.load(*cell[:2], data_dir), None).baselines(cell[2])
    assert scores["ridge"]["windows"] == scores["last_value"]["windows"] == windows
    assert scores["last_value"]["mse"] == pytest.approx(last, abs=0.001)
    assert scores["ridge"]["mse"] == pytest.approx(ridge, rel=0.02)
