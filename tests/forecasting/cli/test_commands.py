import json
import os
import pty
import subprocess
import sys
from importlib import metadata
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from support.forecasting import as_table, command, process, waves, yformer
from yformer import InputError, read_series
from yformer.cli.tables import rounded, write_table
from yformer.pipeline import fit
from yformer.reading import reader

QUICK = ("--horizon", 3, "--max-steps", 2, "--width", 16)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waves().rename(columns={"big": "=$a^$"}).to_csv("in.csv", index=False)
    return "in.csv"


def test_forecast_keeps_notes_off_standard_output_and_names_as_text(file, tmp_path):
    done = process("forecast", file, *QUICK, "--plot", "f.png")
    result = as_table(done.stdout)
    assert list(result.time[:3]) == list(pd.date_range("2024-02-01", periods=3, freq="h"))
    assert set(result.target) == {"'=$a^$", "small"}
    assert "step 2/2" in done.stderr
    assert "\n\n" not in done.stderr
    assert "\x1b" not in done.stderr
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert yformer("inspect", file, "--csv").startswith("time,'=$a^$,small\n")


def test_quantiles_are_columns_and_bands(file, tmp_path):
    asked = ("--quantile", 0.9, "--quantile", 0.5, "--quantile", 0.1, "--plot", "f.svg")
    result = as_table(yformer("forecast", file, *QUICK, *asked))
    assert list(result)[-5:] == ["lower", "upper", "0.1", "0.5", "0.9"]
    assert (result["0.5"] == result["0.5"].round(5)).all()
    assert "0.1 to 0.9" in (tmp_path / "f.svg").read_text()
    text = yformer("backtest", file, *QUICK, *asked, "--out", "all.csv")
    assert text.splitlines()[2].split()[:5] == ["MSE", "MAE", "BIAS", "MASE", "WQL"]
    assert list(pd.read_csv("all.csv"))[-3:] == ["0.1", "0.5", "0.9"]


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_time_remaining(file):
    ours, theirs = pty.openpty()
    arguments = command("fit", file, *QUICK, "--out", "m")
    subprocess.run(arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "━" in shown
    assert "0:00:00" in shown
    assert "\x1b[2K" in shown  # The bar is erased at the end.


def test_an_error_is_one_line_without_a_traceback(file):
    done = process("inspect", file, "--time", "when")
    assert (done.returncode, done.stdout) == (1, "")
    assert (
        done.stderr == "yformer: in.csv: no column is named 'when'; there are date, =$a^$, small\n"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "--out", "missing/m"), "does not exist"),
        (("fit", "--out", "."), "cannot be written"),
        (("fit", "--out", "x" * 300), "cannot be written"),
        (("forecast", "--out", "in.csv"), "overwrite an input"),
        (("backtest", "--plot", "f.txt"), "must end in"),
        (("forecast", "--level", 100), "in percent"),
        (("backtest", "--quantile", 90), "between 0 and 1, such as 0.9, not 90"),
        (("forecast", "--known", "small"), "future values of 'small' are missing"),
        (("forecast", "--future", "in.csv"), "no known predictors"),
    ],
)
def test_what_would_fail_after_training_is_refused_before(file, monkeypatch, arguments, message):
    monkeypatch.setattr(fit, "fit", lambda *_: pytest.fail("training started"))
    with pytest.raises(InputError, match=message):
        yformer(arguments[0], file, *QUICK, *arguments[1:])


def test_fit_then_forecast_and_backtest_from_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.concat([waves(300).assign(shop=name) for name in "ab"])
    table[table.date < "2024-01-29"].to_csv("old.csv", index=False)
    table[table.date < "2024-01-31 21:00"].to_csv("new.csv", index=False)
    waves()[["date", "small"]].to_csv("calendar.csv", index=False)
    yformer("fit", "old.csv", *QUICK, "--id", "shop", "--known", "small", "--out", "m")
    assert sorted(os.listdir()) == ["calendar.csv", "m", "new.csv", "old.csv"]

    yformer(
        "forecast",
        "new.csv",
        "--from",
        "m",
        "--future",
        "calendar.csv",
        "--out",
        "f.csv",
        "--plot",
        "f.svg",
    )
    assert list(pd.read_csv("f.csv").series) == list("aaabbb")
    summary = json.loads(
        yformer("backtest", "new.csv", "--from", "m", "--json", "--out", "b.csv", "--plot", "b.pdf")
    )
    listing = pd.read_csv("b.csv")
    assert summary["windows"] == len(listing) / 3 == 2 * (69 - 2)
    assert summary["targets"]["big"]["mae"] == pytest.approx(
        (listing.actual - listing.forecast).abs().mean(), abs=1e-3
    )
    assert set(summary["baselines"]) == {"last_value", "seasonal", "ridge"}
    with pytest.raises(InputError, match="fitted for 3 steps"):
        yformer("forecast", "new.csv", "--from", "m", "--horizon", 9)
    with pytest.raises(InputError, match=r"--horizon N.*or --from"):
        yformer("forecast", "new.csv")


def test_version():
    assert yformer("--version") == f"yformer {metadata.version('probsparse')}\n"


def test_each_user_is_told_in_their_own_terms(tmp_path):
    (file := tmp_path / "in.csv").write_text("date,x\n01/02/2024,1\n02/01/2024,2\n")
    with pytest.raises(InputError, match="pass --date-order mdy or"):
        yformer("inspect", file)
    with pytest.raises(InputError, match="pass date_order='mdy' or"):
        read_series(file)


def test_a_forecast_tidies_its_table_once(file):
    with mock.patch.object(reader, "_tidy", wraps=reader._tidy) as tidy:
        yformer("forecast", file, *QUICK)
    assert tidy.call_count == 1


@pytest.mark.parametrize(
    ("values", "printed"),
    [
        ([48.1, 52.3], "50.037"),
        ([0, 1], "50.0374"),
        ([1e9 + 0.001, 1e9 + 0.004], "1000000000.03734"),
        ([5e6, 9e6], "50"),
        ([np.pi, np.e], "50.03738"),
        ([50.25, 50.25], "50.0374"),
    ],
)
def test_digits_follow_the_datas_precision_and_not_its_level(capsys, values, printed):
    exact = 1e9 + 0.0373380604 if values[0] > 1e9 else 50.0373800604
    result = pd.DataFrame({"target": ["x"], **dict.fromkeys(["forecast", "lower", "upper"], exact)})
    write_table(rounded(result, pd.DataFrame({"x": values}, dtype=float), ()), None)
    assert capsys.readouterr().out.split(",")[-1].strip() == printed


@pytest.mark.slow
def test_demo(tmp_path):
    first, second = yformer("demo", "--out", tmp_path, "--max-steps", 2).split("\n\n")
    runs = {x.split()[0]: list(map(float, x.split()[1:])) for x in first.splitlines()[2:4]}
    assert list(runs) == ["ProbSparse", "dense"]
    assert all(memory > 0 and 0 < error < 3 for _, memory, error in runs.values())
    assert "intervals held" in second
    assert len(pd.read_csv(tmp_path / "forecast.csv")) == 24
    assert {x.stem for x in tmp_path.glob("*.png")} == {"attention", "forecast", "backtest"}


def test_help_imports_nothing_heavy():
    script = "import sys, yformer.cli; print({'torch', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_etth1(data_dir):
    result = as_table(
        yformer("forecast", data_dir / "ETTh1.csv", "--horizon", 24, "--max-steps", 2)
    )
    assert len(result) == 7 * 24
    assert list(result.time[:24]) == list(pd.date_range("2018-06-26 20:00", periods=24, freq="h"))
    assert result[result.target == "OT"].forecast.between(3, 16).all()
