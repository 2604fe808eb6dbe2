"""The `yformer` command's options. The work is imported late, so that --help answers at once."""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .errors import InputError
from .settings import ABLATIONS, MODEL_NAMES, RECIPES

app = typer.Typer(
    help="Forecasts the next values of the series in a file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _option(panel: str | None, text: str, metavar: str | None = None, *names: str) -> object:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_COLUMNS, _TRAINING, _DOUBTS = "Columns", "Training", "When the file leaves a doubt"
_TUNING = "Changes to the recipe"
File = Annotated[Path, Argument(help="A CSV, TSV, gzip, Parquet or xlsx file.", show_default=False)]
Horizon = Annotated[int | None, _option(None, "How many steps to forecast.", "N")]
From = Annotated[
    Path | None, _option(None, "A model from `fit`, in place of training.", "MODEL", "--from")
]
Level = Annotated[float, Option(help="The interval's coverage, in percent.")]
Plot = Annotated[Path | None, _option(None, "A PNG, SVG or PDF file.")]
Json = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
Target = Annotated[
    list[str] | None,
    _option(
        _COLUMNS,
        "To forecast; repeatable. Default: every numeric column without another role.",
        "NAME",
    ),
]
Known = Annotated[
    list[str] | None, _option(_COLUMNS, "A predictor known for the future; repeatable.", "NAME")
]
Past = Annotated[
    list[str] | None, _option(_COLUMNS, "A predictor known up to the last row; repeatable.", "NAME")
]
Time = Annotated[
    list[str] | None,
    _option(_COLUMNS, "The time, if it is not found; repeat for its parts.", "NAME"),
]
Id = Annotated[str | None, _option(_COLUMNS, "Tells several series apart.", "NAME")]
Model = Annotated[str | None, _option(_TRAINING, "Default: yformer.", "|".join(MODEL_NAMES))]
Recipe = Annotated[
    str | None, _option(_TRAINING, "How the model is built and trained.", "|".join(RECIPES))
]
History = Annotated[int | None, _option(_TRAINING, "How many rows to look back.", "N")]
Width = Annotated[int | None, _option(_TRAINING, "The network's width.", "N")]
MaxSteps = Annotated[int | None, _option(_TRAINING, "The most training steps to take.", "N")]
Seed = Annotated[int | None, _option(_TRAINING, "Default: 0.", "N")]
Device = Annotated[str | None, _option(_TRAINING, "Default: the GPU if there is one.", "cpu|cuda")]
DateOrder = Annotated[str | None, _option(_DOUBTS, "Of day, month and year.", "dmy|mdy|ymd")]
DecimalMark = Annotated[str | None, _option(_DOUBTS, "The decimal mark.", ".|,")]
Repeats = Annotated[
    str | None, _option(_DOUBTS, "Merges rows of the same time.", "mean|sum|first|last")
]
Encoding = Annotated[str | None, _option(_DOUBTS, "Such as cp1250.", "NAME")]


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the forecast and the plots.")] = Path("demo"),
    max_steps: MaxSteps = None,
    device: Device = None,
) -> None:
    """Fit, score, forecast and plot a built-in synthetic series."""
    from .demo import run

    run(out, max_steps, device)


@app.command()
def inspect(
    context: typer.Context,
    file: File,
    csv: Annotated[bool, Option("--csv", help="Print the table as it was read.")] = False,
    time: Time = None,
    id: Id = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    repeats: Repeats = None,
    encoding: Encoding = None,
) -> None:
    """Show how FILE is read."""
    from . import commands

    commands.inspect(file, csv, context.params)


@app.command()
def fit(
    context: typer.Context,
    file: File,
    horizon: Horizon,
    out: Annotated[Path, _option(None, "The model, a safetensors file.")],
    resume: Annotated[
        bool, Option("--resume", help="Go on from a stopped run's checkpoint.")
    ] = False,
    target: Target = None,
    known: Known = None,
    past: Past = None,
    time: Time = None,
    id: Id = None,
    model: Model = None,
    recipe: Recipe = None,
    history: History = None,
    width: Width = None,
    max_steps: MaxSteps = None,
    seed: Seed = None,
    device: Device = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    repeats: Repeats = None,
    encoding: Encoding = None,
) -> None:
    """Train on FILE and save the model. Ctrl-C keeps the best weights so far."""
    from . import commands

    commands.fit(file, out, resume, context.params)


@app.command()
def forecast(
    context: typer.Context,
    file: File,
    horizon: Horizon = None,
    saved: From = None,
    future: Annotated[Path | None, _option(None, "The known predictors over the horizon.")] = None,
    level: Level = 90,
    out: Annotated[Path | None, _option(None, "A CSV file. Default: standard output.")] = None,
    plot: Plot = None,
    target: Target = None,
    known: Known = None,
    past: Past = None,
    time: Time = None,
    id: Id = None,
    model: Model = None,
    recipe: Recipe = None,
    history: History = None,
    width: Width = None,
    max_steps: MaxSteps = None,
    seed: Seed = None,
    device: Device = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    repeats: Repeats = None,
    encoding: Encoding = None,
) -> None:
    """Forecast the steps after FILE's last row."""
    from . import commands

    commands.forecast(file, saved, future, level, out, plot, context.params)


@app.command()
def backtest(
    context: typer.Context,
    file: File,
    horizon: Horizon = None,
    saved: From = None,
    level: Level = 90,
    out: Annotated[Path | None, _option(None, "A CSV file for every forecast.")] = None,
    plot: Plot = None,
    json: Json = False,
    target: Target = None,
    known: Known = None,
    past: Past = None,
    time: Time = None,
    id: Id = None,
    model: Model = None,
    recipe: Recipe = None,
    history: History = None,
    width: Width = None,
    max_steps: MaxSteps = None,
    seed: Seed = None,
    device: Device = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    repeats: Repeats = None,
    encoding: Encoding = None,
) -> None:
    """Score forecasts of rows that the model never saw, beside simple baselines."""
    from . import commands

    commands.backtest(file, saved, level, out, plot, json, context.params)


@app.command()
def benchmark(
    context: typer.Context,
    dataset: Annotated[
        str, Argument(help="ETTh1, ETTh2, ETTm1, ETTm2, ECL, Weather, Exchange or ILI.")
    ],
    features: Annotated[str, _option(None, "The last column alone, or all.", "S|M")],
    horizon: Horizon,
    seeds: Annotated[int, Option(min=1, help="How many runs, with seeds from --seed on.")] = 1,
    data_dir: Annotated[
        Path | None, Option(envvar="YFORMER_DATA", help="Where the files are.")
    ] = None,
    results: Annotated[
        Path | None,
        _option(None, "Runs are added to this file, and those in it are not run again."),
    ] = None,
    search: Annotated[
        bool, Option("--search", help="Try the paper's grid, and choose on validation data.")
    ] = False,
    json: Json = False,
    model: Model = None,
    recipe: Recipe = None,
    history: History = None,
    width: Width = None,
    max_steps: MaxSteps = None,
    seed: Seed = None,
    device: Device = None,
    ablation: Annotated[
        str | None, _option(_TUNING, f"One of {', '.join(ABLATIONS)}.", "NAME")
    ] = None,
    learning_rate: Annotated[
        float | None, _option(_TUNING, "In the paper recipe, as at width 512.")
    ] = None,
    weight_decay: Annotated[float | None, _option(_TUNING, "Of the optimiser.")] = None,
    alpha: Annotated[
        float | None, _option(_TUNING, "The reconstruction's share of the loss.")
    ] = None,
    blocks: Annotated[int | None, _option(_TUNING, "The model's depth.", "N")] = None,
    pooling: Annotated[str | None, _option(_TUNING, "TSD's.", "max|average")] = None,
) -> None:
    """Score a model on a research data set, beside the published figure and two baselines."""
    from . import commands

    commands.benchmark(dataset, features, data_dir, results, context.params)


def main() -> None:
    if int(os.environ.get("RANK", 0)):  # under torchrun, the first process speaks for all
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
        sys.exit("yformer: out of memory; try a smaller --history or --width, or fewer columns")
