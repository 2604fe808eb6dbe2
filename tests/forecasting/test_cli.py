import io
import subprocess
import sys

import pandas as pd
import pytest

from yformer.data.synthetic import electric_load


def yformer(*arguments):
    command = [sys.executable, "-m", "yformer", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def file(tmp_path):
    electric_load(10).rename(columns={"load": "=$a^$"}).to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def test_forecast_keeps_notes_off_standard_output(file, tmp_path):
    done = yformer("forecast", file, "--horizon", 3, "--max-steps", 2, "--plot", tmp_path / "f.png")
    result = pd.read_csv(io.StringIO(done.stdout))
    assert list(result.time) == [f"2024-01-11 0{hour}:00:00" for hour in range(3)]
    assert set(result.target) == {"'=$a^$"}
    assert "on the cpu backend" in done.stderr
    assert "step 2/2" in done.stderr
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "message"), [("missing/f.csv", "does not exist"), ("in.csv", "input file")]
)
def test_a_bad_output_path_is_refused_in_one_line(file, tmp_path, name, message):
    done = yformer("forecast", file, "--horizon", 3, "--out", tmp_path / name)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_demo(tmp_path):
    done = yformer("demo", "--out", tmp_path, "--max-steps", 2)
    assert "same hour yesterday" in done.stdout
    assert len(pd.read_csv(tmp_path / "forecast.csv")) == 24
    assert (tmp_path / "forecast.png").exists()


def test_help_imports_nothing_heavy():
    script = "import sys, yformer.cli; print({'torch', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_etth1(data_dir):
    done = yformer("forecast", data_dir / "ETTh1.csv", "--horizon", 24, "--max-steps", 30)
    result = pd.read_csv(io.StringIO(done.stdout))
    assert len(result) == 7 * 24
    assert (result.time.min(), result.time.max()) == ("2018-06-26 20:00:00", "2018-06-27 19:00:00")
    assert result[result.target == "OT"].forecast.between(3, 16).all()
