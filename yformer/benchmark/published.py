"""What the papers report, and the hyperparameters that the Yformer paper reports them with."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from ..settings import Settings, Tuning

Cell = tuple[str, str, int]  # data set, features and horizon


def _rows(name: str) -> list[tuple[Cell, dict[str, Any]]]:
    table = pd.read_csv(Path(__file__).with_name(name), comment="#", index_col=[0, 1, 2])
    return list(zip(table.index, table.to_dict("records"), strict=True))  # type: ignore[arg-type]


PRESETS = dict(_rows("presets.csv"))
_FIGURES = _rows("published.csv")


def figures(cell: Cell) -> dict[str, dict[str, float]]:
    return {x["model"]: {"mse": x["mse"], "mae": x["mae"]} for at, x in _FIGURES if at == cell}


def cells(model: str) -> list[Cell]:
    """Returns the cells that the model has a figure for."""
    return [cell for cell, x in _FIGURES if x["model"] == model]


def with_preset(settings: Settings, cell: Cell) -> Settings:
    """Fills in what was left open. Informer gets only the history and the batch size."""
    if cell not in PRESETS or settings.model == "tsd":
        return settings
    fields = dict(PRESETS[cell])
    history, preset = fields.pop("history"), Tuning(**fields)
    if settings.model == "informer":
        preset = Tuning(batch_size=preset.batch_size)
    return dataclasses.replace(
        settings, history=settings.history or history, tuning=settings.tuning.over(preset)
    )
