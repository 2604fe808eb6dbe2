"""An estimate of our speed beside dense attention on three RTX cards. It needs no GPU.

`python -m bench.gpu.estimate [--json] [--kernels]`. docs/gpu.md has the formula.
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
from . import memory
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
    for (card, case), (ours, dense) in pairs.items():
        device = {x: sum(y.microseconds(card) for y in work[x]) for x in (ours, dense)}
        yield {
            "card": card.name,
            "case": title(case),
            "backend": card.backend,
            "host_us": round(host[ours], 1),
            "launches": len(work[ours]),
            "device_us": round(device[ours], 1),
            "dense_host_us": round(host[dense], 1),
            "dense_launches": len(work[dense]),
            "dense_device_us": round(device[dense], 1),
            "speed_up": round(max(host[dense], device[dense]) / max(host[ours], device[ours]), 2),
            "kernels": [
                {"name": x.name, **{key: round(y, 1) for key, y in x.bounds(card).items()}}
                for x in work[ours]
            ],
        }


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
    found = list(rows(cases(), cards))
    for row in found if not options.kernels else ():
        del row["kernels"]
    if options.json or options.kernels:
        print("[" + ",\n".join(map(json.dumps, found)) + "]")
    else:
        print(tables(found))


if __name__ == "__main__":
    main()
