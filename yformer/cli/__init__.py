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
        """A fit and its forecast often find the same in a table."""
        new = record.msg not in said
        said.add(record.msg)
        return new

    logging.getLogger("yformer").addFilter(is_new)
    if not leads():  # the first process speaks for all
        logging.getLogger("yformer").disabled = True
    if hasattr(sys.stdout, "reconfigure"):  # or a redirected table would be in a Windows code page
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        app(prog_name="yformer")
    except (InputError, OSError) as error:
        sys.exit(f"yformer: {error}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate" not in str(error):
            raise
        trains = "inspect" not in sys.argv[1:2] and "--from" not in sys.argv
        advice = ", or a smaller --history or --width" * trains
        sys.exit(f"yformer: out of memory; try fewer rows or columns{advice}")
