"""A tidy table: `time` first, then floats or text, by series and oldest row first."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..errors import InputError, listed, quoted

TIME = "time"
CLOCK = "yformer: clock"  # in `attrs`: the time zone that times in UTC were written in
_RESULT_COLUMNS = ("origin", "step", "target", "actual", "forecast", "lower", "upper")
TEXT = pd.StringDtype("pyarrow")


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, () if names is None else names))


def _loosely(name: str) -> str:
    return " ".join(name.lstrip("#").replace("_", " ").casefold().split())


def find(name: str, columns: Iterable[str]) -> str | None:
    """Returns the column of that name, or else the only one that differs in spaces and
    letter case."""
    columns = list(columns)
    if name in columns:
        return name
    similar = [column for column in columns if _loosely(column) == _loosely(name)]
    return similar[0] if len(similar) == 1 else None


def require(name: str, columns: Iterable[str]) -> str:
    if (found := find(name, columns)) is None:
        raise InputError(f"no column is named {name!r}; there are {listed(columns, 20)}")
    return found


def series_numbers(table: pd.DataFrame, id: tuple[str, ...]) -> np.ndarray:
    """Returns each row's series, numbered in the order that they first appear."""
    numbers = np.zeros(len(table), np.int64)
    for name in id:
        codes, values = pd.factorize(table[name], use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(values) + codes)[0] if numbers.any() else codes
    return numbers


def series_names(labels: pd.DataFrame) -> list[str]:
    """Names the series of rows that hold the id columns alone."""
    if labels.shape[1] == 1:
        return labels.iloc[:, 0].tolist()
    return [" / ".join(x.replace("/", "//") for x in row) for row in labels.to_numpy()]


def id_columns(table: pd.DataFrame, id: tuple[str, ...], rows: np.ndarray) -> dict[str, pd.Index]:
    """Returns the first columns of a forecast or a backtest. One id is called series."""
    names = ["series"] if len(id) == 1 else [x + ("_" if x in _RESULT_COLUMNS else "") for x in id]
    labels = table[list(id)].iloc[(unique := np.unique(rows, return_inverse=True))[0]]
    return {
        new: pd.Index(labels[x].tolist()).take(unique[1]) for new, x in zip(names, id, strict=True)
    }


def numeric(column: pd.Series) -> np.ndarray:
    if is_text(column):
        words = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
        example = f", such as {quoted(words.iloc[0])}" if len(words) else ""
        raise InputError(f"column {column.name!r} must hold numbers, but holds text{example}")
    return column.to_numpy(np.float64)


def with_own_names(result: pd.DataFrame, id: tuple[str, ...], time: str) -> pd.DataFrame:
    """Returns a forecast with the table's names for its id and time.

    One that is taken gets a "_".
    """
    names = dict(zip(result.columns, [*id, time], strict=False))
    taken = set(result.columns) - set(names)
    return result.rename(
        columns={old: new + ("_" if new in taken else "") for old, new in names.items()}
    )


def with_own_ids(result: pd.DataFrame, id: tuple[str, ...], frame: pd.DataFrame) -> pd.DataFrame:
    """Gives the ids, which are read as text, the frame's own values and types back."""
    for new, name in zip(result.columns, id, strict=False):
        column = next((frame[x] for x in frame.columns if str(x).strip() == name), None)
        if column is None and name in frame.index.names:
            column = frame.index.get_level_values(name).to_series()
        if column is not None:
            values = column.drop_duplicates()
            texts = pd.Index(id_text(values).str.strip())
            places = texts[first := ~texts.duplicated()].get_indexer(pd.Index(result[new]))
            if (places >= 0).all():
                result = result.assign(**{new: values[first].array[places]})
    return result


def id_text(column: pd.Series) -> pd.Series:
    whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
    return (column.astype("Int64") if whole else column).astype(TEXT).fillna("")
