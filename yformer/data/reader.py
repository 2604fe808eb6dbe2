"""Reads a clean CSV file. Anything else is refused with its row and column, never guessed at."""

import os

import pandas as pd

from ..errors import InputError

TIME = "time"
_TIME_NAMES = ("time", "date", "datetime", "timestamp", "ds")


def read_series(path: str | os.PathLike[str], *, time: str | None = None) -> pd.DataFrame:
    """The file as a table: `time`, then each numeric column under its own name."""
    try:
        # No header, so that a row with too many cells is an error and not an index.
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path}: not a UTF-8 CSV file ({str(error).strip()})") from None
    names = [name.strip() for name in cells.iloc[0]]
    try:
        return tidy(cells.iloc[1:].set_axis(names, axis=1), time)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def tidy(frame: pd.DataFrame, time: str | None = None) -> pd.DataFrame:
    """Any DataFrame in the form that read_series gives. With no time column, rows are numbered."""
    if isinstance(frame.index, pd.DatetimeIndex):
        time = str(frame.index.name or TIME)
        frame = frame.reset_index(names=time)
    frame = frame.reset_index(drop=True).rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError(f"two columns are named {frame.columns[frame.columns.duplicated()][0]!r}")
    if time is None:
        time = next((name for name in frame.columns if name.lower() in _TIME_NAMES), None)
    elif time not in frame:
        raise InputError(f"no column is named {time!r}; there are {', '.join(frame.columns)}")
    columns = {name: _numbers(frame[name]) for name in frame.columns if name != time}
    if TIME in columns:
        raise InputError(f"the times are in {time!r}, so rename the column {TIME!r}")
    if not columns:
        raise InputError("there is no column of numbers; cells must be separated by commas")
    times = pd.Series(range(len(frame))) if time is None else _times(frame[time])
    return pd.DataFrame({TIME: times, **columns})


def _times(column: pd.Series) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_integer_dtype(column):
        return column
    try:
        times = pd.to_datetime(column, format="ISO8601", errors="coerce")
    except ValueError:
        raise InputError(f"column {column.name!r} mixes UTC offsets") from None
    _refuse(column, times.isna(), "a date such as 2024-01-31 or 2024-01-31 23:00")
    return times


def _numbers(column: pd.Series) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        raise InputError(f"column {column.name!r} holds dates; name it as the time column")
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    _refuse(column, ~(numbers.abs() < float("inf")), "a finite number")
    return numbers


def _refuse(column: pd.Series, bad: pd.Series, wanted: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"data row {row + 1}, column {column.name!r}: {column.iloc[row]!r} is not {wanted}"
        )
