"""What users are told: an error that the command line shows without a traceback, and notes."""

import contextlib
import contextvars
import logging
import math
import shlex
from collections.abc import Iterable, Iterator
from typing import Any

_FLAGS = ("keep_all",)  # options that take no value on the command line
_KEPT = contextvars.ContextVar[list[str] | None]("notes", default=None)
_ON_COMMAND_LINE = contextvars.ContextVar("on the command line", default=False)


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause."""


def note(text: str) -> None:
    """Tells the user of a guess, or of something that was left out.

    With no logging set up, Python prints a warning's bare text on standard error.
    """
    if (kept := _KEPT.get()) is not None:
        kept.append(text)
    logging.getLogger("yformer").warning(text)


@contextlib.contextmanager
def keeping_notes() -> Iterator[None]:
    token = _KEPT.set([])
    try:
        yield
    finally:
        _KEPT.reset(token)


def kept_notes() -> tuple[str, ...]:
    return tuple(dict.fromkeys(_KEPT.get() or ()))


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts a file's or a series' name before the message of an InputError, unless it is None."""
    try:
        yield
    except InputError as error:
        if subject is None:
            raise
        raise InputError(f"{subject}: {error}") from None


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def option(name: str, value: str | None = None) -> str:
    """Writes an option as this user would write it: `--date-order dmy`, or in Python
    `date_order='dmy'`."""
    if not _ON_COMMAND_LINE.get():
        return f"{name}=" + ("True" if name in _FLAGS else "" if value is None else repr(value))
    flag = "--" + {"targets": "target"}.get(name, name).replace("_", "-")
    return flag if value is None else f"{flag} {shlex.quote(value)}"


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 4) -> str:
    """Writes a number as people write it: 40,652 and 0.0001234, with at least `digits` digits
    where it has them."""
    if not 1e-9 <= abs(value) < 1e18:
        return f"{value + 0.0:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def at_cell(column: Any, place: int) -> str:
    """Names a cell of a pandas column, whose index holds the rows' numbers in the file."""
    return f"row {column.index[place]}, column {column.name!r}: {quoted(column.iloc[place])}"
