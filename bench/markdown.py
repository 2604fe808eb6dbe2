"""Markdown tables that read well in a terminal too."""

import itertools
from collections.abc import Iterable, Sequence

Cell = float | str | None


def _text(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:.1f}" if cell < 10 else f"{cell:,.0f}"


def line(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def stream(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Prints each row as it comes, which may take minutes."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(line(row), flush=True)
    print()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Returns a Markdown table, without its empty rows and columns."""
    body = [list(map(_text, row)) for row in rows if any(x is not None for x in row[1:])]
    columns = [column for column in zip(header, *body, strict=True) if any(column[1:])]
    if not columns:
        return ""
    for i, (name, *cells) in enumerate(columns):
        width = max(3, len(name), *map(len, cells))
        align = str.rjust if i else str.ljust
        columns[i] = tuple(align(x, width) for x in (name, "-" * width, *cells))
    return "\n".join([title, "", *map(line, zip(*columns, strict=True))])
