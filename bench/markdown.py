"""Markdown tables that read well in a terminal too."""

from collections.abc import Iterable, Sequence

Cell = float | str | None


def _text(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:.1f}" if cell < 10 else f"{cell:,.0f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Empty rows and columns are left out."""
    body = [list(map(_text, row)) for row in rows if any(x is not None for x in row[1:])]
    columns = [column for column in zip(header, *body, strict=True) if any(column[1:])]
    if not columns:
        return ""
    for i, (name, *cells) in enumerate(columns):
        width = max(3, len(name), *map(len, cells))
        align = str.rjust if i else str.ljust
        columns[i] = tuple(align(x, width) for x in (name, "-" * width, *cells))
    lines = [f"| {' | '.join(line)} |" for line in zip(*columns, strict=True)]
    return "\n".join([title, "", *lines])
