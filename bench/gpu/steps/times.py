"""The function, the layer and the blocks variant, each beside the fastest dense kernel."""

from collections.abc import Iterator

import torch

from ...attention import contenders, suite
from ...attention.case import Case
from ..shapes import Shape
from . import picking, timing
from .visit import BACKENDS, DEVICE, Visit

_RIVALS = {"probsparse": "sdpa", "layer": "multihead"}
_PROMPTS = [Shape(1, n, backward=x) for n in (8192, 32_768, 65_536, 131_072) for x in (False, True)]
_STEPS = [Shape(*x, step=True) for x in ((1, 32_768), (1, 131_072), (16, 32_768))]


def _cases(visit: Visit) -> Iterator[Case]:
    """Yields the cases to time.

    bfloat16 has every shape. The other dtypes have the first, since each is compiled anew.
    """
    sizes = [(1, 64)] if visit.rehearsal else [(32, 720), (8, 2880), (1, 16_384)]
    settings = [(x, size, "bfloat16") for x in _RIVALS for size in sizes]
    settings += [("probsparse", sizes[0], x) for x in ("float16", "float32")]
    for name, (batch, length), dtype in settings:
        yield from suite.modes(Case(name, batch, length, 1 if visit.rehearsal else 8, dtype=dtype))


def _title(case: Case) -> str:
    kind = "layer" if case.contender == "layer" else "function"
    passes = "with backward" if case.backward else "forward"
    mask = "causal " if case.causal else ""
    return f"{kind} B={case.batch} L={case.length} {mask}{passes}, {case.dtype}"


def run(visit: Visit) -> None:
    available = visit.backends()
    for case in _cases(visit):
        dense = {}
        with visit.attempt(f"{_title(case)}, dense"):
            rival = contenders.prepare(case.but(contender=_RIVALS[case.contender]), DEVICE)
            dense = timing.of_dense_kernels(visit, rival)
        for backend in available:
            name = f"{_title(case)}, {BACKENDS[backend]}"
            with visit.attempt(name), contenders.settings(case.but(backend=backend)):
                ours = timing.measure(visit, contenders.prepare(case, DEVICE))
                visit.record(name, **timing.figures(ours, dense))
        peer = case.but(contender="huggingface")
        if case.dtype == "float32" and not contenders.obstacle(peer):
            with visit.attempt(name := f"{_title(case)}, Hugging Face's ProbSparse"):
                theirs = timing.measure(visit, contenders.prepare(peer, DEVICE))
                visit.record(name, **timing.figures(theirs, dense))
    if visit.backends("blocks"):
        for shape in (*visit.some(_PROMPTS, 2), *visit.some(_STEPS)):
            with visit.attempt(name := f"{picking.sized(visit, shape).title}, bfloat16"):
                visit.record(name, **picking.race(visit, shape, torch.bfloat16))
