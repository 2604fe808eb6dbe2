"""The proof of the memory claim: a measured peak must grow no faster than L log L."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from ..markdown import Cell, table
from ..rows import Row
from . import contenders, peak, results, suite
from .case import Case

Curve = dict[int, int | None]  # bytes by length, with None for a call that did not fit

LEAST_DOUBLINGS = 6  # of L; over fewer, a quadratic term could hide
# From 3,200 keys on, the blocks variant keeps a bounded number of blocks for each query.
LENGTHS = tuple(4096 << i for i in range(LEAST_DOUBLINGS + 1))
SLACK = 1.1  # for the allocator's rounding, and for pages that a process held already

OURS = {
    "standard": suite.SCALING,
    "standard, causal": suite.SCALING.but(causal=True),
    "informer": suite.SCALING.but(contender="probsparse-informer"),
    "blocks, causal": suite.SCALING.but(contender="blocks", causal=True),
    "layer": suite.SCALING.but(contender="layer", plan="PROJECTED"),
}
# On a CPU a layer takes the quickest of three plans, whose constants differ. Each is held to the
# bound, so any choice among them is too.
ON_A_CPU = OURS | {
    "layer, partly folded": OURS["layer"].but(plan="PARTLY_FOLDED"),
    "layer, folded": OURS["layer"].but(plan="FOLDED"),
}
QUADRATIC_NAME = "dense, materialised"
QUADRATIC = suite.SCALING.but(contender="materialised")
QUADRATIC_LENGTHS = tuple(128 << i for i in range(LEAST_DOUBLINGS + 1))


def on_its_kernels(case: Case) -> Case:
    """Returns the case with our kernels forced.

    A GPU hands short calls of the blocks variant to torch, whose memory is not in question.
    """
    forced = case.but(backend="triton")
    picks = case.contender == "blocks" and contenders.DEVICE == "cuda"
    return forced if picks and not contenders.obstacle(forced) else case


def measure(name: str, case: Case, lengths: Sequence[int]) -> Iterator[Row]:
    """Yields a row for each length, up to the first that does not fit."""
    for length in lengths:
        size = peak.peak_bytes(case.but(length=length))
        row: Row = {"step": "memory", "case": name, "length": length}
        yield row | ({"note": peak.DOES_NOT_FIT} if size is None else {"peak_bytes": size})
        if size is None:
            return


def curves(rows: Iterable[Row]) -> dict[str, Curve]:
    found: dict[str, Curve] = {}
    for row in rows:
        if row["step"] == "memory" and "length" in row:
            found.setdefault(row["case"], {})[row["length"]] = row.get("peak_bytes")
    return found


def fitting(curve: Curve) -> dict[int, float]:
    return {length: size for length, size in sorted(curve.items()) if size}


def too_steep(curve: Curve) -> str:
    """Says where the curve rises faster than L log L, or "".

    Every pair of lengths is judged, since a fitted slope would hide a quadratic term that shows
    only at the end.
    """
    for (short, small), (long, large) in itertools.combinations(fitting(curve).items(), 2):
        allowed = long * math.log(long) / (short * math.log(short))
        if large / small > SLACK * allowed:
            return (
                f"it grows {large / small:.1f} times from L = {short:,} to {long:,}, "
                f"where L log L grows {allowed:.1f} times"
            )
    return ""


def objection(curve: Curve) -> str:
    """Says why the curve does not prove the claim, or ""."""
    lengths = list(fitting(curve))
    if steep := too_steep(curve):
        return steep
    if missing := [x for x, size in curve.items() if size is None]:
        return f"it {peak.DOES_NOT_FIT} at L = {missing[0]:,}"
    if not lengths or lengths[-1] < lengths[0] << LEAST_DOUBLINGS:
        return f"it was measured over fewer than {LEAST_DOUBLINGS} doublings of L"
    return ""


def as_table(found: dict[str, Curve]) -> str:
    lengths = sorted({x for name, curve in found.items() if name != QUADRATIC_NAME for x in curve})
    rows: list[list[Cell]] = []
    for name, curve in found.items():
        points = fitting(curve)
        sizes = [points[x] / 2**20 if x in points else None for x in lengths]
        cells = [
            peak.DOES_NOT_FIT if curve.get(x, 0) is None else y
            for x, y in zip(lengths, sizes, strict=True)
        ]
        slope = f"{results.slope(points):.2f}" if len(points) > 1 else None
        rows.append([name, *cells, slope, "no" if objection(curve) else "yes"])
    header = ["L", *(f"{x:,}" for x in lengths), "slope", "within L log L"]
    return table("Measured peak MiB beyond the inputs, forward and backward", header, rows)


def verdict(found: dict[str, Curve], device: str) -> str:
    """Says what these curves prove, and what they do not."""
    ours = {name: x for name, x in found.items() if name != QUADRATIC_NAME}
    lines = [f"NOT proved for {x}: {why}." for x in ours if (why := objection(ours[x]))]
    if steep := too_steep(found.get(QUADRATIC_NAME, {})):
        lines.append(f"Materialised dense attention fails the same check: {steep}.")
    if proved := [name for name, curve in ours.items() if not objection(curve)]:
        first, last = max(min(ours[x]) for x in proved), min(max(ours[x]) for x in proved)
        lines.append(
            f"Proved on {device}: peak memory grows no faster than L log L from L = {first:,} to "
            f"{last:,} ({math.log2(last / first):.0f} doublings) for: {'; '.join(proved)}."
        )
    return "\n".join(lines if proved else [*lines, f"Nothing was proved of memory on {device}."])
