"""Takes out what is no part of the table, and brings all text to one dtype."""

import itertools
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..data.table import TEXT, is_text
from ..errors import InputError, counted, listed, note, quoted
from . import dates, header, numbers
from .time_parts import holds_dates, holds_times, named

# All kinds of space, two characters of no width, and the one that ends a file from DOS.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff\x1a"
_LONGEST_FOOTER = 20  # rows; more are taken for faulty data
_SAMPLE = 50  # cells, which show what a column holds
_YEAR = r"(?:1[5-9]|2[01])\d\d"
_TOTAL = r"(?:(?:total|annual|year|jahr|sum)[a-z ]*|m?13)"
_PERIODS = (  # a year, a half, a quarter and a month
    rf"(?:{_TOTAL}\W*)?{_YEAR}(?:\W*{_TOTAL})?",
    rf"{_YEAR}\W*[hs][12]|[hs][12]\W*{_YEAR}",
    rf"{_YEAR}\W*q[1-4]|q[1-4]\W*{_YEAR}",
    rf"{_YEAR}\W*(?:m?(?:0[1-9]|1[0-2])|[a-z]{{3,}})|(?:\d\d?|[a-z]{{3,}})\W+{_YEAR}",
)


def is_blank(column: pd.Series) -> np.ndarray:
    blank = column.fillna("") == "" if is_text(column) else column.isna()
    return blank.to_numpy(bool)


def is_a_total(cell: str) -> bool:
    """Tells whether it names a year's total, such as `2024 Total`."""
    return re.fullmatch(_PERIODS[0], cell, re.IGNORECASE) is not None


def _neat_text(column: pd.Series) -> pd.Series:
    """Takes the padding off each cell. A blank is an empty string."""
    text = pa.chunked_array(pa.array(column.astype(TEXT).fillna("")))
    chunks = [x if _is_plain(x) else pc.utf8_trim(x, _PADDING) for x in text.chunks]
    text = pa.chunked_array(chunks, text.type)
    column = pd.Series(pd.arrays.ArrowStringArray(text), column.index)
    return column if pc.all(pc.string_is_ascii(text)).as_py() else _in_narrow_digits(column)


def _is_plain(text: pa.Array) -> bool:
    """Tells whether all is ASCII without spaces, as numbers are. That saves a trimmed copy."""
    signed_bytes = np.frombuffer(text.buffers()[2] or b"", np.int8)
    return bool(signed_bytes.min(initial=ord("!")) > ord(" "))


def _in_narrow_digits(column: pd.Series) -> pd.Series:
    """Rewrites full-width digits in a column of numbers or dates. Other text stays as it is."""
    if not column.str.contains("[\uff10-\uff19]").any():
        return column
    codes, distinct = pd.factorize(column)
    narrow = distinct.map(lambda x: x.translate(numbers.NARROW))
    changed = narrow[narrow != distinct][:_SAMPLE]
    if 2 * sum(bool(header.kind(x)) or dates.is_clock(x) for x in changed) <= len(changed):
        return column
    return pd.Series(narrow[codes], column.index, column.dtype)


def cleaned(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns the table with neat names, text in one dtype, and no empty rows, nameless empty
    columns or second header."""
    columns: dict[str, pd.Series] = {}
    (empty, header_again), renamed = np.ones((2, len(frame)), bool), []
    for i, (label, column) in enumerate(frame.items()):
        name = " ".join(str(label).replace("\u200b", "").split())
        name = name.translate(numbers.NARROW) if header.kind(name) else name
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype.kind == "c":
            raise InputError(f"column {name!r} holds complex numbers")
        elif column.dtype.kind not in "biufMm":
            column = column.infer_objects()
            if column.dtype.kind not in "biufMm":
                column = _neat_text(column)
        blank = is_blank(column)
        if unnamed := not name or name.startswith("Unnamed: "):
            if blank.all() or (_counts_rows(column[~blank]) and not _dates_rows(frame, i)):
                continue
            name = f"column {i + 1}"
        if name in columns or unnamed:
            others = (f"{name} {n}" if n > 1 else name for n in itertools.count(1))
            name = next(x for x in others if x not in columns and x not in frame.columns)
            renamed.append(repr(name))
        columns[name] = column.rename(name)
        empty &= blank
        again = is_text(column) and (column == str(label).strip()).to_numpy(bool)
        header_again &= again | blank
    if len(columns) == 1 and not empty.all():  # there an empty line is a missing value
        inner = np.flatnonzero(~empty)
        empty[inner[0] : inner[-1]] = False
        header_again &= ~blank
    if renamed:
        note(f"for want of names of their own, there are now the columns {listed(renamed)}")
    keep = ~(empty | header_again)
    if not keep.any():
        raise InputError("there are no rows")
    frame = pd.DataFrame(columns, copy=False)
    return frame if keep.all() else frame[keep]


def _counts_rows(column: pd.Series) -> bool:
    """Tells whether a column numbers the rows, like the index that pandas writes.

    It may have been sorted or filtered.
    """
    values = pd.to_numeric(column.iloc[:1000], errors="coerce").to_numpy(float, na_value=np.nan)
    whole = len(values) > 1 and column.dtype.kind != "M" and not (values % 1).any()
    return whole and np.median(np.abs(np.diff(values))) == 1


def _dates_rows(frame: pd.DataFrame, at: int) -> bool:
    """Tells whether a column that counts up is the time.

    Years and the likes of 202401 count up too. They are the time, unless another column is.
    """
    others = frame.iloc[:200, 1:].rename(columns=str)
    dated = named(others, "time") or any(holds_dates(x) for _, x in others.items())
    return at == 0 and holds_times(frame.iloc[:, 0]) and not dated


def of_one_period(frame: pd.DataFrame, lead: str | None) -> pd.DataFrame:
    """Leaves out the rows of another period, such as a year's total among months."""
    if lead is None or not (is_text(frame[lead]) or frame[lead].dtype.kind in "iu"):
        return frame
    cells, period = frame[lead].astype(TEXT), np.zeros(len(frame), int)
    if (short := (cells.str.len() < 16).to_numpy(bool)).any():
        codes, distinct = pd.factorize(cells[short])
        matches = [distinct.str.fullmatch(pattern, case=False) for pattern in _PERIODS]
        period[short] = np.select(matches, [1, 2, 3, 4])[codes]
    usual = (counts := np.bincount(period, minlength=5)).argmax()
    other = (period != usual) & (period > 0) & holds_times(cells[period == usual])
    if usual == 0 and 8 * counts[4] > counts[0]:  # a spreadsheet made dates of only some months
        other &= period != 4
    by_year = lead in named(frame, "year")
    for name in named(frame, "month") + named(frame, "quarter") if by_year else ():
        other |= frame[name].astype(TEXT).str.fullmatch(_TOTAL, False, na=False).to_numpy(bool)
    if not 0 < (count := int(other.sum())) < len(frame):
        return frame
    note(f"left out {counted(count, 'row')} of another period, from {cells.iloc[other.argmax()]!r}")
    return frame[~other]


def without_footer(frame: pd.DataFrame, lead: str | None) -> pd.DataFrame:
    """Drops the totals and sources below a table, which have words or nothing where the time would
    be."""
    column = frame.iloc[:, 0] if lead is None else frame[lead]
    if not is_text(column) or not header.kind(column.iloc[len(column) // 2]):
        return frame
    end = len(frame)
    while end > max(len(frame) - _LONGEST_FOOTER, 1):
        cell, alone = column.iloc[end - 1], header.count(list(map(str, frame.iloc[end - 1]))) == 1
        words = sum(map(str.isalpha, cell)) > sum(map(str.isdigit, cell))
        is_value = header.kind(cell) or (lead is None and numbers.is_missing(cell))
        if is_value or not (words or not cell or (alone and frame.shape[1] > 1)):
            break
        end -= 1
    if end < len(frame):
        text = quoted(next((x for x in map(str, frame.iloc[end]) if x), ""))
        note(f"skipped {counted(len(frame) - end, 'row')} below the table, beginning {text}")
    return frame.iloc[:end]
