"""What users are told: an error that the command line shows without a traceback, and notes."""

import contextlib
import logging
from collections.abc import Iterable, Iterator

# With no logging set up, Python prints a warning's bare text on standard error.
note = logging.getLogger("yformer").warning


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause."""


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts a file's or a series' name before the message of an InputError, unless it is None."""
    try:
        yield
    except InputError as error:
        if subject is None:
            raise
        raise InputError(f"{subject}: {error}") from None


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")
