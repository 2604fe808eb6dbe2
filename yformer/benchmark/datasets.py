"""The data sets: their files, their splits, and the download of the ETT files."""

import hashlib
import http.client
import os
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..data.table import TIME, find
from ..errors import InputError, listed, note
from ..reading.reader import read_series
from ..runtime.writing import replacing

ETT_URL = "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/"
_ETT_HEADER = b"date,HUFL,HULL,MUFL,MULL,LUFL,LULL,OT"
_LARGEST_DOWNLOAD = 50 << 20


@dataclass(frozen=True)
class Source:
    files: tuple[str, ...]  # the names that it goes by
    rows: int
    columns: int
    split: tuple[int, int, int]  # training, validation and test: in rows for ETT, else as shares
    sha256: str = ""  # of the download. Without one, only its header and rows are checked


_HOURLY, _QUARTERLY, _USUAL = (8640, 2880, 2880), (34560, 11520, 11520), (7, 1, 2)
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
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "yformer"
    path = cache / source.files[0]
    if not path.is_file() or _fault(path.read_bytes(), source):
        data = _download(source)
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(path) as cached:
            cached.write(data)
    return path


def _download(source: Source) -> bytes:
    url = ETT_URL + source.files[0]
    note(f"downloading {url} (CC BY-ND 4.0)")
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            data: bytes = response.read(_LARGEST_DOWNLOAD)
            cut = len(data) < int(response.headers.get("Content-Length", 0))
        fault = "the connection was cut" if cut else _fault(data, source)
    except (OSError, http.client.HTTPException) as error:
        fault = f"the download failed ({error})"
    if fault:
        raise InputError(f"{url}: {fault}; try again, or put the file in a folder for --data-dir")
    return data


def _fault(data: bytes, source: Source) -> str:
    if source.sha256:
        return "" if hashlib.sha256(data).hexdigest() == source.sha256 else "its checksum is wrong"
    lines = data.splitlines()
    whole = len(lines) == source.rows + 1 and all(
        line.count(b",") == source.columns for line in lines
    )
    return "" if whole and lines[0] == _ETT_HEADER else "it is not the table that was expected"
