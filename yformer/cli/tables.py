"""Tables as CSV that a spreadsheet opens safely, with the digits that the data supports."""

import re
import sys
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ..data.table import require, series_numbers
from ..runtime.writing import replacing

_PLAIN = re.compile(r"[+-]?[0-9]*\.?[0-9]+")
_EXTRA_DECIMALS = 2  # a mean lies between the data's own values
_FEWEST_DIGITS, _MOST_DIGITS = 4, 6  # of a series' deviation. Beyond 6 is float32's rounding


def rounded(result: pd.DataFrame, table: pd.DataFrame, id: tuple[str, ...]) -> pd.DataFrame:
    """Digits count from each series' variation and not from its level, which may be far larger."""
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


def write_table(table: pd.DataFrame, path: Path | None, exact: bool = False) -> None:
    """As CSV, to standard output if there is no path. `exact` keeps every digit, and has ISO 8601's
    T between date and time, where a spreadsheet wants a space."""
    if exact and table["time"].dtype.kind == "M":
        table = table.assign(time=table["time"].astype(str).str.replace(" ", "T"))
    table = table.apply(_for_csv).set_axis(_inert(table.columns.to_series()).tolist(), axis=1)
    digits = None if exact else "%.15g"
    if path is None:
        table.to_csv(sys.stdout, index=False, float_format=digits, lineterminator="\n")
        return
    with replacing(path) as file:
        packing: Literal["gzip"] | None = "gzip" if path.suffix == ".gz" else None
        table.to_csv(file, index=False, float_format=digits, compression=packing)


def _for_csv(column: pd.Series) -> pd.Series:
    return _inert(column) if column.dtype.kind == "O" else column


def _inert(text: pd.Series) -> pd.Series:
    """A spreadsheet would run text that starts like a formula."""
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
    safe = ["'" * marks + x for x, marks in zip(distinct, risky, strict=True)]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(safe)), text.index)
