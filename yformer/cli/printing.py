"""Summaries as text: of a table, a backtest and a benchmark."""

from typing import Any

import pandas as pd
import typer

from ..data.table import is_text
from ..errors import counted, listed, number

_MOST_SERIES = 10  # are listed, so that a summary fits a screen
_SHOWN_APART = {"dataset", "features", "horizon", "seeds", "windows"}
_SHOWN_APART |= {"linear_part", "training_rows_only", "baselines", "published"}


def show(text: str) -> None:
    """Prints in UTF-8, which has the characters of every name."""
    typer.echo(text.encode(errors="backslashreplace"))


def describe_columns(table: pd.DataFrame) -> str:
    def values(column: pd.Series) -> str:
        if column.isna().all():
            return "none"
        if is_text(column):
            return f"text: {listed(column.dropna().unique(), 3)}"[:70]
        return "{} to {}, mean {}".format(
            *(number(x, 6) for x in column.agg(["min", "max", "mean"]))
        )

    width = max(map(len, ["column", *table.columns]))
    rows = [("column", "blank", "values")]
    rows += [(name, f"{table[name].isna().sum():,}", values(table[name])) for name in table.columns]
    return "\n".join(f"  {name:<{width}} {blank:>9}  {text}" for name, blank, text in rows)


def describe_backtest(summary: dict[str, Any], model: str) -> str:
    rows = {model: summary} | {x.replace("_", " "): y for x, y in summary["baselines"].items()}
    shown = [name for name, scores in summary["targets"].items() if scores["mae"] is not None][:4]
    table = pd.DataFrame(
        {
            **{
                x.upper(): [f"{scores[x]:,.4f}" for scores in rows.values()]
                for x in ("mse", "mae", "bias", "mase", "wql")
                if summary[x] is not None
            },
            **{
                f"MAE {x}": [number(scores["targets"][x]["mae"]) for scores in rows.values()]
                for x in shown
            },
        },
        list(rows),
    )
    best = min(rows, key=lambda name: rows[name]["mse"])
    lines = [
        "{windows:,} forecasts of rows that the model never saw, {first} to {last}.".format(
            **summary
        ),
        "MSE, MAE and BIAS are of standardised values; a target's own MAE is in its units.",
        table.to_string(col_space=9),
        f"The {summary['level']:g}% intervals held {summary['coverage']:.1%} of the true values.",
    ]
    if rows[best]["mse"] < 0.99 * summary["mse"]:
        lines.append(f"The {best} baseline did better than the model here.")
    if len(summary["series"]) > 1:
        lines.append(_describe_series(summary))
    return "\n".join(lines)


def _describe_series(summary: dict[str, Any]) -> str:
    """Describes the series that fare worst against their best baseline."""
    rows, names = pd.DataFrame(summary["series"]), [f"mae_{x}" for x in summary["baselines"]]
    best = rows[names].min(axis=1)
    table = rows[[x for x in ("series", "target") if rows[x].nunique() > 1]].assign(
        MAE=rows["mae"].map(number),
        bias=rows["bias"].map(number),
        baseline=rows[names].idxmin(axis=1).str[4:].str.replace("_", " "),
        **{"its MAE": best.map(number)},
    )
    worst = (rows["mae"] / best).sort_values(ascending=False, kind="stable").index[:_MOST_SERIES]
    wins = summary["baseline_wins"]
    return "\n".join(
        [
            "By series, in its units, from the worst against its best baseline"
            + (
                f" ({len(worst)} of {len(rows):,}; --json has all)"
                if len(worst) < len(rows)
                else ""
            )
            + ":",
            table.loc[worst].to_string(index=False, col_space=9),
            f"A baseline has the lower MAE on {listed(wins)}."
            if wins
            else "No baseline wins on any.",
        ]
    )


def score(scores: dict[str, Any], name: str) -> str:
    spread = scores.get(f"{name}_spread")
    return f"{scores[name]:.3f}" + ("" if spread is None else f" ± {spread:.3f}")


def describe_benchmark(summary: dict[str, Any]) -> str:
    rows = {f"{summary['model']}, {counted(summary['seeds'], 'seed')}": summary}
    parts = {"training rows only": "training_rows_only", "its linear part": "linear_part"}
    rows |= {title: summary[name] for title, name in parts.items() if name in summary}
    rows |= {name.replace("_", " "): scores for name, scores in summary["baselines"].items()}
    rows |= {f"published: {name}": scores for name, scores in summary["published"].items()}
    settings = [
        f"{x} {y}"
        for x, y in summary.items()
        if x not in _SHOWN_APART and x[:3] not in ("mse", "mae")
    ]
    lines = [
        "{dataset}, {features}, horizon {horizon}: {windows:,} test windows".format(**summary),
        ", ".join(settings).replace("_", " "),
        f"{'':<22}{'MSE':<16}MAE",
        *(f"{name:<22}{score(x, 'mse'):<16}{score(x, 'mae')}" for name, x in rows.items()),
    ]
    if "training_rows_only" in summary:
        lines.append(
            "The recipe ends by training on the validation rows. The ridge and the published "
            "models do not."
        )
    if "tsd" in summary["published"]:
        lines.append(
            "TSD's own figure is of one column, scaled and split otherwise, and does not compare."
        )
    return "\n".join(lines)
