import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from support.forecasting import daily, process, quick, waves, yformer
from yformer import Forecaster, InputError, read_series
from yformer.runtime import tensor_file, writing

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def saved(tmp_path):
    quick().fit(waves()).save(tmp_path / "m.safetensors")
    return tmp_path / "m.safetensors"


@pytest.mark.parametrize("name", [*map(str, range(1, tensor_file.VERSION + 1)), "2-mixture"])
def test_every_format_version_still_loads_and_forecasts_the_same(name):
    """Never remake these files: they stand for models that users have saved."""
    path = FORMATS / f"{name}.safetensors"
    with safe_open(path, "pt") as file:
        assert file.metadata()["format_version"] == name.split("-")[0]
    model, table = (
        Forecaster.load(path, device="cpu"),
        read_series(FORMATS / "table.csv", id="shop"),
    )
    assert model._fitted.outcome.best_step > 0
    expected = pd.read_csv(FORMATS / f"{name}.csv", parse_dates=["time"])
    assert_frame_equal(model.predict(table), expected, check_dtype=False, rtol=1e-4)
    more = model.predict(table, quantiles=[0.05, 0.3, 0.5, 0.95])
    assert more[["0.05", "0.95"]].to_numpy() == pytest.approx(
        expected[["lower", "upper"]], rel=1e-4
    )
    assert (more["0.05"] < more["0.3"]).all()


@pytest.mark.slow
def test_a_loaded_model_is_the_saved_one_in_any_process(tmp_path):
    table = read_series(FORMATS / "table.csv", id="shop")
    model = quick(4, id="shop", known="offer", past="weather", max_steps=20).fit(table)
    model.save(tmp_path / "m")
    assert_frame_equal(
        Forecaster.load(tmp_path / "m", device="cpu").predict(table),
        model.predict(table),
        check_exact=True,
    )
    arguments = ("forecast", FORMATS / "table.csv", "--from", tmp_path / "m")
    assert process(*arguments).stdout == yformer(*arguments) != ""


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_earlier_model_whole(saved):
    """The system kills it once half of the file is written."""
    before = saved.read_bytes()
    script = f"""
import resource, signal
from yformer import Forecaster
model = Forecaster.load({str(saved)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2)
model.save({str(saved)!r})
"""
    assert subprocess.run([sys.executable, "-B", "-c", script]).returncode == -signal.SIGXFSZ
    assert [x.stat().st_size for x in saved.parent.glob(".*.tmp")] == [len(before) // 2]
    assert saved.read_bytes() == before


def restamped(path, **changes):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    save_file({name: x.clone() for name, x in load_file(path).items()}, path, metadata | changes)


def without_a_weight(path):
    tensors, facts = tensor_file.read(path, "yformer model")
    del tensors["network/members.regression.network.model.head.bias"]
    tensor_file.write(path, "yformer model", tensors, facts)


def with_another_dtype(path):
    entry = b'"scaling/deviation":{"dtype":"'
    assert entry + b"F" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(entry + b"F", entry + b"I"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:90]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4] + b"junk"), "checksum"),
        (with_another_dtype, "checksum"),
        (lambda path: path.write_bytes(b""), "not a yformer model"),
        (lambda path: torch.save(Trap(), path), "not a yformer model"),
        (lambda path: save_file({"x": torch.zeros(1)}, path), "another program's"),
        (lambda path: restamped(path, format_version="99"), "99 is newer.*upgrade"),
        (without_a_weight, "do not fit together.*head.bias"),
        (Path.unlink, "No such file"),
    ],
)
def test_a_file_that_is_no_whole_model_is_refused(saved, spoil, message):
    spoil(saved)
    with pytest.raises(InputError, match=message):
        Forecaster.load(saved)


@pytest.mark.parametrize(("history", "horizon"), [(1, 1), (2, 5), (37, 11)])
@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("name", ["yformer", "informer", "tsd"])
def test_every_model_trains_saves_and_loads_at_odd_lengths(
    tmp_path, name, recipe, history, horizon
):
    table = waves(90)
    model = quick(horizon, model=name, recipe=recipe, history=history, width=9).fit(table)
    model.save(tmp_path / "m")
    result = Forecaster.load(tmp_path / "m", device="cpu").predict(table)
    assert name in {type(x).__name__.lower() for x in model._fitted.network.modules()}
    assert result.forecast.notna().sum() == 2 * horizon
    assert_frame_equal(result, model.predict(table), check_exact=True)


def test_damaged_trees_are_refused_though_the_checksum_is_right(tmp_path):
    price = np.random.default_rng(0).normal(size=900)
    table = daily(50 + 8 * abs(price), "h").assign(price=price)
    quick(known="price", recipe="quick").fit(table).save(path := tmp_path / "m")
    tensors, facts = tensor_file.read(path, "yformer model")
    (name,) = (name for name, x in tensors.items() if x.dtype == torch.uint8 and len(x) > 1000)
    text = tensors[name].numpy().tobytes()
    for damaged in (
        text[: len(text) // 2],
        b"hello",
        re.sub(rb"left_child=-?\d+", b"left_child=0", text, count=1),
        re.sub(rb"num_leaves=\d+", b"num_leaves=99", text, count=1),
        text.replace(b"leaf_value=", b"leaf_valuf=", 1),
    ):
        tensors[name] = torch.tensor(list(damaged), dtype=torch.uint8)
        tensor_file.write(path, "yformer model", tensors, facts)
        with pytest.raises(InputError, match="trees are damaged"):
            Forecaster.load(path)


def test_a_save_removes_what_a_killed_one_left_but_not_a_running_ones_file(tmp_path):
    path, left = tmp_path / "m", tmp_path / ".m.0123abcd.tmp"
    with writing.replacing(path) as running:
        running.write(b"first")
        running.flush()
        left.write_bytes(b"half")
        with writing.replacing(path) as file:
            file.write(b"second")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"first")
