"""Does the default recipe's Yformer gain from a longer or finer history?

`python -m bench.forecasting.tokens` runs it.

Each run corrects the same linear forecast, and all but the first take the same few steps. The
whole correction is scored on validation rows. No test row is read.
"""

import dataclasses
import logging
import math
import time
from pathlib import Path

import torch

from bench.forecasting import sweeps
from bench.forecasting.suite_data import PRICE_TEST_ROWS, PRICES, load
from yformer.benchmark import datasets
from yformer.benchmark.runs import Record
from yformer.data.prepare import Prepared, prepare
from yformer.data.windows import channels
from yformer.models.blocks import Attention
from yformer.reading.reader import Reading
from yformer.recipes.design import Design
from yformer.recipes.pooled.members.regression import blend, member, plan
from yformer.recipes.pooled.members.regression.corrected import Corrected
from yformer.runtime.machine import Machine
from yformer.settings import Settings
from yformer.training.loop import train
from yformer.training.scoring import forecasts, mse

DATA = ("price_np", "ETTm1")
# The rows read, the rows in a token, and the attention. Up to 2,560 tokens, blocks is dense.
READINGS = [(0, 0, "standard"), (720, 24, "standard"), (720, 4, "standard"), (720, 4, "dense")]
READINGS += [(720, 1, x) for x in ("standard", "informer", "dense")]
READINGS += [(2016, 1, x) for x in ("standard", "blocks")]
_STEPS = 300  # of the short schedule, which the longest readings can afford
_BATCH = 32  # samples in each of those steps
_SCORED = 1400  # validation samples


def _prepared(folder: Path | None, name: str) -> Prepared:
    if name in PRICES:
        table = Reading().tidy(load(folder, name)[:-PRICE_TEST_ROWS]).table
        return prepare(table, Settings(24, ("price",), tuple(table.columns[1:3])))
    data = datasets.load(name, "M", folder)
    return prepare(data.table[: data.validation.stop], Settings(96), data.validation)


def _run(
    folder: Path | None, name: str, rows: int, patch: int, variant: str, short: bool
) -> Record:
    logging.getLogger("yformer").setLevel(logging.ERROR)
    prepared, machine = _prepared(folder, name), Machine.start(None)
    horizon, panel = prepared.split.horizon, prepared.split.panel
    design = Design(
        model="yformer",
        config={},
        history=1,
        horizon=horizon,
        targets=panel.targets.shape[1],
        known=channels(panel.known_categories),
        cycle=prepared.timeline.cycle,
    )
    design, schedule = plan.with_model(plan.with_linears(design, prepared), prepared, rows, patch)
    linear = blend.fit(prepared, design.linears)
    torch.manual_seed(0)
    network = member.network(design)
    assert isinstance(network, Corrected)
    network.linear.load_state_dict(linear.state_dict())
    for layer in network.modules():
        if isinstance(layer, Attention) and not layer.dense:
            layer.dense = variant == "dense"
            layer.variant = layer.variant if layer.dense else variant
    if short:
        schedule = dataclasses.replace(schedule, max_steps=_STEPS, batch_size=_BATCH)
    training, validation = (
        windows(design.history).but(by_column=True)
        for windows in (prepared.split.training, prepared.split.validation)
    )
    start = time.monotonic()
    train(network, training, None, schedule, machine)
    seconds = round(time.monotonic() - start, 1)
    validation = validation.at_most(_SCORED // validation.per_window)
    whole, alone = (
        mse(forecasts(x, validation, machine), validation.truth())
        for x in (network, network.linear)
    )
    tokens = sum(math.ceil(x / design.patch) for x in (design.recent, design.horizon))
    return {"tokens": tokens, "over_linear": whole / alone, "seconds": seconds}


def main() -> None:
    options = sweeps.parser(__doc__, "tokens.jsonl", seeds=1).parse_args()
    keys = [
        {"name": name, "rows": rows, "patch": patch, "variant": variant, "short": i > 0}
        for i, (rows, patch, variant) in enumerate([READINGS[0], *READINGS])
        for name in DATA
    ]
    table: dict[tuple[object, ...], list[str]] = {}
    for x in sweeps.measure(_run, keys, options):
        _, rows, patch, variant, short = x["run"].values()
        own = "the recipe's" + ("" if short else ", with its own schedule")
        row = table.setdefault((rows, patch, variant) if rows else (own,), [])
        row += [f"{x['tokens']:,}", f"{x['over_linear']:.3f}", f"{x['seconds']:.0f} s"]
    titles = [x for name in DATA for x in (f"{name}: tokens", "MSE", "time")]
    sweeps.print_table(titles, table, "rows, rows a token, attention")


if __name__ == "__main__":
    main()
