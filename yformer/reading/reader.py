"""Makes a tidy table of a file or a DataFrame: `time` first, oldest row first, numbers as floats.

Whatever is left out or guessed gets a note, and what cannot be settled is an error.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .. import limits
from ..data.table import TIME, as_names, find, is_text, require
from ..errors import InputError, about, counted, listed, note, option, quoted
from . import files, header, numbers, time_column

REPEATS = ("mean", "sum", "first", "last")
_TEXT = pd.StringDtype("pyarrow")
_LONGEST_FOOTER = 10


@dataclass(frozen=True)
class Reading:
    """The choices that a file may leave open."""

    time: Sequence[str] = ()
    id: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    repeats: str | None = None
    encoding: str | None = None
    optional: bool = False  # whether the table may lack the columns `time` and `id`

    def read(self, path: str | os.PathLike[str]) -> pd.DataFrame:
        with about(path):
            sheet = files.read_sheet(Path(path).expanduser(), self.encoding)
            return _tidy(sheet.cells, self, sheet.delimiter)

    def tidy(self, frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """Changes nothing in a table that is tidy already."""
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("value" if frame.name is None else frame.name)
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"a pandas DataFrame is needed, not a {type(frame).__name__}; read_series makes "
                "one of a file"
            )
        limits.check_table(*frame.shape)
        return _tidy(files.numbered(frame), self, "")


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    id: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Reads a CSV, TSV, gzip, Parquet or xlsx file.

    The table has `time`, then each usable column under its own name, oldest row first. Numbers and
    flags are floats, with NaN for what is missing. The options are for files that leave a doubt.

    Args:
        time: the time column, or the columns of its parts.
        id: the column that tells several series apart.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        repeats: how rows of the same time become one: "mean", "sum", "first" or "last".
        encoding: of a text file.
    """
    return Reading(as_names(time), id, date_order, decimal, repeats, encoding).read(path)


def _tidy(frame: pd.DataFrame, reading: Reading, delimiter: str) -> pd.DataFrame:
    if reading.repeats not in (None, *REPEATS):
        raise InputError(f"repeats must be one of {listed(REPEATS)}, not {reading.repeats!r}")
    frame = _cleaned(frame)
    id = reading.id and (find if reading.optional else require)(reading.id, frame.columns)
    if all(find(name, frame.columns) for name in reading.time):
        chosen = [require(name, frame.columns) for name in reading.time]
    elif TIME in frame.columns[:1] and not is_text(frame[TIME]):  # tidied before, and so renamed
        chosen = [TIME]
    else:
        chosen = [] if reading.optional else [require(name, frame.columns) for name in reading.time]
    if id in chosen:
        raise InputError(f"{id!r} cannot be both the time and the id")
    lead = time_column.leading(frame.drop(columns=[id] if id else []), chosen)
    frame = _without_footer(frame, lead)
    series = _series(frame[id]) if id else np.zeros(len(frame), int)
    if lead is None and header.hold_dates(frame.columns):
        raise InputError("the dates run across the header; turn the table so that each has a row")
    if lead is None:
        times = time_column.Times(pd.Index(frame.groupby(series).cumcount().to_numpy()), [])
        note(f"no time column was found, so rows are numbered from 0; {option('time')} names one")
    else:
        others = frame.drop(columns=[id] if id else [])
        times = time_column.read(others, lead, chosen, reading.date_order, series)
        _refuse_stray_time(times.values, frame[lead])

    frame = frame.drop(columns=times.columns)
    if TIME in frame.columns:
        note(f"the times are in {lead!r}, so the column {TIME!r} is called 'time_'")
        frame = frame.rename(columns={TIME: "time_"})
    columns = _values(frame, id, reading.decimal, delimiter)
    table = pd.DataFrame({TIME: times.values.array, **columns}, frame.index, copy=False)
    return _ordered(table, series, id, reading.repeats).reset_index(drop=True)


def _blank(column: pd.Series) -> np.ndarray:
    blank = column.fillna("") == "" if is_text(column) else column.isna()
    return blank.to_numpy(bool)


def _cleaned(frame: pd.DataFrame) -> pd.DataFrame:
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
                column = column.astype(_TEXT).str.strip().fillna("")
        blank = _blank(column)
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


def _without_footer(frame: pd.DataFrame, lead: str | None) -> pd.DataFrame:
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


def _series(column: pd.Series) -> np.ndarray:
    if (blank := _blank(column)).any():
        raise InputError(
            f"row {column.index[int(blank.argmax())]}, column {column.name!r}: the id is blank"
        )
    return pd.factorize(column)[0]


def _refuse_stray_time(times: pd.Index, column: pd.Series) -> None:
    """A mistyped year would otherwise pass for the start of a new recording."""
    if (
        not isinstance(times, pd.DatetimeIndex)
        or len(distinct := times.unique().sort_values()) < 10
    ):
        return
    span = max(distinct[-3] - distinct[2], pd.Timedelta(days=300))
    for far, near in [(0, 1), (1, 2), (-1, -2), (-2, -3)]:
        if abs(distinct[far] - distinct[near]) > span:
            at = int((times == distinct[far]).argmax())
            raise InputError(
                f"row {column.index[at]}, column {column.name!r}: {quoted(column.iloc[at])} is far "
                f"from the other times, {distinct[2]} to {distinct[-3]}; is its year mistyped?"
            )


def _values(
    frame: pd.DataFrame, id: str | None, decimal: str | None, delimiter: str
) -> dict[str, object]:
    text = {name: frame[name] for name in frame.columns if is_text(frame[name]) and name != id}
    parsed = numbers.parse(text, decimal, delimiter)
    columns: dict[str, object] = {}
    for name in frame.columns:
        column = frame[name]
        if name == id:
            whole = column.dtype.kind == "f" and (column % 1 == 0).all()
            columns[name] = (column.astype(np.int64) if whole else column).astype(_TEXT).array
        elif column.dtype.kind in "Mm" or (name in text and name not in parsed):
            column = column.astype(_TEXT)
            columns[name] = column.mask(_blank(column)).array
        else:
            values = parsed[name] if name in text else column.to_numpy(float, na_value=np.nan)
            infinite = np.isinf(values)
            columns[name] = np.where(infinite, np.nan, values) if infinite.any() else values
    if not columns:
        raise InputError("there is no column besides the time")
    return columns


def _ordered(
    table: pd.DataFrame, series: np.ndarray, id: str | None, repeats: str | None
) -> pd.DataFrame:
    """By series, in the order that they first appear, and then by time. One row for each time."""
    times = pd.Index(table[TIME])
    ticks = times.to_numpy("M8[us]") if isinstance(times, pd.DatetimeIndex) else times.to_numpy()
    if ((series[1:] > series[:-1]) | (series[1:] == series[:-1]) & (ticks[1:] > ticks[:-1])).all():
        return table
    order = np.lexsort((ticks, series))
    table, series, ticks = table.iloc[order], series[order], ticks[order]
    again = np.append(False, (series[1:] == series[:-1]) & (ticks[1:] == ticks[:-1]))
    if not again.any():
        return table
    keys = [id, TIME] if id else [TIME]
    if repeats:
        note(
            f"merged {counted(int(again.sum()), 'row')} into others of the same time, by {repeats}"
        )
        groups = table.groupby(keys, sort=False)
        merged = groups.last() if repeats == "last" else groups.first()
        if repeats in ("mean", "sum"):
            total = groups.sum(numeric_only=True, min_count=1)
            merged[total.columns] = total if repeats == "sum" else groups.mean(numeric_only=True)
        return merged.reset_index()[table.columns]
    distinct = table.drop_duplicates()
    if not (clash := distinct.duplicated(keys).to_numpy()).any():
        note(f"dropped {counted(len(table) - len(distinct), 'row')} that repeated others exactly")
        return distinct
    at = int(clash.argmax())
    labels = [x for x in table.columns[1:] if 2 * distinct[x].nunique() <= len(distinct)]
    fitting = (x for x in labels[:20] if not id and not distinct.duplicated([x, TIME]).any())
    advice = (
        ""
        if id
        else f"pass {option('id', next(fitting, 'COLUMN'))} if these are several series, or "
    )
    raise InputError(
        f"rows {distinct.index[at - 1]} and {distinct.index[at]} repeat the timestamp "
        f"{distinct[TIME].iloc[at]}; {advice}merge such rows with {option('repeats', 'mean')}, "
        "or with sum, first or last"
    )
