"""How large things may be. Past a limit the answer is a quick refusal, not a machine that swaps."""

from .errors import InputError

ROWS = 50_000_000  # with the missing ones filled in
COLUMNS = 10_000
CELLS = 100_000_000
BYTES = 1 << 30  # of a file, once unpacked
HISTORY = 10_000
HORIZON = 10_000
SEASON = 10_000  # that is named
WIDTH = 4096
CATEGORIES = 1000  # in one column
FILLED_GAP = 1000  # steps; most series have a lower bound, in Timeline.longest_fill
FILLED_PER_ROW = 10


def check(what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(f"{count:,} {what} are more than the limit of {most:,}")


def check_table(rows: int, columns: int) -> None:
    check("rows", rows, ROWS)
    check("columns", columns, COLUMNS)
    check("cells", rows * columns, CELLS)
