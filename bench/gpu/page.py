"""The page that a run on a card ends with, for its owner to paste into a bug report."""

import contextlib
import io

from probsparse import __main__ as report

from ..attention import suite
from ..attention.case import Case
from ..attention.results import Result, Results
from ..attention.tables import LAYER_TITLES, TITLES
from ..markdown import Cell, table
from . import memory
from .counter import count

_TITLES = TITLES | LAYER_TITLES | {"flash": "flash SDPA", "blocks": "blocks"}


def page(results: Results) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        report.main()
    parts = [f"```\n{text.getvalue()}```"]
    header = ["", "ms", "of the bandwidth", "MiB, measured", "MiB, counted"]
    header += [f"with backward: {header[1]}", *header[2:]]
    for like, cases in suite.on_the_page().items():
        rows = [
            [_title(x), *_cells(results, x), *_cells(results, x.but(backward=True))] for x in cases
        ]
        title = f"B = {like.batch}, H = {like.heads}, L = {like.length:,}, D = {like.dim}"
        parts.append(table(f"{title}, {like.dtype}" + ", causal" * like.causal, header, rows))
    parts.append(
        "The share of the bandwidth sets the least bytes that attention must move in that time "
        "against the rate of torch.addcmul on this card."
    )
    return "\n\n".join(filter(None, parts))


def _title(case: Case) -> str:
    return _TITLES[case.contender] + f", {memory.BACKENDS.get(case.backend)}" * bool(case.backend)


def _cells(results: Results, case: Case) -> list[Cell]:
    result, share, counted = results.get(case, Result()), None, None
    stream = case.but(contender="stream", backend="", backward=False)
    if result.median_ms and (least := results.ms(stream)):
        # Like addcmul, the forward pass moves four tensors. The backward pass moves six more.
        share = f"{least * (2.5 if case.backward else 1) / result.median_ms:.0%}"
    countable = case.backend or case.contender == "neuralforecast"
    if case in results and countable and not memory.obstacle(case):
        counted = count(case).peak / 2**20
    return [result.note or result.median_ms, share, result.peak_mib, counted]
