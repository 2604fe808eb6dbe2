"""Which cases run. The short suite takes under 10 minutes on 2 cores; --sweep adds the rest."""

import itertools
from collections.abc import Iterator

from .case import Case

BOTH = (False, True)
HEADLINE = Case("probsparse")
LONG = HEADLINE.but(batch=8, length=2880)
SCALING = HEADLINE.but(batch=1, heads=4, backward=True)
ONE_HEAD = HEADLINE.but(batch=1, heads=1, length=65_536)
MODEL = Case("yformer", batch=16, heads=4, dim=32, backward=True, dropout=0.05)


def modes(case: Case) -> list[Case]:
    return [case.but(causal=c, backward=b) for b, c in itertools.product(BOTH, BOTH)]


def ours(case: Case, gpu: bool) -> list[Case]:
    return [case, case.but(backend="cuda")] if gpu else [case]


def headline(sweep: bool, gpu: bool) -> Iterator[Case]:
    for case in modes(HEADLINE) + modes(LONG):
        main = case.length == HEADLINE.length
        if not (sweep or main) and case.causal:
            continue
        yield from ours(case, gpu)
        names = [] if case.backward else ["floor"]
        names += ["probsparse-informer", "plain", "plain-pieces", "sdpa", "neuralforecast"]
        names += ["plain-compiled"] * (sweep or (main and not case.causal))
        names += ["huggingface"] * (main and (sweep or not case.causal))
        yield from (case.but(contender=name) for name in names)


def settings(sweep: bool, gpu: bool) -> Iterator[Case]:
    for case in modes(HEADLINE) + modes(LONG) * sweep:
        yield from ours(case.but(dtype="bfloat16"), gpu)
        yield from (case.but(padding=True), case.but(dropout=0.1), case.but(isa="avx2"))
        stages = ["attend"] if case.backward else ["measure", "select", "attend"]
        yield from (case.but(contender=name) for name in stages)
        if gpu or (sweep and case.length == HEADLINE.length):
            yield from (case.but(contender=name, dtype="bfloat16") for name in ("plain", "sdpa"))
    for case in [] if gpu else modes(ONE_HEAD):
        yield from (case.but(threads=1), case.but(threads=2))


def short(sweep: bool) -> Iterator[Case]:
    shapes = [(96, 64), (32, 16), (32, 64), (32, 128)]
    if sweep:
        shapes = [(16, 64), *itertools.product((32, 48, 64, 96, 192), (16, 32, 64, 128))]
    for length, dim in shapes:
        for case in modes(HEADLINE.but(length=length, dim=dim)):
            yield from (case, case.but(contender="sdpa"))


def scaling(sweep: bool, gpu: bool) -> Iterator[Case]:
    longest = {"probsparse": 20, "plain": 16, "neuralforecast": 12, "sdpa": 12}  # as powers of 2
    if sweep or gpu:
        longest = {"probsparse": 20, "plain": 20, "neuralforecast": 20, "sdpa": 15}
    for name, power in longest.items():
        for length in range(12, power + 1, 1 if name == "sdpa" else 2):
            case = SCALING.but(contender=name, length=2**length)
            yield case
            if name == "probsparse" and sweep:
                yield case.but(causal=True)


def model(sweep: bool) -> Iterator[Case]:
    yield from (MODEL, MODEL.but(backend="reference"), MODEL.but(contender="yformer-dense"))
    if sweep:
        yield from (MODEL.but(contender=name) for name in ("informer", "informer-converted"))


def memory(sweep: bool, gpu: bool) -> Iterator[Case]:
    for case in modes(HEADLINE) + modes(LONG) * sweep:
        yield from ours(case, gpu)
        if case == HEADLINE or (sweep and case == HEADLINE.but(backward=True)):
            names = ("probsparse-informer", "plain", "sdpa", "neuralforecast", "huggingface")
            yield from (case.but(contender=name) for name in names)
    yield from model(sweep)
    yield from scaling(sweep, gpu)


def timed(sweep: bool, gpu: bool) -> list[Case]:
    """Cases of one problem run back to back, so that the machine's drift spoils fewer ratios. Ours,
    which every ratio rests on, is timed before the others, among them and after them."""
    cases = list(
        dict.fromkeys([*headline(sweep, gpu), *settings(sweep, gpu), *short(sweep), *model(sweep)])
    )
    order = {problem: i for i, problem in enumerate(dict.fromkeys(x.problem for x in cases))}
    slow = ("plain", "plain-pieces", "plain-compiled", "sdpa", "neuralforecast", "huggingface")
    cases.sort(key=lambda case: (order[case.problem], case.contender in slow))
    timings: list[Case] = []
    for _, group in itertools.groupby(cases, lambda case: (case.problem, case.contender in slow)):
        timings += group
        timings += [x for x in modes(HEADLINE) + modes(LONG) if x.problem == timings[-1].problem]
    return [*timings, *scaling(sweep, gpu)]
