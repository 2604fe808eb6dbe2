"""`python -m bench.forecasting.catalogue`: the forecaster on series that tempt its rules.

It makes the runs that the results file lacks, a process to a core, and prints two tables. The first
scores the default recipe. The second runs the quick one without each rule, to show what that pays.
"""

import contextlib
import logging
import statistics
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from bench.forecasting import sweeps
from bench.forecasting.kinds import KINDS, Case
from yformer import Forecaster
from yformer.benchmark.runs import Record
from yformer.data.calendar_effects import CalendarEffects
from yformer.pipeline.metrics import DECILES

_FLOOR = 0.01  # of the values' size, under each loss, so that no ratio has a divisor of 0
_RULE_SEEDS = 3  # Every rule has a run on every kind, so these are fewer.
_CHANGED = 0.01  # A rule has fired on a kind if it changes its WQL by this share.


def _nothing(values: np.ndarray, *others: Any) -> np.ndarray:
    return np.zeros(len(values), bool)


# For each rule: the name that is replaced to switch it off, and what takes its place.
RULES: dict[str, tuple[str, Any]] = {
    "odd last rows": ("recipes.pooled.jumps._FEWEST_ROWS", 10**9),
    "odd rows that ended": ("recipes.pooled.jumps._FORGOTTEN", (-2, -1)),
    "calendar effects": (
        "data.calendar_effects.CalendarEffects.learn",
        lambda *_: CalendarEffects.none(),
    ),
    "no code on a calendar rule": ("reading.missing.follows_a_rule", lambda *_: False),
    "spikes": ("data.spikes._peaks", lambda *_: []),
    "a spike may come back": ("pipeline.estimates.returning_spikes", lambda *_: None),
    "no spike if it recurs": ("data.spikes._recurring", _nothing),
    "no spike if it is explained": ("data.spikes._explains", lambda *_: False),
    "no spike if it is shared": ("data.spikes._unshared", lambda peaks, *_: peaks),
    "capacity": ("pipeline.found_bounds.Capacity.of", lambda *_: None),
    "zero when shut": ("data.bounds._CHANCE", 1e-300),
    "a predictor's range": ("data.schema._MARGIN", 1e6),
    "last year's peaks": ("recipes.pooled.choice._has_peaks", lambda *_: False),
    "unsound members": ("recipes.pooled.choice._FEW_HORIZONS", 0),
}


def score(case: Case, recipe: str) -> Record:
    """Fits on all but the test rows, and forecasts those."""
    table = case.table
    owner = table[case.options["id"]] if "id" in case.options else np.zeros(len(table))
    ahead = case.horizon - table.groupby(owner).cumcount(ascending=False)
    past, test = table[ahead < 1], table[ahead >= 1]
    future = test.drop(columns="y") if case.options.get("known") else None
    model = Forecaster(case.horizon, targets="y", recipe=recipe, **case.options).fit(past)
    rows = model.predict(past, future=future, quantiles=DECILES)

    actual = test["y"].to_numpy()
    errors = actual[:, None] - rows[list(map(str, DECILES))].to_numpy()
    back = case.season * np.ceil(ahead[test.index] / case.season).astype(int)
    naive = table["y"].to_numpy()[test.index - back]
    size = max(np.abs(actual).mean(), past["y"].abs().median(), 1e-9)
    return {
        "wql": 2 * (errors * (np.array(DECILES) - (errors < 0))).mean() / size,
        "mean_error": np.abs(actual - rows["forecast"]).mean() / size,
        "naive": np.abs(actual - naive).mean() / size,
        "held": ((rows["lower"] <= actual) & (actual <= rows["upper"])).mean(),
        "no_width": (rows["lower"] >= rows["upper"]).mean(),
    }


def run(folder: Path | None, kind: str, recipe: str, seeds: list[int], without: str) -> Record:
    """Scores a series of the kind for each seed in a range."""
    logging.getLogger("yformer").setLevel(logging.ERROR)
    with contextlib.ExitStack() as stack:
        if without:
            name, replacement = RULES[without]
            stack.enter_context(mock.patch(f"yformer.{name}", replacement))
        cases = (KINDS[kind](np.random.default_rng([x, *kind.encode()])) for x in range(*seeds))
        scores = pd.DataFrame([score(case, recipe) for case in cases])
    return {str(name): [float(f"{x:.4g}") for x in scores[name]] for name in scores}


def _ratios(record: Record, name: str = "wql") -> np.ndarray:
    return (np.array(record[name]) + _FLOOR) / (np.array(record["naive"]) + _FLOOR)


def _cells(records: list[Record]) -> list[str]:
    wql, error = (np.concatenate([_ratios(x, y) for x in records]) for y in ("wql", "mean_error"))
    held = np.mean([x["held"] for x in records])
    means = (statistics.geometric_mean(x) for x in (wql, error))
    return [*(f"{x:.2f}" for x in (*means, wql.max())), f"{held:.0%}"]


def _print_kinds(records: list[Record]) -> None:
    rows = {(x["run"]["kind"],): _cells([x]) for x in records} | {("all",): _cells(records)}
    sweeps.print_table(["WQL", "MAE of the mean", "worst WQL", "in 90%"], rows, "kind")


def _print_rules(usual: list[Record], others: list[Record]) -> None:
    rows = {}
    for rule in RULES:
        own = [x for x in others if x["run"]["without"] == rule]
        changes = {
            x["run"]["kind"]: statistics.geometric_mean(_ratios(y) / _ratios(x))
            for x, y in zip(usual, own, strict=True)
        }
        best, worst = (f(changes, key=lambda x: changes[x]) for f in (max, min))
        rows[rule,] = [
            f"{statistics.geometric_mean(changes.values()):.3f}",
            f"{best}, {changes[best]:,.2f}",
            f"{worst}, {changes[worst]:.2f}" if changes[worst] < 1 - _CHANGED else "",
        ]
    titles = ["WQL without it", "it helps most", "it harms most"]
    sweeps.print_table(titles, rows, "rule")


def main() -> None:
    parser = sweeps.parser(__doc__, "catalogue.jsonl", seeds=8)
    parser.add_argument("--first-seed", type=int, default=0, help="tune on 1000 and above")
    parser.add_argument("--only", choices=("kinds", "rules"))
    parser.add_argument("--kind", action="append", choices=KINDS, help="the default is all")
    options = parser.parse_args()
    kinds = options.kind or list(KINDS)

    def measured(recipe: str, count: int, rules: list[str]) -> list[Record]:
        seeds = [options.first_seed, options.first_seed + count]
        keys = [
            {"kind": kind, "recipe": recipe, "seeds": seeds, "without": rule}
            for rule in rules
            for kind in kinds
        ]
        return sweeps.measure(run, keys, options)

    if options.only != "rules":
        _print_kinds(measured("default", options.seeds, [""]))
    if options.only != "kinds":
        records = measured("quick", min(options.seeds, _RULE_SEEDS), ["", *RULES])
        _print_rules(records[: len(kinds)], records[len(kinds) :])


if __name__ == "__main__":
    main()
