"""Turns columns of text into numbers, by one convention for the whole file."""

import contextlib
import re
from collections.abc import Container, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, at_cell, listed, note, option, quoted

_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "nil", "missing"}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "x", "\\n", "nd"}
_MISSING |= {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!"}
_MISSING |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "\u221e")}
_FLAGS = dict.fromkeys(("yes", "y", "true", "t", "on", "ja", "wahr", "oui", "vrai", "sí"), 1.0)
_FLAGS |= dict.fromkeys(("no", "n", "false", "f", "off", "nein", "falsch", "non", "faux"), 0.0)

# These count only among numbers, since they are fair categories.
_NO_VALUE = re.compile(
    r"[^\w<>]+|n[/.]? ?[ademr]\.?|(un|not )(available|known|defined|reported|measured)|no ?data"
    r"|offline|err(or)?|invalid|suppressed|tbd|<? ?(bdl|l?o[dq]|m?dl)"
)
_BOUNDED = re.compile(r"[<>\u2264\u2265]=? ?(.+)")
_TRACE = ("t", "tr", "trace")

_SUFFIXED = r"^(.*[\d:])( ?[^\d\s.,:+-][^\d]{0,11})$"
_SIZES = {"K": 1e3, "k": 1e3, "M": 1e6, "m": 1e6, "mn": 1e6, "B": 1e9, "bn": 1e9, "T": 1e12}
_MARK = re.compile(r" [bcdefinprsuz]{1,3}| ?([*\u2020\u2021]+|[EPRepr]|[(\[]\w{1,3}[)\]])")

# From the full-width forms of East Asian text to ASCII's.
NARROW = {ord(x) + 0xFEE0: x for x in "0123456789.,:/+-%"}
_REFERENCE = r"^\pL[\pL\W_]*\d"  # such as CN-15, among numbers that are references too

_UNIT = "[$€£¥₹%]"
_SPACE = " \xa0\u202f\u2009"
_GROUPING = _SPACE + "'\u2019"


def _pattern(point: str, other: str) -> str:
    """Returns the pattern of a number with this decimal mark.

    Thousands come in threes, or in the Indian way.
    """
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
    columns: Mapping[str, pd.Series],
    decimal: str | None,
    delimiter: str,
    asked: Container[str] = (),
) -> dict[str, np.ndarray]:
    """Parses the text columns that hold numbers or flags. A missing value is NaN.

    1,234 is settled by the file's other cells, then by its delimiter, or else it is an error.
    If some columns are `asked` for, a fault in any other leaves that one as text.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    settled: dict[str, np.ndarray] = {}
    doubtful: dict[str, dict[str, np.ndarray]] = {}
    marks = set()
    for name, column in columns.items():
        if _is_marks(column):
            continue
        readings = {}
        with _unless_spare(name, asked):
            readings = _readings(column, decimal or ".,")
        values = list(readings.values())
        if len(values) == 2 and not np.array_equal(values[0], values[1], equal_nan=True):
            doubtful[name] = readings
        elif values:
            settled[name] = values[0]
            marks |= set(readings) if len(values) == 1 else set()
    marks &= {".", ","}
    for name, readings in doubtful.items():
        with _unless_spare(name, asked):
            mark = min(marks) if len(marks) == 1 else _guess(columns[name], readings, delimiter)
            settled[name] = readings[mark]
    return settled


@contextlib.contextmanager
def _unless_spare(name: str, asked: Container[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not asked or name in asked:
            raise
        note(f"{str(error).rpartition(';')[0] or error}; kept as text, since it was not asked for")


def _is_marks(column: pd.Series) -> bool:
    """Tells whether a column only marks some rows, as a Yes on each holiday does.

    It stays text, in which a blank is no missing value.
    """
    if column.iloc[:50].nunique() > 2:
        return False
    words = [x.lower() for x in column.unique() if x]
    marked = len(words) == 1 and (_FLAGS.get(words[0]) == 1 or words[0] == "x")
    return marked and 2 * int((column == "").sum()) > len(column)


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
        advice = f"{option('decimal')} changes that"
        note(f"column {column.name!r}: took {cell} as {readings[mark][at]:g}; {advice}")
        return mark
    raise InputError(
        f"row {column.index[at]}, column {column.name!r}: {cell} could be {readings['.'][at]:g} or "
        f"{readings[','][at]:g}; name the decimal mark with "
        f"{option('decimal', '.')} or {option('decimal', ',')}"
    )


def _readings(column: pd.Series, marks: str) -> dict[str, np.ndarray]:
    """Returns the column under each decimal mark that fits all of it. Flags come under "flag"."""
    text = pa.chunked_array(pa.array(column, pa.large_string())).combine_chunks()
    if "." in marks and (values := _plain_numbers(text)) is not None:
        return {".": values}
    missing = pc.is_in(pc.ascii_lower(text), pa.array(_MISSING, pa.large_string()))
    text = pc.if_else(missing, None, text)
    present = text.drop_null()
    readings = {}
    for mark in marks:
        may_fit = not _fit(present[:200], mark).false_count
        if may_fit and (values := _read(column, text, mark)) is not None:
            readings[mark] = values
    if readings:
        return readings

    distinct = pc.unique(present)
    flags = [_FLAGS.get(word.lower()) for word in distinct[:20].to_pylist()]
    if len(distinct) <= 20 and None not in flags:
        values = pa.array(flags, pa.float64()).take(pc.index_in(text, distinct))
        return {"flag": values.to_numpy(zero_copy_only=False)}
    if readings := _with_words(column, distinct, marks) or _with_suffixes(column, distinct, marks):
        return readings
    mark = max(marks, key=lambda mark: _fit(distinct, mark).true_count)
    some = max(_fit(distinct, mark).true_count for mark in ".,")
    if 2 * some <= len(distinct):
        return {}
    at = pc.index(fits := _fit(text, mark), False).as_py()
    cell, where = column.iloc[at], at_cell(column, at)
    if is_number(cell):
        raise InputError(f"{where} does not have the decimal mark {mark!r}; correct it")
    advice = f"pass {option('missing', cell[:40])} if it stands for missing"
    words = distinct.filter(pc.invert(_fit(distinct, mark)))
    references = len(words) > 1 and not pc.match_substring_regex(words, _REFERENCE).false_count
    if references:
        note(f"{where} is one of several references, so the column is text")
        return {}
    if fits.false_count <= max(len(present) / 4, 1):
        raise InputError(f"{where} is not a number; correct it, or {advice}")
    note(f"{where} is one of many words, so the column is text; {advice}")
    return {}


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    """Reads the commonest column at once: it has no blank or word, and only a point fits it."""
    if _fit(text[:200], ".").false_count or not _fit(text[:200], ",").false_count:
        return None
    with contextlib.suppress(pa.ArrowInvalid):
        return _as_floats(text)
    return None


def _with_suffixes(column: pd.Series, distinct: pa.Array, marks: str) -> dict[str, np.ndarray]:
    """Reads numbers that are followed by one unit, by sizes such as K and M, or by flags."""
    if not pc.match_substring_regex(distinct, _SUFFIXED).true_count:
        return {}
    bare = column.str.replace(_SUFFIXED, r"\1", regex=True)
    suffix = column.str.replace(_SUFFIXED, r"\2", regex=True).where(bare != column, "")
    found, words = set(suffix.unique()) - {""}, {x.strip() for x in suffix.unique()} - {""}
    if bare[suffix != ""].str.contains(r"[^\W\deE]").any():
        return {}
    everywhere = not bare[suffix == ""].str.contains("[1-9]").any()
    one_unit = len(words) == 1 and everywhere and (words != found or words - {"K", "k", "M"})
    sized = not one_unit and words <= _SIZES.keys() and words != {"m"}
    if not (one_unit or sized or (not everywhere and all(map(_MARK.fullmatch, found)))):
        return {}
    if readings := _readings(bare, marks):
        role = "its unit" if one_unit else "sizes" if sized else "flags, and kept the values"
        note(f"column {column.name!r}: took {listed(map(repr, sorted(words)), 4)} as {role}")
    size = suffix.str.strip().map(_SIZES).to_numpy(float, na_value=1) if sized else None
    return {mark: x if size is None else np.round(x * size, 9) for mark, x in readings.items()}


def _with_words(column: pd.Series, distinct: pa.Array, marks: str) -> dict[str, np.ndarray]:
    """Reads numbers among which stand words for a missing value, and bounds such as <1."""
    words = distinct.filter(pc.invert(pc.or_(_fit(distinct, "."), _fit(distinct, ","))))
    if not 0 < len(words) < len(distinct) or len(words) > 1000:
        return {}
    meanings = {word: _meaning(word) for word in words.to_pylist()}
    bounds = [word for word, meaning in meanings.items() if meaning]
    if None in meanings.values() or len(bounds) > len(distinct) - len(words):
        return {}
    readings = _readings(column.replace(meanings), marks)
    below = column.isin([x for x in bounds if x[0] in "<\u2264"]).to_numpy(bool)
    taken_as = {
        "missing": [x for x in meanings if x not in bounds],
        "half the bound": [x for x in bounds if x[0] in "<\u2264"],
        "the bound": [x for x in bounds if x[0] in ">\u2265"],
        "0": [x for x in bounds if x.lower() in _TRACE],
    }
    said = [f"{listed(map(quoted, x), 3)} as {meaning}" for meaning, x in taken_as.items() if x]
    note(f"column {column.name!r}: took {', and '.join(said)}")
    return {mark: np.where(below & (x > 0), x / 2, x) for mark, x in readings.items()}


def _meaning(word: str) -> str | None:
    if (bound := _BOUNDED.fullmatch(word)) and is_number(bound[1]):
        return bound[1]
    return "0" if word.lower() in _TRACE else "" if _NO_VALUE.fullmatch(word.lower()) else None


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
    return np.array(text.cast(pa.float64()))  # a copy, so that Arrow can reuse its memory


def _refuse_mixed_units(column: pd.Series, text: pa.Array) -> None:
    """Refuses 12% beside 0.12, or $ beside €."""
    if not pc.match_substring_regex(text, _UNIT).true_count:
        return
    units = pc.replace_substring_regex(text, f"[^{_UNIT[1:]}", "")
    distinct = list(pc.unique(units.drop_null()).to_pylist())
    if len(distinct) > 1 and ("%" in distinct or len(distinct) - ("" in distinct) > 1):
        first, second = (pc.index(units, unit).as_py() for unit in distinct[:2])
        raise InputError(f"{at_cell(column, second)} is not in the unit of {column.iloc[first]!r}")
