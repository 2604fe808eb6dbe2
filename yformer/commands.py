"""What each command does. `options` holds all of a command's values by name."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .data.grid import Grid, split_series
from .data.reader import TIME, Reading, as_names, require
from .data.time_column import is_text
from .data.timeline import Timeline
from .errors import InputError, about, counted, listed
from .intervals import check_level
from .outputs import check_writable, write_table
from .settings import Settings, Tuning
from .torchrun import leads

if TYPE_CHECKING:
    from .forecaster import Forecaster

Options = dict[str, Any]
_FIXED_BY_A_MODEL = (
    "target",
    "known",
    "past",
    "model",
    "recipe",
    "history",
    "width",
    "max_steps",
    "seed",
)
_INTERRUPTED = 130  # the exit code of a program that Ctrl-C stopped


def inspect(file: Path, as_csv: bool, options: Options) -> None:
    table = _reading(options).read(file)
    if as_csv:
        write_table(table, None, exact=True)
        return
    id = options["id"] and require(options["id"], table.columns)
    series = split_series(table, id)
    print(
        f"{counted(len(table), 'row')} from {table[TIME].min()} to {table[TIME].max()}"
        + f", in {len(series):,} series" * bool(id)
    )
    print(_columns(table.drop(columns=TIME)))
    with about(file):
        timeline = Timeline.infer([one.times for one in series])
        print(f"step: {timeline}", *Grid.of(series, timeline).gaps(), sep="\n")


def _columns(table: pd.DataFrame) -> str:
    def values(column: pd.Series) -> str:
        if column.isna().all():
            return "none"
        if is_text(column):
            return f"text: {listed(column.dropna().unique(), 3)}"[:70]
        return f"{column.min():.6g} to {column.max():.6g}, mean {column.mean():.6g}"

    width = max(map(len, ["column", *table.columns]))
    rows = [("column", "blank", "values")]
    rows += [(name, f"{table[name].isna().sum():,}", values(table[name])) for name in table.columns]
    return "\n".join(f"  {name:<{width}} {blank:>9}  {text}" for name, blank, text in rows)


def fit(file: Path, out: Path, resume: bool, options: Options) -> None:
    _check_outputs([file], out)
    checkpoint = out.with_name(out.name + ".checkpoint")
    forecaster = _forecaster(None, options)
    table = _reading(options).read(file)
    with about(file):
        forecaster.fit(table, checkpoint=checkpoint, resume=resume)
    forecaster.save(out)
    interrupted = forecaster._model.outcome.interrupted
    if leads():
        print(f"saved {out}" + "; add --resume to go on training" * interrupted, file=sys.stderr)
        if not interrupted:
            checkpoint.unlink(missing_ok=True)
    if interrupted:
        sys.exit(_INTERRUPTED)


def forecast(
    file: Path,
    saved: Path | None,
    future_file: Path | None,
    level: float,
    out: Path | None,
    plot: Path | None,
    options: Options,
) -> None:
    check_level(level)
    _check_outputs([file, saved, future_file], out, plot)
    forecaster = _forecaster(saved, options)
    reading = _reading(options, forecaster)
    table = reading.read(file)
    future = dataclasses.replace(reading, optional=True).read(future_file) if future_file else None
    with about(file):
        if not saved:
            forecaster._check_ahead(table, future)
            forecaster.fit(table)
        result = forecaster.predict(table, future=future, level=level)
    if leads():
        write_table(result, out)
        if plot:
            from .plots import plot_forecast

            id = forecaster._settings.id
            plot_forecast(forecaster._model.schema.select(table, id), id, result, level, plot)
    if not saved and forecaster._model.outcome.interrupted:
        sys.exit(_INTERRUPTED)


def backtest(
    file: Path,
    saved: Path | None,
    level: float,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    options: Options,
) -> None:
    from .backtest import describe

    check_level(level)
    _check_outputs([file, saved], out, plot)
    forecaster = _forecaster(saved, options)
    table = _reading(options, forecaster).read(file)
    with about(file):
        result = forecaster.backtest(table, level=level)
    if not leads():
        return
    summary, name = result.attrs["summary"], forecaster._settings.model
    if out:
        write_table(result, out)
    if plot:
        from .plots import plot_backtest

        plot_backtest(result, name, plot)
    print(json.dumps(summary) if as_json else describe(summary, name))


def benchmark(
    dataset: str, features: str, folder: Path | None, results: Path | None, options: Options
) -> None:
    from .benchmark import datasets, report, runs

    _check_outputs([], results)
    tuning = Tuning(**{x.name: options.get(x.name) for x in dataclasses.fields(Tuning)})
    given = {x: options[x] for x in _FIXED_BY_A_MODEL if options.get(x) is not None}
    settings = Settings(options["horizon"], **given, tuning=tuning)
    data = datasets.load(dataset, features, folder)
    sweep = runs.Sweep(data, results, options["device"], verbose=True)
    summary = sweep.summary(settings, options["seeds"], options["search"])
    if leads():
        print(json.dumps(summary) if options["json"] else report.describe(summary))


def _check_outputs(inputs: list[Path | None], out: Path | None, plot: Path | None = None) -> None:
    if leads():
        check_writable(out, *inputs)
        check_writable(plot, *inputs, out, picture=True)


def _reading(options: Options, forecaster: "Forecaster | None" = None) -> Reading:
    """A saved model remembers the names of the time and id columns."""
    settings = forecaster and forecaster._settings
    time = as_names(options["time"]) or (settings.time if settings else ())
    doubts = {name: options[name] for name in ("date_order", "decimal", "repeats", "encoding")}
    return Reading(time, settings.id if settings else options["id"], **doubts)


def _forecaster(saved: Path | None, options: Options) -> "Forecaster":
    given = {
        name: options[name] for name in _FIXED_BY_A_MODEL if options[name] not in (None, (), [])
    }
    if saved is None and options["horizon"] is None:
        raise InputError("give --horizon N to train a model, or --from MODEL to use a saved one")
    from .forecaster import Forecaster

    if saved is None:
        shared = {name: options[name] for name in ("time", "id", "device")}
        targets = given.pop("target", None)
        return Forecaster(options["horizon"], targets=targets, **given, **shared, verbose=True)
    forecaster = Forecaster.load(saved, device=options["device"], verbose=True)
    fixed = dataclasses.asdict(forecaster._settings)
    fixed |= {"target": fixed["targets"], "history": forecaster.history}
    given |= {name: options[name] for name in ("horizon", "id") if options[name] is not None}
    for name, value in given.items():
        if (tuple(value) if isinstance(value, list) else value) != fixed[name]:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{saved} was fitted with another {flag}; leave that out, or fit anew")
    return forecaster
