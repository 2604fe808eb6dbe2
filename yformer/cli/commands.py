"""What each command does. `options` holds all of a command's values by name.

What needs torch or Matplotlib is imported late, since `inspect` needs neither.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import safetensors

from ..data.grid import Grid, evenly_spaced
from ..data.inference import infer_timeline
from ..data.roles import Roles
from ..data.series import Series
from ..data.table import TIME, as_names, find, with_own_names
from ..errors import InputError, about, counted, keeping_notes, option
from ..reading.reader import Reading, as_values
from ..runtime.torchrun import leads
from ..runtime.writing import check_writable
from ..settings import Asked, Origins, Settings, Tuning, as_seasons
from .printing import describe_backtest, describe_benchmark, describe_columns, show
from .tables import check_format, rounded, write_table

if TYPE_CHECKING:
    from ..pipeline.saved import Fitted

Options = dict[str, Any]
_INTERRUPTED = 130  # the exit code of a program that Ctrl-C stopped


def inspect(file: Path, as_csv: bool, options: Options) -> None:
    if _is_a_model(file.expanduser()):
        from ..pipeline.saved import Fitted
        from ..pipeline.summary import describe

        show(describe(Fitted.load(file.expanduser())))
        return
    table, id, *_ = Reading(**_reading_options(options)).read(file)
    if as_csv:
        write_table(table, None, exact=True)
        return
    series = Series.of(table, id)
    show(
        f"{counted(len(table), 'row')} from {table[TIME].min()} to {table[TIME].max()}"
        + (f", in {len(series):,} series" if id else "")
    )
    show(describe_columns(table.drop(columns=TIME)))
    with about(file):
        timeline = infer_timeline(series)
        series = evenly_spaced(table, series, id, timeline)[1]
        show("\n".join([f"step: {timeline}", *Grid.of(series, timeline).gaps()]))


@keeping_notes()
def fit(file: Path, out: Path, resume: bool, options: Options) -> None:
    _check_outputs([file], out)
    settings, _ = _settings_or_saved(None, options)
    from ..data.prepare import prepare
    from ..pipeline.fit import fit
    from ..runtime.machine import Machine

    machine, checkpoint = Machine.start(options["device"]), out.with_name(out.name + ".checkpoint")
    _check_outputs([], checkpoint)
    tidy = Reading.of(settings, False, **_reading_options(options)).read(file)
    table, settings = tidy.table, tidy.settle(settings)
    with about(file):
        fitted = fit(prepare(table, settings), machine, True, checkpoint.expanduser(), resume)
    interrupted = fitted.outcome.interrupted
    if leads():
        fitted.save(out.expanduser())
        print(
            f"saved {out}" + ("; add --resume to go on training" if interrupted else ""),
            file=sys.stderr,
        )
        if not interrupted:
            checkpoint.unlink(missing_ok=True)
    if interrupted:
        sys.exit(_INTERRUPTED)


def forecast(
    file: Path,
    saved: Path | None,
    future_file: Path | None,
    asked: Asked,
    out: Path | None,
    plot: Path | None,
    options: Options,
) -> None:
    _check_outputs([file, saved, future_file], out, plot)
    check_format(out)
    settings, fitted = _settings_or_saved(saved, options | ({"horizon": None} if saved else {}))
    from ..data.prepare import prepare
    from ..pipeline.fit import fit
    from ..pipeline.predict import check_ahead, predict
    from ..runtime.machine import Machine, choose_device

    device = choose_device(options["device"])
    tidy = Reading.of(settings, bool(fitted), **_reading_options(options)).read(file)
    table, settings, future = tidy.table, tidy.settle(settings), None
    if future_file:
        reading = Reading.of(settings, True, **_reading_options(options))
        future = reading.for_the_future().read(future_file).table
    with about(file):
        shown = _shown(table, settings, plot, options)
        if fitted is None:
            check_ahead(table, future, settings)
            fitted = fit(prepare(table, settings), Machine.start(options["device"]), True)
        result = predict(fitted, table, future, asked, Machine(device), options["horizon"])
    if leads():
        table = fitted.schema.select(table, settings.id)
        rows = rounded(result, table, settings.id)
        write_table(
            with_own_names(rows, tidy.id, tidy.time) if options["keep_names"] else rows, out
        )
        if plot:
            from ..plots import figures

            figures.of_forecast(table, settings.id, result, asked.level, shown).save(plot)
    if not saved and fitted.outcome.interrupted:
        sys.exit(_INTERRUPTED)


def backtest(
    file: Path,
    saved: Path | None,
    asked: Asked,
    origins: Origins,
    out: Path | None,
    plot: Path | None,
    options: Options,
) -> None:
    _check_outputs([file, saved], out, plot)
    check_format(out)
    settings, fitted = _settings_or_saved(saved, options)
    from ..pipeline.backtest import backtest
    from ..runtime.machine import Machine

    machine = Machine.start(options["device"])
    tidy = Reading.of(settings, bool(fitted), **_reading_options(options)).read(file)
    table, settings = tidy.table, tidy.settle(settings)
    with about(file):
        shown = _shown(table, settings, plot, options)
        result = backtest(fitted, table, settings, asked, origins, machine, True)
    if not leads():
        return
    summary = result.attrs["summary"]
    if out:
        write_table(rounded(pd.DataFrame(result), table, settings.id), out)
    name = "quick" if settings.recipe == "quick" else settings.model
    if plot:
        from ..plots import figures

        figures.of_backtest(result, name, shown).save(plot)
    show(json.dumps(summary) if options["json"] else describe_backtest(summary, name))


def benchmark(
    dataset: str, features: str, folder: Path | None, results: Path | None, options: Options
) -> None:
    from ..benchmark import datasets, runs

    _check_outputs([], results)
    tuning = Tuning(**{x.name: options.get(x.name) for x in dataclasses.fields(Tuning)})
    settings = Settings(**_given(options), tuning=tuning)
    data = datasets.load(dataset, features, folder)
    sweep = runs.Sweep(data, results, options["device"], verbose=True)
    summary = sweep.summary(settings, options["seeds"], options["search"])
    if leads():
        show(json.dumps(summary) if options["json"] else describe_benchmark(summary))


def _is_a_model(path: Path) -> bool:
    """Tells whether it opens as a safetensors file. A pipe is never one, and is left unread."""
    if not path.is_file():
        return False
    try:
        with safetensors.safe_open(path, "numpy"):
            return True
    except (safetensors.SafetensorError, OSError):
        return path.suffix == ".safetensors"  # Loading it then says what is wrong.


def _shown(
    table: pd.DataFrame, settings: Settings, plot: Path | None, options: Options
) -> tuple[str, ...]:
    """Returns the series to plot, checked before any training."""
    if series := as_names(options["series"]):
        from ..plots import figures

        if not plot:
            raise InputError(
                f"{option('series')} chooses what to plot, so give {option('plot')} too"
            )
        roles = Roles.assign(table, settings.id, settings.targets, settings.past, settings.known)
        figures.chosen(table, settings.id, roles.targets, series)
    return series


def _check_outputs(inputs: list[Path | None], out: Path | None, plot: Path | None = None) -> None:
    if leads():
        check_writable(out, *inputs)
        check_writable(plot, *inputs, out, picture=True)


def _reading_options(options: Options) -> Options:
    names = ("date_order", "decimal", "repeats", "encoding", "every", "sheet")
    plain = {x: options[x] for x in names}
    lists = {x: as_names(options[x]) for x in ("time", "id")}
    return plain | lists | {"missing": as_values(options["missing"] or None)}


def _given(options: Options) -> Options:
    """Returns the settings among them that the user chose."""
    options = options | {
        "targets": options.get("target"),
        "missing": as_values(options.get("missing") or None),
        "season": as_seasons(options.get("season")),
        "keep_all": options.get("keep_all") or None,
        "bounds": (options.get("min"), options.get("max")),
    }
    values = {x.name: options.get(x.name) for x in dataclasses.fields(Settings)}
    values = {name: tuple(x) if isinstance(x, list) else x for name, x in values.items()}
    return {name: x for name, x in values.items() if x not in (None, (), (None, None))}


def _settings_or_saved(saved: Path | None, options: Options) -> tuple[Settings, "Fitted | None"]:
    given = _given(options)
    if saved is None:
        if "horizon" not in given:
            raise InputError(
                "give --horizon N to train a model, or --from MODEL to use a saved one"
            )
        return Settings(**given), None
    from ..pipeline.saved import Fitted

    fitted = Fitted.load(saved.expanduser())
    fixed: Options = vars(fitted.settings) | {"history": fitted.design.history}
    if bounds := given.pop("bounds", None):  # they play no part in a fit
        pairs = zip(bounds, fitted.settings.bounds, strict=True)
        bounds = tuple(old if new is None else new for new, old in pairs)
        settings = dataclasses.replace(fitted.settings, bounds=bounds)
        fitted = dataclasses.replace(fitted, settings=settings)
    if stretches := given.pop("leave_out", None):  # Later rows may need it too.
        stretches = tuple(dict.fromkeys(fitted.settings.leave_out + stretches))
        settings = dataclasses.replace(fitted.settings, leave_out=stretches)
        fitted = dataclasses.replace(fitted, settings=settings)
    for name, value in given.items():
        if isinstance(value, tuple) and name != "season":
            value = tuple(find(x, fixed[name]) for x in value)
        if name not in ("time", "repeats", "missing", "encoding", "sheet") and value != fixed[name]:
            raise InputError(
                f"{saved} was fitted with another {option(name)}; leave that out, or fit anew"
            )
    return fitted.settings, fitted
