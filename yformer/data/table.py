"""A tidy table: `time` first, then floats or text, by series and oldest row first."""

from collections.abc import Iterable

import pandas as pd

from ..errors import InputError, listed

TIME = "time"


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, () if names is None else names))


def _loosely(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def find(name: str, columns: Iterable[str]) -> str | None:
    """The column of that name, or else the only one that differs in spaces and letter case."""
    columns = list(columns)
    if name in columns:
        return name
    similar = [column for column in columns if _loosely(column) == _loosely(name)]
    return similar[0] if len(similar) == 1 else None


def require(name: str, columns: Iterable[str]) -> str:
    if (found := find(name, columns)) is None:
        raise InputError(f"no column is named {name!r}; there are {listed(columns, 20)}")
    return found


def spelt_as(table: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """With that column under just that name."""
    return table.rename(columns={require(name, table.columns): name}) if name else table
