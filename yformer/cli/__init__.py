"""The `yformer` command: its options, what each command does, and what it prints and draws."""

import logging
import sys

from ..errors import InputError
from ..runtime.torchrun import leads
from .options import app

__all__ = ["app", "main"]


def main() -> None:
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        """Tells whether a note is new. A fit and its forecast often find the same in a table."""
        new = record.msg not in said
        said.add(record.msg)
        return new

    logging.getLogger("yformer").addFilter(is_new)
    if not leads():  # the first process speaks for all
        logging.getLogger("yformer").disabled = True
    try:
        app(prog_name="yformer")
    except (InputError, OSError, RuntimeError) as error:  # Torch lacks memory by a RuntimeError.
        sys.exit(f"yformer: {error}")
    except MemoryError:
        sys.exit("yformer: out of memory; try fewer rows or columns")
