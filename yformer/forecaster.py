"""The Python API: fit, predict, backtest, save and load."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .data.prepare import prepare
from .data.table import as_names, with_own_ids, with_own_names
from .errors import InputError, about, keeping_notes, listed
from .pipeline import migrate
from .pipeline.backtest import backtest
from .pipeline.fit import fit
from .pipeline.predict import predict
from .pipeline.saved import Fitted, settings_of
from .pipeline.summary import describe
from .reading.reader import Names, Reading, Tidy, Values, as_values
from .runtime import tensor_file
from .runtime.machine import Machine, choose_device
from .runtime.torchrun import leads
from .runtime.writing import check_writable
from .settings import Asked, Origins, Settings, as_bounds, as_seasons

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Forecaster:
    """Forecasts the `horizon` steps after a table's last row, in its own dates and units.

    Any DataFrame will do as a table, and columns are matched by name. Whatever is None is worked
    out from the data. Notes on the data go to the logger "yformer".

    Args:
        targets: the columns to forecast; by default every numeric column without another role.
        known: predictors that are known for the future too, numeric or categorical.
        past: predictors that are known only up to the last row.
        time: the time column, or the columns of its parts.
        id: the column or columns that tell several series apart.
        season: the rows after which the series repeats, or "day", "week" or "year"; or several.
        holidays: a country or region, such as "DE" or "US-CA", whose holidays become predictors.
        bounds: the least and the greatest value that a forecast or quantile may take, or None.
        keep_all: takes every value as real, so that none is set aside as a spike or a code.
        leave_out: stretches of time whose targets are not used, such as "2020-03..2021-06".
        every: as in `read_series`, like `repeats`, `missing`, `date_order` and `decimal`. The first
            three are saved with the forecaster.
        model: "yformer", "informer" or "tsd".
        recipe: "default"; "quick", which trains no network; or "paper", the model as published.
        history: how many rows a forecast looks back.
        width: that of the model's layers.
        max_steps: each stage of training stops here, or once the validation error no longer falls.
        device: such as "cpu" or "cuda:1"; by default the GPU if there is one.
        verbose: show progress on standard error.

    >>> forecaster = Forecaster(horizon=24, targets="load").fit(table)
    >>> list(forecaster.predict(table).columns)
    ['time', 'target', 'forecast', 'lower', 'upper']
    """

    def __init__(
        self,
        horizon: int,
        *,
        targets: Names = None,
        known: Names = None,
        past: Names = None,
        time: Names = None,
        id: Names = None,
        season: int | str | Sequence[int | str] | None = None,
        holidays: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        keep_all: bool = False,
        leave_out: Names = None,
        every: str | None = None,
        repeats: str | None = None,
        missing: Values = None,
        date_order: str | None = None,
        decimal: str | None = None,
        model: str = "yformer",
        recipe: str = "default",
        history: int | None = None,
        width: int | None = None,
        max_steps: int | None = None,
        seed: int = 0,
        device: str | None = None,
        verbose: bool = False,
    ) -> None:
        self._settings = Settings(
            horizon=horizon,
            targets=as_names(targets),
            known=as_names(known),
            past=as_names(past),
            time=as_names(time),
            id=as_names(id),
            model=model,
            recipe=recipe,
            history=history,
            width=width,
            max_steps=max_steps,
            seed=seed,
            season=as_seasons(season),
            holidays=holidays,
            bounds=as_bounds(bounds),
            keep_all=bool(keep_all),
            leave_out=as_names(leave_out),
            every=every,
            repeats=repeats,
            missing=as_values(missing),
        )
        self._doubts = {"date_order": date_order, "decimal": decimal}
        self._reading(None)  # which checks them
        choose_device(device)
        self._device, self._verbose = device, verbose
        self._fitted: Fitted | None = None

    @property
    def horizon(self) -> int:
        """Returns how many steps a forecast has."""
        return self._settings.horizon

    @property
    def history(self) -> int:
        """Returns how many rows the fitted forecaster looks back."""
        return self._require_fitted().design.history

    def fit(
        self, frame: pd.DataFrame, *, checkpoint: PathLike | None = None, resume: bool = False
    ) -> "Forecaster":
        """Trains on the earlier rows and chooses on the last 15%. The default recipe then learns
        from those too.

        Ctrl-C ends training with the best weights so far, and a second one raises. The run's state
        is kept in the file `checkpoint`, and with `resume` it goes on from there.

        >>> forecaster = Forecaster(24, targets="load").fit(table, checkpoint="run.checkpoint")
        """
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        if resume and path is None:
            raise InputError("resume needs the checkpoint to go on from")
        machine = Machine.start(self._device)
        if machine.leads:
            check_writable(path)
        with keeping_notes():
            tidy = self._reading(None).tidy(frame)
            prepared = prepare(tidy.table, tidy.settle(self._settings))
            self._fitted = fit(prepared, machine, self._verbose, path, resume)
        return self

    def predict(
        self,
        frame: pd.DataFrame,
        *,
        future: pd.DataFrame | None = None,
        level: float = 90,
        quantiles: Sequence[float] | None = None,
        horizon: int | None = None,
        keep_names: bool = False,
    ) -> pd.DataFrame:
        """Returns time, target, forecast, lower and upper. One id comes first, as series, and
        several come under their own names.

        `future` holds the known predictors over the horizon. They may instead stand in rows at the
        end of `frame` whose targets are blank. `level` is the interval's coverage in percent.

        `forecast` estimates the mean. Each of `quantiles` adds a column named like "0.1".

        A `horizon` may be shorter than the model's, and the predictors are then needed only that
        far. With `keep_names` the id and the time come under the frame's names, ready for a merge.

        >>> forecaster.predict(table, quantiles=[0.1, 0.9]).shape
        (24, 7)
        """
        tidy, result = self._predict(frame, future, Asked.of(level, quantiles), horizon)
        if not keep_names:
            return result
        return with_own_names(
            with_own_ids(result, tidy.id, pd.DataFrame(frame)), tidy.id, tidy.time
        )

    def plot(
        self,
        frame: pd.DataFrame,
        *,
        series: Names = None,
        future: pd.DataFrame | None = None,
        level: float = 90,
        quantiles: Sequence[float] | None = None,
        horizon: int | None = None,
    ) -> "Figure":
        """Returns a Matplotlib figure of the last rows and of what `predict` gives.

        `series` names the ids or the targets to show. The default is the first 8.

        >>> forecaster.plot(table, series="load").savefig("load.png")
        """
        from .plots import figures

        tidy, result = self._predict(frame, future, Asked.of(level, quantiles), horizon)
        fitted, names = self._require_fitted(), [str(series)] if np.isscalar(series) else series
        table = fitted.schema.select(tidy.table, fitted.settings.id)
        return figures.of_forecast(table, fitted.settings.id, result, level, as_names(names))

    def summary(self) -> str:
        """Returns what the fit found: the step and seasons, each member's share, the validation
        error beside the baselines', how much each predictor matters, and its notes.

        >>> forecaster.summary().splitlines()[1]
        'step: 1 hour'
        """
        return describe(self._require_fitted())

    def backtest(
        self,
        frame: pd.DataFrame,
        *,
        level: float = 90,
        quantiles: Sequence[float] | None = None,
        start: object = None,
        stride: int | None = None,
        refit: bool = False,
    ) -> pd.DataFrame:
        """Forecasts from every origin after the rows that it was fitted and chosen on.

        If there is none, or no fit yet, another forecaster with the same settings is fitted on the
        first 80% of the table and scored on the rest.

        An origin is the last row that a forecast knows. `start` is the first one, and a forecaster
        that has seen later rows is fitted anew up to it. `stride` is the rows between origins: by
        default 1, or the horizon with `refit`, which fits again at each. This one stays as it is.

        Returns origin, time, step, target, actual, forecast, lower, upper and the `quantiles`. The
        scores, the baselines' and the intervals' coverage are in its `attrs["summary"]`, and those
        of each series under "series" there. Its `wql` is over those quantiles, or else over 0.1,
        0.2, ... 0.9.

        >>> list(forecaster.backtest(table).attrs["summary"]["baselines"])
        ['last_value', 'seasonal', 'ridge']
        """
        asked, origins = Asked.of(level, quantiles), Origins(start, stride, refit)
        fitted, machine = self._fitted, Machine.start(self._device)
        tidy = self._reading(fitted).tidy(frame)
        settings = tidy.settle(fitted.settings if fitted else self._settings)
        return backtest(fitted, tidy.table, settings, asked, origins, machine, self._verbose)

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. Under torchrun the first process writes it.

        >>> forecaster.save("load.safetensors")
        """
        if leads():
            self._require_fitted().save(Path(path).expanduser())

    @classmethod
    def load(
        cls, path: PathLike, *, device: str | None = None, verbose: bool = False
    ) -> "Forecaster":
        """Opens what `save` or `yformer fit` wrote, in this release or an earlier one.

        >>> forecaster.save("load.safetensors")
        >>> Forecaster.load("load.safetensors").horizon
        24
        """
        fitted = Fitted.load(Path(path).expanduser())
        forecaster = cls(fitted.settings.horizon, device=device, verbose=verbose)
        forecaster._settings, forecaster._fitted = fitted.settings, fitted
        return forecaster

    def __repr__(self) -> str:
        settings, state = self._settings, "not fitted"
        if fitted := self._fitted:
            settings, count = fitted.settings, len(fitted.schema.series)
            state = f"fitted on {count:,} series at a step of {fitted.timeline}"
        what = f" of {listed(map(repr, settings.targets), 3)}" if settings.targets else ""
        return f"<Forecaster: horizon {settings.horizon}{what}, {settings.recipe} recipe, {state}>"

    def __getstate__(self) -> dict[str, Any]:
        """Returns what a saved file holds, so that a pickle names none of the classes within."""
        return vars(self) | {
            "version": tensor_file.VERSION,
            "_settings": dataclasses.asdict(self._settings),
            "_fitted": self._fitted and self._fitted.contents(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = migrate.pickled_forecaster(state)
        version = state.pop("version")
        tensor_file.check_version(str(version))
        vars(self).update(state)
        self._settings = settings_of(state["_settings"])
        self._fitted = state["_fitted"] and Fitted.of(*state["_fitted"], version=version)

    def _predict(
        self, frame: pd.DataFrame, future: pd.DataFrame | None, asked: Asked, steps: int | None
    ) -> tuple[Tidy, pd.DataFrame]:
        machine, fitted = Machine(choose_device(self._device)), self._require_fitted()
        tidy = (reading := self._reading(fitted)).tidy(frame)
        with about("the future values"):
            ahead = None if future is None else reading.for_the_future().tidy(future).table
        return tidy, predict(fitted, tidy.table, ahead, asked, machine, steps)

    def _require_fitted(self) -> Fitted:
        if self._fitted is None:
            raise InputError("the forecaster has no model yet; fit or load one first")
        return self._fitted

    def _reading(self, fitted: Fitted | None) -> Reading:
        return Reading.of(
            fitted.settings if fitted else self._settings, bool(fitted), **self._doubts
        )
