"""An estimate of our speed beside dense attention on three RTX cards. It needs no GPU.

`python -m bench.gpu.estimate [--json] [--kernels] [--blocks]`. docs/gpu.md has the formula.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

from .. import markdown
from ..attention import contenders
from ..attention.case import Case
from . import blocks, memory
from .work import CARDS, Card, Work

SHAPES = ((32, 720), (8, 2880), (1, 16_384), (1, 65_536))
SETTINGS: dict[str, dict[str, object]] = {
    "": {},
    "causal": {"causal": True},
    "padding": {"padding": True},
    "dropout": {"dropout": 0.1},
}
RIVALS = {"probsparse": "sdpa", "layer": "multihead"}
Row = dict[str, Any]


def cases() -> list[Case]:
    return [
        Case(contender, *shape, dtype="float16", backward=backward).but(**setting)
        for contender, shape, setting, backward in itertools.product(
            RIVALS, SHAPES, SETTINGS.values(), (False, True)
        )
    ]


def title(case: Case, passes: bool = True) -> str:
    words = ["layer" if case.contender == "layer" else "function", f"B={case.batch}"]
    words += [f"L={case.length}", *(x for x in SETTINGS if x and getattr(case, x))]
    return " ".join([*words, *["with backward" if case.backward else "forward"] * passes])


def _launches(case: Case) -> list[Work]:
    from . import launches

    return launches.of(case)


def _host(all_cases: list[Case]) -> dict[Case, float]:
    from . import host

    return host.microseconds(all_cases)


@contextlib.contextmanager
def _workers() -> Iterator[ProcessPoolExecutor]:
    """New processes, which have loaded neither a driver nor Triton's interpreter."""
    context, count = multiprocessing.get_context("spawn"), min(os.cpu_count() or 1, 8)
    compiling = mock.patch.dict(os.environ, TRITON_INTERPRET="0")
    with compiling, ProcessPoolExecutor(count, context) as pool:
        yield pool


def device_microseconds(chosen: Sequence[Case], card: Card) -> dict[Case, float]:
    with _workers() as pool:
        work = zip(chosen, pool.map(_launches, chosen), strict=True)
        return {case: sum(x.microseconds(card) for x in launches) for case, launches in work}


def rows(chosen: Sequence[Case], cards: Sequence[Card] = CARDS) -> Iterator[Row]:
    pairs = {
        (card, x): (x.but(backend=card.backend), x.but(contender=RIVALS[x.contender]))
        for card in cards
        for x in chosen
    }
    needed = list(dict.fromkeys(itertools.chain(*pairs.values())))
    with _workers() as pool:
        work = dict(zip(needed, pool.map(_launches, needed, chunksize=8), strict=True))
        host = pool.submit(_host, needed).result()
    for (card, case), both in pairs.items():
        yield _row(card, title(case), *((host[x], work[x]) for x in both))


def rows_of_blocks(shapes: Sequence[blocks.Shape], cards: Sequence[Card] = CARDS) -> Iterator[Row]:
    sparse = [x for x in shapes if any(not x.is_dense(card.backend) for card in cards)]
    with _workers() as pool:
        work = dict(zip(sparse, pool.map(blocks.of_sparse, sparse), strict=True))
        host = pool.submit(blocks.host_microseconds).result()
    for card, x in itertools.product(cards, shapes):
        dense, route = blocks.of_dense(x), "dense" if x.is_dense(card.backend) else "sparse"
        ours = host[route, x.step, x.backward], dense if route == "dense" else work[x]
        row = _row(card, x.title, ours, (host["flash", x.step, x.backward], dense))
        yield row | {"backend": "dense"} if route == "dense" else row


def _row(card: Card, case: str, *contenders: tuple[float, list[Work]]) -> Row:
    """Ours and then the dense one, each as its host's time and its launches."""
    row: Row = {"card": card.name, "case": case, "backend": card.backend}
    times = []
    for prefix, (host, work) in zip(("", "dense_"), contenders, strict=True):
        device = sum(x.microseconds(card) for x in work)
        times.append(max(host, device))
        row[f"{prefix}host_us"], row[f"{prefix}launches"] = round(host, 1), len(work)
        row[f"{prefix}device_us"] = round(device, 1)
    kernels = [
        {"name": x.name, **{key: round(y, 1) for key, y in x.bounds(card).items()}}
        for x in contenders[0][1]
    ]
    return row | {"speed_up": round(times[1] / times[0], 2), "kernels": kernels}


def table_of_blocks(found: Sequence[Row]) -> str:
    cells: dict[str, dict[str, str]] = {}
    for x in found:
        how = "dense" if x["backend"] == "dense" else f"{x['launches']} launches"
        cells.setdefault(x["case"], {})[x["card"]] = f"{x['speed_up']:.2f}, {how}"
    header = ["", *dict.fromkeys(x["card"] for x in found)]
    body = [[case, *by_card.values()] for case, by_card in cells.items()]
    return markdown.table("Estimated, not measured: the blocks variant over flash", header, body)


def tables(found: Sequence[Row]) -> str:
    """One of the speed-ups on all the cards, and one of each card's times."""
    by_name = {(x["card"], x["case"]): x for x in found}
    cards = list(dict.fromkeys(x["card"] for x in found))

    def both(card: str, case: Case, key: str, digits: int = 0) -> str:
        pair = [by_name[card, title(case.but(backward=x))][key] for x in (False, True)]
        return " / ".join(f"{x:,.{digits if x < 10 else 0}f}" for x in pair)

    shown = [x for x in cases() if not x.backward and (cards[0], title(x)) in by_name]
    body = [[title(x, False), *(both(card, x, "speed_up", 2) for card in cards)] for x in shown]
    heading = "Estimated, not measured, forward / with backward:"
    parts = [markdown.table(f"{heading} the speed-up over dense attention", ["", *cards], body)]
    keys = ("host_us", "launches", "device_us", "dense_host_us", "dense_device_us")
    header = ["", "host", "launches", "device", "dense: host", "device"]
    for card in cards:
        body = [[title(x, False), *(both(card, x, key) for key in keys)] for x in shown]
        parts.append(markdown.table(f"{heading} microseconds on an {card}", header, body))
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print a list of rows")
    parser.add_argument("--kernels", action="store_true", help="add each launch's bounds to them")
    parser.add_argument("--blocks", action="store_true", help="only the blocks variant")
    options = parser.parse_args()
    cards = []
    for card in CARDS:
        ask = contenders.obstacle if contenders.DEVICE == "cuda" else memory.obstacle
        if obstacle := ask(Case("probsparse", backend=card.backend)):
            print(f"The {card.name} is left out: {obstacle}", file=sys.stderr)
        else:
            cards.append(card)
    if not cards:
        sys.exit(1)
    standard = [] if options.blocks else list(rows(cases(), cards))
    of_blocks = list(rows_of_blocks(blocks.SHAPES, cards))
    found = standard + of_blocks
    for row in found if not options.kernels else ():
        del row["kernels"]
    if options.json or options.kernels:
        print("[" + ",\n".join(map(json.dumps, found)) + "]")
    else:
        print(*[tables(standard)] if standard else [], table_of_blocks(of_blocks), sep="\n\n")


if __name__ == "__main__":
    main()
