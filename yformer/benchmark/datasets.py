"""The data sets: their files, their splits, and the download of the ETT files."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from ..data.table import TIME, find
from ..errors import InputError, listed, note
from ..reading.reader import read_series

ETT_URL = "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/"


@dataclass(frozen=True)
class Source:
    files: tuple[str, ...]  # the names that it goes by
    rows: int
    columns: int
    split: tuple[int, int, int]  # training, validation and test: in rows for ETT, else as shares
    sha256: str | None = None  # of the download


_HOURLY = (8640, 2880, 2880)  # Informer's split: 12, 4 and 4 months of 30 days
_QUARTERLY = (34560, 11520, 11520)  # the same months, in quarters of an hour
_USUAL = (7, 1, 2)  # shares
_ETTH1 = "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066"
_ETTH2 = "a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b"
SOURCES = {
    "ETTh1": Source(("ETTh1.csv",), 17420, 7, _HOURLY, _ETTH1),
    "ETTh2": Source(("ETTh2.csv",), 17420, 7, _HOURLY, _ETTH2),
    "ETTm1": Source(("ETTm1.csv",), 69680, 7, _QUARTERLY),
    "ETTm2": Source(("ETTm2.csv",), 69680, 7, _QUARTERLY),
    "ECL": Source(("ECL.csv", "electricity.csv", "ECL_MT_320.csv"), 26304, 321, (15, 3, 4)),
    "Weather": Source(("WTH.csv",), 35064, 12, _USUAL),
    "Exchange": Source(("exchange_rate.csv",), 7588, 8, _USUAL),
    "ILI": Source(("national_illness.csv",), 966, 7, _USUAL),
}


@dataclass(frozen=True)
class Dataset:
    name: str
    features: str
    table: pd.DataFrame  # up to the last test row
    validation: range  # training comes before these rows, and the test after


def load(name: str, features: str, folder: Path | None) -> Dataset:
    if (found := find(name, SOURCES)) is None:
        raise InputError(f"no data set is named {name!r}; there are {listed(SOURCES)}")
    if (features := features.upper()) not in ("S", "M"):
        raise InputError(f"--features must be S or M, not {features!r}")
    source, path = SOURCES[found], _locate(found, folder)
    table = read_series(path)
    training, validation, test = source.split
    if not found.startswith("ETT"):
        training, test = (len(table) * share // sum(source.split) for share in (training, test))
        validation = len(table) - training - test
    if len(table) < training + validation + test:
        raise InputError(f"{path}: there are {len(table):,} rows, and {found} has {source.rows:,}")
    if features == "M" and (columns := table.shape[1] - 1) == 1:
        raise InputError(
            f"{path}: there is {columns} column, and --features M needs all {source.columns}"
        )
    if len(table) != source.rows or (features == "M" and table.shape[1] - 1 != source.columns):
        note(f"{path} is not of {found}'s usual size, so published figures do not compare")
    table = table[: training + validation + test]
    table = table if features == "M" else table[[TIME, table.columns[-1]]]
    return Dataset(found, features, table, range(training, training + validation))


def _locate(name: str, folder: Path | None) -> Path:
    source = SOURCES[name]
    if folder is not None and not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder")
    for file in source.files if folder else ():
        if folder and (folder / file).is_file():
            return folder / file
    if not name.startswith("ETT"):
        raise InputError(f"{name} needs {' or '.join(source.files)} in --data-dir or YFORMER_DATA")
    return _downloaded(source)


def _downloaded(source: Source) -> Path:
    """Returns the file in torch's cache, to which it is downloaded once."""
    url = ETT_URL + source.files[0]
    path = Path(torch.hub.get_dir(), "yformer", source.files[0])
    if not path.is_file():
        note(f"downloading {url} (CC BY-ND 4.0)")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            torch.hub.download_url_to_file(url, str(path), source.sha256, progress=False)
        except (OSError, RuntimeError) as error:
            advice = "try again, or put the file in a folder for --data-dir"
            raise InputError(f"{url}: the download failed ({error}); {advice}") from None
    return path
