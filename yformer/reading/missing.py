"""What stands for a missing value: words and numbers that the user names, and evident codes."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from ..data.occasions import follows_a_rule
from ..data.table import find, is_text
from ..errors import listed, note, option
from ..settings import Codes

NONE = "none"  # among the named values: no number is to be guessed
_CUSTOMARY = re.compile(
    r"-9|-?9{2,}(\.9+)?|-(888+|777+|6999|999\.25|3276[78])|32767|65535|-?1e\+[23]0"
)
_MOST_AT_ONE_END = 3  # different codes, such as -999, -888 and -777


def without_words(frame: pd.DataFrame, id: tuple[str, ...], named: tuple[str, ...]) -> pd.DataFrame:
    if not (words := [x for x in named if x != NONE]):
        return frame
    text = [name for name in frame.columns if is_text(frame[name]) and name not in id]
    return frame.assign(**{x: frame[x].mask(frame[x].str.lower().isin(words), "") for x in text})


def blank_codes(
    columns: dict[str, Any], times: pd.Index, named: tuple[str, ...], known: Codes
) -> Codes:
    """Puts NaN for the `named` numbers, a forecaster's `known` codes, and those that it finds.
    Returns the last two. A value that comes back by the calendar, as a rent does, is no code."""
    numeric = [name for name, x in columns.items() if isinstance(x, np.ndarray)]

    def blank(name: str, code: float, guessed: bool = True) -> int:
        hit = np.isclose(columns[name], code, rtol=1e-7, atol=0)  # it may have been float32
        # A logger may well write -999 on every Sunday.
        dated, weekly = isinstance(times, pd.DatetimeIndex), not _is_customary(code)
        if guessed and dated and hit.any() and follows_a_rule(pd.DatetimeIndex(times), hit, weekly):
            return 0
        if count := int(hit.sum()):
            columns[name] = np.where(hit, np.nan, columns[name])
        return count

    for word in named:
        with contextlib.suppress(ValueError):
            code = float(word.replace(",", ".").replace("\u2212", "-"))
            for name in numeric:
                blank(name, code, guessed=False)
    if NONE in named:
        return ()
    counts = {(x, code): blank(x, code) for name, code in known if (x := find(name, numeric))}
    evident = {name: _evident(name, columns[name]) for name in numeric}
    shared = {code for codes in evident.values() for code in codes if code < 0}
    for name in numeric:
        values = columns[name]
        apart = [x for x in shared if not ((values < x / 2) & (values != x)).any()]
        counts |= {(name, x): n for x in {*evident[name], *apart} if (n := blank(name, x))}
    if seen := [f"{code:g} in {name!r} ({n:,})" for (name, code), n in counts.items() if n]:
        note(
            f"took {listed(seen, 4)} as a code for missing, far as it is from the other values; "
            f"if it is real, pass {option('missing', NONE)}"
        )
    return tuple(sorted(counts))


def _evident(name: str, values: np.ndarray) -> list[float]:
    """Returns repeated values at either end that lie far from all others.

    Real values crowd at zero and at upper limits, so a code must be negative, or customary such as
    9999.
    """
    ends: tuple[list[float], list[float]] = ([], [])
    for found, extreme in zip(ends, (np.fmin.reduce, np.fmax.reduce), strict=True):
        while len(found) < _MOST_AT_ONE_END and len(values):
            code = float(extreme(values))
            if not (_is_customary(code) or (code < 0 and found is ends[0])):
                break
            if (count := (values == code).sum()) < (2 if _is_customary(code) else 3):
                if count == 1 and _is_customary(code) and abs(code) >= 999:
                    _mention(name, code, values[values != code])
                break
            found.append(code)
            values = values[values != code]
    if not (ends[0] or ends[1]):
        return []
    if not len(values := values[~np.isnan(values)]):
        return [code for code in ends[0] if code <= -999 and _is_customary(code)]
    codes: list[float] = []
    for found in ends:
        for i in reversed(range(len(found))):
            if _is_far(found[i], values):
                codes += found[: i + 1]
                break
            values = np.append(values, found[i])
    return codes


def _is_customary(code: float) -> bool:
    return _CUSTOMARY.fullmatch(f"{code:.7g}") is not None


def _is_far(code: float, others: np.ndarray) -> bool:
    low, high = float(others.min()), float(others.max())
    # A few spikes on the other side must not hide a code.
    if few := min(len(others) // 50, _MOST_AT_ONE_END):
        ends = np.partition(others, [few, -1 - few])
        low, high = (low, float(ends[-1 - few])) if code < low else (float(ends[few]), high)
    gap, spread = max(low - code, code - high), high - low
    if code < 0 and _is_customary(code):
        return gap > spread or (low >= 0 and code <= -99)
    varied = len(pd.unique(others[:: max(len(others) // 5000, 1)])) >= 5  # or these may be states
    return varied and gap > spread * (1.5 if code > 0 else 3 if low >= 0 else 5)


def _mention(name: str, code: float, others: np.ndarray) -> None:
    if len(others := others[~np.isnan(others)]) and _is_far(code, others):
        advice = f"if it stands for missing, pass {option('missing', f'{code:g}')}"
        note(f"kept the one {code:g} in {name!r}; {advice}")
