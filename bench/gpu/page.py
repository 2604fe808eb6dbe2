"""The page that a run on a card ends with, for its owner to paste into a bug report.

`python -m bench.gpu.page` measures its tables alone.
"""

import contextlib
import io
import statistics

import torch

from probsparse import __main__ as report

from ..attention import contenders, peak, race, suite
from ..attention.case import Case
from ..attention.results import Result, Results
from ..attention.tables import LAYER_TITLES, TITLES
from ..markdown import Cell, table
from . import estimate, memory
from .counter import count
from .work import CARDS, Card

_TITLES = TITLES | LAYER_TITLES | {"flash": "flash SDPA", "blocks": "blocks"}
_ESTIMATED = ("probsparse", "layer", "flash", "multihead")
_NOTES = (
    "The share of the bandwidth sets the least bytes that attention must move in that time against "
    "the rate of torch.addcmul on this card. An estimate is of the device's time alone, and the "
    "measured time includes the host's, with a wait for the result."
)


def page(results: Results) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        report.main()
    tables = (_table(results, *x) for x in suite.on_the_page().items())
    return "\n\n".join(filter(None, [f"```\n{text.getvalue()}```", *tables, _NOTES]))


def _estimated_card() -> Card:
    """This card if the estimate has its data sheet, and else the newest that it has."""
    return next((x for x in CARDS if torch.cuda.get_device_name().endswith(x.name)), CARDS[-1])


def _estimates(results: Results, cases: list[Case]) -> dict[Case, float]:
    """In milliseconds, for the cases that ran and that the estimate covers."""
    covered = [
        x
        for x in (case.but(backward=backward) for case in cases for backward in suite.BOTH)
        if results.ms(x) and x.dtype == "float16" and x.contender in _ESTIMATED
    ]
    found = estimate.device_microseconds(covered, _estimated_card()) if covered else {}
    return {case: x / 1e3 for case, x in found.items()}


def _table(results: Results, like: Case, cases: list[Case]) -> str:
    estimates = _estimates(results, cases)
    header = ["ms", f"estimated for an {_estimated_card().name}", "of the bandwidth"]
    header += ["MiB, measured", "MiB, counted"]
    rows = [
        [_title(x), *(z for y in suite.BOTH for z in _cells(results, estimates, x.but(backward=y)))]
        for x in cases
    ]
    title = f"B = {like.batch}, H = {like.heads}, L = {like.length:,}, D = {like.dim}, {like.dtype}"
    header = ["", *header, f"with backward: {header[0]}", *header[1:]]
    return table(title + ", causal" * like.causal, header, rows)


def _title(case: Case) -> str:
    return _TITLES[case.contender] + f", {memory.BACKENDS.get(case.backend)}" * bool(case.backend)


def _cells(results: Results, estimates: dict[Case, float], case: Case) -> list[Cell]:
    result, share, counted = results.get(case, Result()), None, None
    stream = case.but(contender="stream", backend="", backward=False)
    if result.median_ms and (least := results.ms(stream)):
        # Like addcmul, the forward pass moves four tensors. The backward pass moves six more.
        share = f"{least * (2.5 if case.backward else 1) / result.median_ms:.0%}"
    countable = case.backend or case.contender == "neuralforecast"
    if case in results and countable and not memory.obstacle(case):
        counted = count(case).peak / 2**20
    measured, estimated = (x and f"{x:.3f}" for x in (result.median_ms, estimates.get(case)))
    return [result.note or measured, estimated, share, result.peak_mib, counted]


def main() -> None:
    """Times and weighs one table at a time, and prints each as it is done."""
    for like, rows in suite.on_the_page().items():
        cases = [x.but(backward=backward) for x in rows for backward in suite.BOTH]
        cases += [like.but(contender="stream")] * (like.contender == "probsparse")
        cases = [x for x in cases if not contenders.obstacle(x)]
        times, results = race.run(cases, 3), Results()
        for case in cases:
            results[case] = Result(note=peak.DOES_NOT_FIT)
            if case in times:
                median = 1e3 * statistics.median(times[case])
                results[case] = Result(median, peak_mib=peak.measure(case) / 2**20)
        print(_table(results, like, rows), end="\n\n", flush=True)
    print(_NOTES)


if __name__ == "__main__":
    main()
