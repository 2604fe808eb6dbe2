"""Turns columns of text into numbers, by one convention for the whole file."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, note, option, quoted

_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "nil", "missing"}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "x", "\\n", "nd"}
_MISSING |= {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!"}
_MISSING |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "\u221e")}
_FLAGS = dict.fromkeys(("yes", "y", "true", "t", "on", "ja", "wahr", "oui", "vrai", "sí"), 1.0)
_FLAGS |= dict.fromkeys(("no", "n", "false", "f", "off", "nein", "falsch", "non", "faux"), 0.0)

_UNIT = "[$€£¥₹%]"
_SPACE = " \xa0\u202f\u2009"
_GROUPING = _SPACE + "'\u2019"


def _pattern(point: str, other: str) -> str:
    """Thousands come in threes, or in the Indian way."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    grouped = grouped if point == "." else grouped.split("|")[0]
    digits = rf"(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"
    before, after = rf"(?:{_UNIT}[{_SPACE}]?)?", rf"(?:[{_SPACE}]?{_UNIT})?"
    sign = "[-+\u2212]"
    return (
        rf"^'?(?:(?:{sign}?{before}|{before}{sign}){digits}{after}"
        rf"|{before}\({before}{digits}{after}\)|{digits}-)$"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = re.compile("|".join(_PATTERNS.values()), re.ASCII)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return _EITHER.match(cell) is not None


def parse(
    columns: Mapping[str, pd.Series], decimal: str | None, delimiter: str
) -> dict[str, np.ndarray]:
    """Those of the text columns that hold numbers or flags. A missing value is NaN.

    1,234 is settled by the file's other cells, then by its delimiter, or else it is an error.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    settled: dict[str, np.ndarray] = {}
    doubtful: dict[str, dict[str, np.ndarray]] = {}
    marks = set()
    for name, column in columns.items():
        readings = _readings(column, decimal or ".,")
        values = list(readings.values())
        if len(values) == 2 and not np.array_equal(values[0], values[1], equal_nan=True):
            doubtful[name] = readings
        elif values:
            settled[name] = values[0]
            marks |= set(readings) if len(values) == 1 else set()
    marks &= {".", ","}
    for name, readings in doubtful.items():
        mark = min(marks) if len(marks) == 1 else _guess(columns[name], readings, delimiter)
        settled[name] = readings[mark]
    return settled


def _guess(column: pd.Series, readings: dict[str, np.ndarray], delimiter: str) -> str:
    present = ~np.isnan(readings["."])
    differs = present & (readings["."] != readings[","])
    at = int(differs.argmax())
    cell = column.iloc[at]
    if "," not in cell and delimiter != ";":
        return "."
    # Where some cells have no comma, it is as likely to mark thousands.
    always = (differs | (readings["."] == 0))[present].all()
    if "," in cell and (delimiter == "," or (delimiter == ";" and always)):
        mark = "." if delimiter == "," else ","
        note(
            f"column {column.name!r}: took {cell} as {readings[mark][at]:g}; "
            f"{option('decimal')} changes that"
        )
        return mark
    raise InputError(
        f"row {column.index[at]}, column {column.name!r}: {cell} could be {readings['.'][at]:g} or "
        f"{readings[','][at]:g}; name the decimal mark with "
        f"{option('decimal', '.')} or {option('decimal', ',')}"
    )


def _readings(column: pd.Series, marks: str) -> dict[str, np.ndarray]:
    """The column under each decimal mark that fits all of it. Flags come under "flag"."""
    text = pa.chunked_array(pa.array(column, pa.large_string())).combine_chunks()
    missing = pc.is_in(pc.ascii_lower(text), pa.array(_MISSING, pa.large_string()))
    text = pc.if_else(missing, None, text)
    present = text.drop_null()
    readings = {}
    for mark in marks:
        if (
            not _fit(present[:200], mark).false_count
            and (values := _read(column, text, mark)) is not None
        ):
            readings[mark] = values
    if readings:
        return readings

    distinct = pc.unique(present)
    flags = [_FLAGS.get(word.lower()) for word in distinct[:20].to_pylist()]
    if len(distinct) <= 20 and None not in flags:
        values = pa.array(flags, pa.float64()).take(pc.index_in(text, distinct))
        return {"flag": values.to_numpy(zero_copy_only=False)}
    mark = max(marks, key=lambda mark: _fit(distinct, mark).true_count)
    some = max(_fit(distinct, mark).true_count for mark in ".,")
    if 2 * some > len(distinct):
        at = pc.index(_fit(text, mark), False).as_py()
        cell = column.iloc[at]
        fault = f"does not have the decimal mark {mark!r}" if is_number(cell) else "is not a number"
        raise InputError(
            f"row {column.index[at]}, column {column.name!r}: {quoted(cell)} {fault}; correct it "
            "or leave it blank"
        )
    return {}


def _fit(text: pa.Array, mark: str) -> pa.Array:
    return pc.match_substring_regex(text, _PATTERNS[mark])


def _read(column: pd.Series, text: pa.Array, mark: str) -> np.ndarray | None:
    if mark == "." or not pc.match_substring(text, ".").true_count:
        try:  # most columns need no cleaning
            return _as_floats(text if mark == "." else pc.replace_substring(text, ",", "."))
        except pa.ArrowInvalid:
            pass
    if _fit(text, mark).false_count:
        return None
    _refuse_mixed_units(column, text)
    negative = pc.match_substring_regex(text, "(^|[^eE])[-\u2212(]").fill_null(False)
    digits = pc.replace_substring_regex(text, rf"^[^\d{mark}]+|-$|[^-\deE{mark}]", "")
    values = _as_floats(pc.replace_substring(digits, ",", "."))
    return np.where(negative.to_numpy(zero_copy_only=False), -values, values)


def _as_floats(text: pa.Array) -> np.ndarray:
    values: np.ndarray = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values


def _refuse_mixed_units(column: pd.Series, text: pa.Array) -> None:
    """12% beside 0.12, or $ beside €."""
    if not pc.match_substring_regex(text, _UNIT).true_count:
        return
    units = pc.replace_substring_regex(text, f"[^{_UNIT[1:]}", "")
    distinct = list(pc.unique(units.drop_null()).to_pylist())
    if len(distinct) > 1 and ("%" in distinct or len(distinct) - ("" in distinct) > 1):
        first, second = (pc.index(units, unit).as_py() for unit in distinct[:2])
        raise InputError(
            f"row {column.index[second]}, column {column.name!r}: {quoted(column.iloc[second])} "
            f"is not in the unit of {quoted(column.iloc[first])}"
        )
