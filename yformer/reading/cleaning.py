"""Takes out what is no part of the table, and brings all text to one dtype."""

import numpy as np
import pandas as pd

from ..data.table import TEXT, is_text
from ..errors import InputError, counted, note, quoted
from . import header, numbers

_LONGEST_FOOTER = 10


def is_blank(column: pd.Series) -> np.ndarray:
    blank = column.fillna("") == "" if is_text(column) else column.isna()
    return blank.to_numpy(bool)


def cleaned(frame: pd.DataFrame) -> pd.DataFrame:
    """Neat names, text in one dtype, and no empty rows, nameless empty columns or second header."""
    columns: dict[str, pd.Series] = {}
    empty, header_again = np.ones((2, len(frame)), bool)
    for i, (label, column) in enumerate(frame.items()):
        name = " ".join(str(label).replace("\u200b", "").split())
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype.kind == "c":
            raise InputError(f"column {name!r} holds complex numbers")
        elif column.dtype.kind not in "biufMm":
            column = column.infer_objects()
            if column.dtype.kind not in "biufMm":
                column = column.astype(TEXT).str.strip().fillna("")
        blank = is_blank(column)
        if not name or name.startswith("Unnamed: "):
            if blank.all() or _counts_rows(column[~blank]):
                continue
            name = f"column {i + 1}"
        if name in columns:
            raise InputError(f"two columns are named {name!r}; rename one")
        columns[name] = column.rename(name)
        empty &= blank
        header_again &= (
            (column == str(label).strip()).to_numpy(bool) | blank if is_text(column) else blank
        )
    if len(columns) == 1 and not empty.all():  # there an empty line is a missing value
        inner = np.flatnonzero(~empty)
        empty[inner[0] : inner[-1]] = False
        header_again &= ~blank
    keep = ~(empty | header_again)
    if not keep.any():
        raise InputError("there are no rows")
    frame = pd.DataFrame(columns, copy=False)
    return frame if keep.all() else frame[keep]


def _counts_rows(column: pd.Series) -> bool:
    """Such as the index that pandas writes, which may have been sorted or filtered."""
    values = pd.to_numeric(column.iloc[:1000], errors="coerce").to_numpy(float, na_value=np.nan)
    return len(values) > 1 and column.dtype.kind != "M" and np.median(np.abs(np.diff(values))) == 1


def without_footer(frame: pd.DataFrame, lead: str | None) -> pd.DataFrame:
    """Totals and sources stand below a table, with words or nothing where the time would be."""
    column = frame.iloc[:, 0] if lead is None else frame[lead]
    if not is_text(column) or not header.kind(column.iloc[len(column) // 2]):
        return frame
    end = len(frame)
    while end > max(len(frame) - _LONGEST_FOOTER, 1):
        cell = column.iloc[end - 1]
        words = sum(map(str.isalpha, cell)) > sum(map(str.isdigit, cell))
        if (
            header.kind(cell)
            or not (words or not cell)
            or (lead is None and numbers.is_missing(cell))
        ):
            break
        end -= 1
    if end < len(frame):
        text = quoted(next((x for x in map(str, frame.iloc[end]) if x), ""))
        note(f"skipped {counted(len(frame) - end, 'row')} below the table, beginning {text}")
    return frame.iloc[:end]
