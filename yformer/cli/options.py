"""The `yformer` command's options. The work is imported late, so that --help answers at once."""

from collections.abc import Callable
from importlib import metadata
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..errors import on_command_line
from ..settings import ABLATIONS, MODEL_NAMES, RECIPES, Asked, Origins

app = typer.Typer(
    help="Forecasts the next values of the series in a file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"yformer {metadata.version('probsparse')}")
        raise typer.Exit


@app.callback()
def _start(
    context: typer.Context,
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    context.with_resource(on_command_line())


def _option(panel: str | None, text: str, metavar: str | None = None, *names: str) -> object:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _panel(title: str, **options: tuple[Any, ...]) -> dict[str, Any]:
    """Declares a panel of options.

    Each option is its type, its help and perhaps its placeholder.
    """
    return {
        x: Annotated[kind | None, _option(title, *rest)] for x, (kind, *rest) in options.items()
    }


_NAMES = list[str]
_ROLES = _panel(
    "Columns",
    target=(_NAMES, "To forecast; repeatable. Default: all numeric ones.", "NAME"),
    known=(_NAMES, "A predictor known for the future; repeatable.", "NAME"),
    past=(_NAMES, "A predictor known up to the last row; repeatable.", "NAME"),
)
_ROLES |= _panel(
    "What you know of the series",
    season=(_NAMES, "After how many rows it repeats; repeatable.", "N|day|week|year"),
    holidays=(str, "A country or region whose holidays matter, such as DE or US-CA.", "CODE"),
    min=(float, "The least that a forecast or quantile may be.", "X"),
    max=(float, "The most that a forecast or quantile may be.", "X"),
    keep_all=(bool, "Takes every value as real: none is a spike or a code.", None, "--keep-all"),
    leave_out=(_NAMES, "A stretch not to learn from; repeatable.", "FIRST..LAST"),
)
_READING = _panel(
    "Columns",
    time=(_NAMES, "The time, if it is not found; repeat for its parts.", "NAME"),
    id=(_NAMES, "Tells several series apart; repeatable.", "NAME"),
) | _panel(
    "When the file leaves a doubt",
    date_order=(str, "Of day, month and year.", "dmy|mdy|ymd"),
    decimal=(str, "The decimal mark.", ".|,"),
    repeats=(str, "Merges rows of the same time or step.", "mean|sum|first|last|hold"),
    every=(str, "Puts the rows on a grid, such as 15min, 1h, 1d, 1w or 1mo.", "STEP"),
    missing=(_NAMES, "A missing value's code; repeatable. With none, none is guessed.", "VALUE"),
    encoding=(str, "Of text that is not UTF-8, such as cp1252.", "NAME"),
    sheet=(str, "Of a workbook. Default: the one with the most dated rows.", "NAME"),
)
_TRAINING = _panel(
    "Training",
    model=(str, "Default: yformer.", "|".join(MODEL_NAMES)),
    recipe=(str, "What is built around the model, and how it is trained.", "|".join(RECIPES)),
    history=(int, "How many rows to look back.", "N"),
    width=(int, "The model's width.", "N"),
    max_steps=(int, "The most training steps to take.", "N"),
    seed=(int, "Default: 0.", "N"),
    device=(str, "Default: the GPU if there is one.", "cpu|cuda"),
)
_TUNING = _panel(
    "Changes to the recipe",
    ablation=(str, f"One of {', '.join(ABLATIONS)}.", "NAME"),
    learning_rate=(float, "In the paper recipe, as at width 512."),
    weight_decay=(float, "Of the optimiser."),
    alpha=(float, "The reconstruction's share of the loss."),
    blocks=(int, "The model's depth.", "N"),
    pooling=(str, "TSD's.", "max|average"),
)
File = Annotated[
    Path, Argument(help="A CSV, TSV, JSON, Parquet, xlsx or tsf file.", show_default=False)
]
Horizon = Annotated[int | None, _option(None, "How many steps to forecast.", "N")]
From = Annotated[Path | None, _option(None, "A model that `fit` saved.", "MODEL", "--from")]
Quantile = Annotated[
    list[float] | None, _option(None, "Adds its column, such as 0.9; repeatable.", "Q")
]
Level = Annotated[float, Option(help="The interval's coverage, in percent.")]
Plot = Annotated[Path | None, _option(None, "A PNG, SVG or PDF file.")]
Shown = Annotated[
    list[str] | None, _option(None, "An id or a target to plot; repeatable.", "NAME", "--series")
]
Json = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]


def _command(shared: dict[str, Any]) -> Callable[[Any], Any]:
    """Registers a command that takes the `shared` options too, as its `**options`."""

    def register(function: Any) -> Any:
        *own, _ = signature(function).parameters.values()
        more = [
            Parameter(x, Parameter.KEYWORD_ONLY, default=None, annotation=shared[x]) for x in shared
        ]
        function.__signature__ = Signature([*own, *more])
        function.__annotations__ |= shared
        return app.command()(function)

    return register


@_command({name: _TRAINING[name] for name in ("max_steps", "device")})
def demo(
    out: Annotated[Path, Option(help="The folder for the forecast and the plots.")] = Path("demo"),
    **options: Any,
) -> None:
    """Train with ProbSparse and with dense attention, and then forecast, on a built-in series."""
    from .demo import run

    run(out, **options)


@_command(_READING)
def inspect(
    file: File,
    csv: Annotated[bool, Option("--csv", help="Print the table as it was read.")] = False,
    **options: Any,
) -> None:
    """Show how FILE is read, or what the model in it has learned."""
    from . import commands

    commands.inspect(file, csv, options)


@_command(_ROLES | _TRAINING | _READING)
def fit(
    file: File,
    horizon: Horizon,
    out: Annotated[Path, _option(None, "The model, a safetensors file.")],
    resume: Annotated[bool, Option("--resume", help="Go on with a stopped run.")] = False,
    **options: Any,
) -> None:
    """Train on FILE and save the model. Ctrl-C keeps the best weights so far."""
    from . import commands

    commands.fit(file, out, resume, options | {"horizon": horizon})


@_command(_ROLES | _TRAINING | _READING)
def forecast(
    file: File,
    horizon: Horizon = None,
    saved: From = None,
    future: Annotated[Path | None, _option(None, "The known predictors over the horizon.")] = None,
    level: Level = 90,
    quantile: Quantile = None,
    out: Annotated[
        Path | None, _option(None, "A CSV, xlsx or Parquet file. Default: standard output.")
    ] = None,
    plot: Plot = None,
    series: Shown = None,
    keep_names: Annotated[
        bool, Option("--keep-names", help="Name the id and the time as FILE does.")
    ] = False,
    **options: Any,
) -> None:
    """Forecast the steps after FILE's last row."""
    from . import commands

    asked = Asked.of(level, quantile)
    options |= {"horizon": horizon, "series": series, "keep_names": keep_names}
    commands.forecast(file, saved, future, asked, out, plot, options)


@_command(_ROLES | _TRAINING | _READING)
def backtest(
    file: File,
    horizon: Horizon = None,
    saved: From = None,
    start: Annotated[
        str | None, _option(None, "The first origin: the last row that it knows.", "TIME")
    ] = None,
    stride: Annotated[int | None, _option(None, "The rows between origins.", "N")] = None,
    refit: Annotated[bool, Option("--refit", help="Fit again at each origin.")] = False,
    level: Level = 90,
    quantile: Quantile = None,
    out: Annotated[
        Path | None, _option(None, "A CSV, xlsx or Parquet file for every forecast.")
    ] = None,
    plot: Plot = None,
    series: Shown = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Score forecasts of rows that the model never saw, beside simple baselines."""
    from . import commands

    asked = Asked.of(level, quantile)
    options |= {"horizon": horizon, "series": series, "json": json}
    commands.backtest(file, saved, asked, Origins(start, stride, refit), out, plot, options)


@_command(_TRAINING | _TUNING)
def benchmark(
    dataset: Annotated[
        str, Argument(help="ETTh1, ETTh2, ETTm1, ETTm2, ECL, Weather, Exchange or ILI.")
    ],
    features: Annotated[str, _option(None, "The last column alone, or all.", "S|M")],
    horizon: Horizon,
    seeds: Annotated[int, Option(min=1, help="How many runs, with seeds from --seed on.")] = 1,
    data_dir: Annotated[
        Path | None, Option(envvar="YFORMER_DATA", help="The files' folder.")
    ] = None,
    results: Annotated[
        Path | None, _option(None, "Keeps each run, so that none is repeated.")
    ] = None,
    search: Annotated[bool, Option("--search", help="Choose from the paper's grid.")] = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Score a model on a research data set, beside the published figure and two baselines."""
    from . import commands

    options |= {"horizon": horizon, "seeds": seeds, "search": search, "json": json}
    commands.benchmark(dataset, features, data_dir, results, options)
