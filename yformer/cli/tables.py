"""Writes tables that a spreadsheet opens safely, with the digits that the data supports."""

import contextlib
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xopen import xopen

from ..data.table import require, series_numbers
from ..errors import InputError
from ..runtime.writing import replacing

_PACKINGS = ("gz", "bz2", "xz", "zst")
_UNWRITTEN = (".xls", ".xlsm", ".ods", ".zip", ".feather", ".pdf", ".png")
_SHEET_ROWS = 2**20  # Excel's limit, the header included
_PLAIN = re.compile(r"[+-]?[0-9]*\.?[0-9]+")
_EXTRA_DECIMALS = 2  # a mean lies between the data's own values
_FEWEST_DIGITS = 4  # of a series' deviation, so that rounding adds no error
_MOST_DIGITS = 6  # Further digits are float32's rounding.


def rounded(result: pd.DataFrame, table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
    """Rounds a forecast to the digits that the data supports.

    Digits count from each series' variation and not from its level, which may be far larger.
    """
    decimals, series = np.zeros(len(result)), series_numbers(table, id)
    labels = table[list(id)].iloc[np.unique(series, return_index=True)[1]]
    own = np.zeros(len(result), int)
    if id:
        own = pd.MultiIndex.from_frame(labels).get_indexer(
            pd.MultiIndex.from_frame(result.iloc[:, : len(id)])
        )
    for target, rows in result.groupby("target").indices.items():
        column = table[require(str(target), table.columns)]
        spread = column.groupby(series).std().to_numpy()[own[rows]]
        with np.errstate(divide="ignore"):
            whole = np.floor(np.log10(np.asarray(spread))) + 1  # digits before the point
        wanted = _decimals(column) + _EXTRA_DECIMALS
        bounded = np.clip(wanted, _FEWEST_DIGITS - whole, _MOST_DIGITS - whole)
        decimals[rows] = np.where(np.isfinite(whole), bounded, wanted).clip(0, 300)
    scale = 10**decimals
    estimates = result.loc[:, "forecast":].columns  # the interval and the quantiles follow it
    return result.assign(**{x: np.rint(result[x] * scale) / scale + 0 for x in estimates})


def _decimals(column: pd.Series) -> int:
    values = column.dropna().to_numpy()[-1000:]
    return next((n for n in range(23) if (values.round(n) == values).all()), 300)


def check_format(path: Path | None) -> None:
    """Refuses a name that asks for a format which we do not write."""
    if path and (suffix := _suffixes(path)[0]) in _UNWRITTEN:
        raise InputError(f"{path}: {suffix} is not written; name it .csv, .xlsx or .parquet")


def write_table(table: pd.DataFrame, path: Path | None, exact: bool = False) -> None:
    """Writes the format that the name asks for, or CSV to standard output if there is no path.

    `exact` keeps every digit, and has ISO 8601's T between date and time, where a spreadsheet wants
    a space.
    """
    if exact and table["time"].dtype.kind == "M":
        table = table.assign(time=table["time"].astype(str).str.replace(" ", "T"))
    digits = None if exact else "%.15g"
    if path is None:
        output = sys.stdout.buffer
        _safe(table).to_csv(output, index=False, float_format=digits, lineterminator="\n")
        return
    suffix, packing = _suffixes(path)
    with replacing(path) as whole, contextlib.ExitStack() as stack:
        file: Any = whole
        if packing:
            file = stack.enter_context(xopen(whole, "wb", format=packing, threads=0))
        if suffix == ".xlsx":
            _write_workbook(table, file, path)
        elif suffix == ".parquet":
            table.to_parquet(file, index=False)
        elif suffix in (".json", ".jsonl"):
            lines = suffix == ".jsonl"
            table.to_json(
                file, orient="records", lines=lines, date_format="iso", double_precision=15
            )
        else:
            delimiter = "\t" if suffix == ".tsv" else ","
            _safe(table).to_csv(file, sep=delimiter, index=False, float_format=digits)


def _suffixes(path: Path) -> tuple[str, Any]:
    """Returns the format's suffix, and the name of the compression or None."""
    if (last := path.suffix.lower()[1:]) in _PACKINGS:
        return Path(path.stem).suffix.lower(), last
    return path.suffix.lower(), None


def _write_workbook(table: pd.DataFrame, file: Any, path: Path) -> None:
    """Writes an xlsx file in which text stays text.

    A workbook has no time zones, so a time that has one is written as text.
    """
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) >= _SHEET_ROWS:
        raise InputError(
            f"{path}: {len(table):,} rows do not fit a sheet; name it .csv or .parquet"
        )
    zoned = table.select_dtypes("datetimetz").columns
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        try:
            table.astype(dict.fromkeys(zoned, str)).to_excel(book, index=False)
        except IllegalCharacterError:
            raise InputError(
                f"{path}: a workbook cannot hold a name's control characters; name it .csv"
            ) from None
        (sheet,) = book.sheets.values()
        for cell in (x for row in sheet.iter_rows() for x in row if isinstance(x.value, str)):
            cell.data_type = "s"  # or =1+1 would be a formula, and #N/A an error


def _safe(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(_for_csv).set_axis(_inert(table.columns.to_series()).tolist(), axis=1)


def _for_csv(column: pd.Series) -> pd.Series:
    return _inert(column) if column.dtype.kind == "O" else column


def _inert(text: pd.Series) -> pd.Series:
    """Puts a quote before text that starts like a formula, which a spreadsheet would run."""
    codes, distinct = pd.factorize(text)
    risky = [
        x.startswith(("=", "+", "-", "@", "\t", "\r")) and not _PLAIN.fullmatch(x) for x in distinct
    ]
    # Text that has the mark already gets another, so that two ids never become one.
    marked = {"'" + x for x, marks in zip(distinct, risky, strict=True) if marks}
    while clashing := [i for i, x in enumerate(distinct) if x in marked and not risky[i]]:
        for i in clashing:
            risky[i] = True
            marked.add("'" + distinct[i])
    safe = [("'" if marks else "") + x for x, marks in zip(distinct, risky, strict=True)]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(safe)), text.index)
