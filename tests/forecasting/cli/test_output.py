"""`--out` writes the format that its name asks for, and a model keeps how its file is read."""

import openpyxl
import pandas as pd
import pytest

from support.forecasting import as_table, daily, weekly_wave, yformer
from yformer import InputError

NAMES = ["=1+1", "#N/A here", "007"]
READERS = {
    "xlsx": lambda x: pd.read_excel(x, dtype={"series": str}),
    "parquet": pd.read_parquet,
    "json": pd.read_json,
    "jsonl": lambda x: pd.read_json(x, lines=True),
    "tsv": lambda x: pd.read_csv(x, sep="\t"),
    "csv.gz": pd.read_csv,
    "tsv.bz2": lambda x: pd.read_csv(x, sep="\t"),
}


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    folder = tmp_path_factory.mktemp("output")
    table = pd.concat(daily(weekly_wave(40, i)).assign(shop=x) for i, x in enumerate(NAMES))
    table.assign(date=table.date.dt.tz_localize("UTC")).to_csv(folder / "a.csv", index=False)
    yformer("fit", folder / "a.csv", "--horizon", 2, "--recipe", "quick", "--out", folder / "m")
    return lambda *more: yformer("forecast", folder / "a.csv", "--from", folder / "m", *more)


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_has_the_rows_of_the_csv(forecast, tmp_path, suffix):
    forecast("--out", path := tmp_path / f"out.{suffix}")
    written, expected = READERS[suffix](path), as_table(forecast())
    assert list(written) == list(expected)
    assert list(written.upper) == pytest.approx(list(expected.upper))
    assert list(pd.to_datetime(written.time)) == list(expected.time)


def test_text_stays_text_in_a_workbook(forecast, tmp_path):
    forecast("--out", tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1::2]
    assert [(x.value, x.data_type) for x in cells] == [(x, "s") for x in NAMES]


def test_a_format_that_is_not_written_is_refused(forecast, tmp_path):
    with pytest.raises(InputError, match=r"\.xls is not written"):
        forecast("--out", tmp_path / "out.xls")
    assert not list(tmp_path.iterdir())


def test_a_model_keeps_its_encoding_and_its_sheet(tmp_path):
    table, model = daily(weekly_wave(40)).rename(columns={"y": "tržby"}), tmp_path / "m"
    fitting = "--horizon", 2, "--recipe", "quick", "--out", model
    table.to_csv(text := tmp_path / "a.csv", index=False, encoding="cp1250")
    yformer("fit", text, *fitting, "--encoding", "cp1250")
    expected = yformer("forecast", text, "--from", model)

    with pd.ExcelWriter(book := tmp_path / "a.xlsx") as writer:
        daily(weekly_wave(90)).to_excel(writer, sheet_name="longer", index=False)
        table.to_excel(writer, sheet_name="wanted", index=False)
    yformer("fit", book, *fitting, "--sheet", "wanted")
    assert yformer("forecast", book, "--from", model) == expected
    assert yformer("forecast", text, "--from", model, "--encoding", "cp1250") == expected
