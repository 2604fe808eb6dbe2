"""Columns that hold a part of the time: their names, and their numbers."""

import contextlib
import re

import numpy as np
import pandas as pd

from ..data.table import is_text
from ..errors import InputError, quoted
from . import dates, header, numbers

_NAMES = {
    "time": "time date datetime timestamp ds unix unixtime unixtimestamp datum zeit zeitstempel "
    "fecha yyyymmdd yyyymm",
    "count": "t ts epoch step timestep period",  # which measurements are called too
    "year": "year yr yyyy jahr année annee año",
    "half": "half halfyear semester",
    "quarter": "quarter qtr",
    "month": "month mnth mo mon monat mois mes",
    "week": "week wk weeknumber weekofyear isoweek epiweek woche",
    "day": "day dy dayofmonth tag jour día",
    "day of year": "doy dayofyear",
    "hour": "hour hr hh he hourending hourofday time stunde heure hora uhrzeit",
    "period": "settlementperiod tradingperiod period interval",  # of the day
    "minute": "minute min",
    "second": "second sec",
}
_AFTER_YYYY = {"month": "mm", "day": "dd"}  # Elsewhere mm is more likely the rain.
_SUFFIX = re.compile(r"[(\[].*|[ _](s|ms|us|ns|sec|seconds|utc|local)$|[\W_]")


def named(frame: pd.DataFrame, part: str) -> list[str]:
    names = _NAMES[part].split()
    if part in _AFTER_YYYY and "yyyy" in map(str.lower, frame.columns):
        names.append(_AFTER_YYYY[part])
    found = [name for name in frame.columns if _SUFFIX.sub("", name.lower()) in names]
    found.sort(key=lambda name: names.index(_SUFFIX.sub("", name.lower())))
    unnamed = [x for x in frame.columns[:2] if x in ("column 1", "column 2")]
    return found or [x for x in unnamed if _part_held(frame[x]) == part]


def _part_held(column: pd.Series) -> str:
    cells = [str(x).lower() for x in column.iloc[:12]]
    if 2 * sum(x in dates.MONTHS for x in cells) > len(cells):
        return "month"
    if all(re.fullmatch("q[1-4]", x) for x in cells):
        return "quarter"
    if column.name != "column 1" or not holds_times(column):
        return ""
    return "year" if len(cells[0]) == 4 else "time"


def holds_times(column: pd.Series) -> bool:
    cells = column.iloc[:: len(column) // 50 + 1].map(str)
    return 4 * sum(map(header.is_time, cells)) > 3 * len(cells)


def _sample(column: pd.Series) -> list[str]:
    return column.iloc[:: max(1, len(column) // 50)].tolist() if is_text(column) else []


def holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or header.hold_dates(_sample(column))


def holds_clocks(column: pd.Series) -> bool:
    dotted = str(column.name).lower() in _NAMES["hour"].split()  # elsewhere 18.10.00 is a date
    cells = [x.replace(".", ":") if dotted and x.count(".") == 2 else x for x in _sample(column)]
    return 2 * sum(map(dates.is_clock, cells)) > len(cells)


def refuse(column: pd.Series, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        at = int(bad.argmax())
        fault = f"{quoted(column.iloc[at])} is not {wanted}" if wanted else "the time is blank"
        raise InputError(f"row {column.index[at]}, column {column.name!r}: {fault}")


def as_numbers(column: pd.Series, wanted: str = "a date or a number") -> np.ndarray:
    if column.dtype.kind == "m":
        values = column.dt.total_seconds().to_numpy()
    elif is_text(column):
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        with contextlib.suppress(InputError):  # whose advice is for values
            values = numbers.parse({"": column}, None, "").get("", values)
    else:
        values = column.to_numpy(float, na_value=np.nan)
    refuse(column, ~np.isfinite(values), wanted)
    return values


def integers(column: pd.Series, part: str, least: int, most: int) -> np.ndarray:
    if part in ("half", "quarter", "hour") and is_text(column):
        column = column.str.lstrip("QqHhSsEe ")
    if part == "month" and is_text(column):
        column = column.map(lambda x: str(dates.MONTHS.get(x.lower(), x))).astype(column.dtype)
    values = as_numbers(column, f"a {part}")
    refuse(column, (values % 1 != 0) | (values < least) | (values > most), f"a valid {part}")
    return values.astype(np.int64)
