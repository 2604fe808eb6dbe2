"""Which cases run. The short suite has the main ones, and --sweep adds the rest."""

import itertools
import random
from collections.abc import Iterator
from typing import NamedTuple

from .case import LAYERS, PRODUCTS, Case

BOTH = (False, True)
HEADLINE = Case("probsparse")
KERNELS = (HEADLINE, HEADLINE.but(batch=24, length=900), HEADLINE.but(batch=8, length=2880))
ONE_HEAD = HEADLINE.but(batch=1, heads=1, length=65_536)
SCALING = HEADLINE.but(batch=1, heads=4, backward=True)
BLOCKS = Case("blocks", batch=1, length=16_384, causal=True)
BLOCKS_LENGTHS = (4096, 16_384, 65_536, 262_144)
LAYER = Case("layer")
NEARBY = LAYER.but(batch=24, length=900)
OTHER_LAYERS = (LAYER.but(factor=3), LAYER.but(batch=8, length=2880), LAYER.but(dim=16))
LAYER_SCALING = LAYER.but(batch=1, backward=True)
MODEL = Case("yformer", batch=16, heads=4, dim=32, backward=True, dropout=0.05)
MODEL_SIZES = (MODEL, MODEL.but(batch=8, heads=8, dim=64))
PLAIN = ("plain", "plain-pieces", "plain-compiled")


class Scope(NamedTuple):
    sweep: bool
    gpu: bool
    baseline: str  # a revision of ours to run beside, or ""

    @property
    def wide(self) -> bool:
        """Tells whether more than the short suite runs.

        A GPU has time for more than a CPU's short suite.
        """
        return self.sweep or self.gpu


def modes(*cases: Case) -> list[Case]:
    return [x.but(causal=c, backward=b) for x in cases for b in BOTH for c in BOTH]


def ours(case: Case, scope: Scope) -> list[Case]:
    cases = [case, case.but(backend="cuda")] if scope.gpu else [case]
    return [*cases, case.but(revision=scope.baseline)] if scope.baseline else cases


def dense(layer: Case) -> Case:
    return layer.but(contender="multihead", factor=5)


def both_ways(rival: Case, scope: Scope) -> list[Case]:
    """Returns the rival eager and compiled.

    A GPU's compiler needs Triton, which not every card has.
    """
    return [rival] if scope.gpu else [rival, rival.but(compiled=True)]


def faster_than_sdpa(case: Case, scope: Scope) -> list[Case]:
    """Returns the other exact attentions that can run the case."""
    if scope.gpu:
        return []
    names = ["exact"] if case.backward else ["exact", "zentorch"]
    if case.causal and case.dtype == "bfloat16" and not case.backward:
        names.append("pace")
    return [case.but(contender=name) for name in names]


def kernels(scope: Scope) -> Iterator[Case]:
    for case in modes(*KERNELS[: 1 + scope.wide + scope.sweep]):
        main, rivalled = case.length == HEADLINE.length, scope.wide or not case.causal
        if case.causal and not main:
            continue
        simplest = not (case.backward or case.causal)
        names = ["stream", *PRODUCTS] if simplest else []
        if scope.wide or simplest:
            names.append("neuralforecast")
        if main and scope.wide:
            names += ["probsparse-informer", "plain"]
        if main and scope.sweep:
            names += [*PLAIN[1:], "huggingface"]
        yield from (*ours(case, scope), *(case.but(contender=name) for name in names))
        for like in (case, case.but(dtype="bfloat16")) if main else ():
            rivals = both_ways(like.but(contender="sdpa"), scope)[: 1 + scope.sweep]
            yield from (like, *(rivals if rivalled else []), *faster_than_sdpa(like, scope))


def settings(scope: Scope) -> Iterator[Case]:
    if not scope.wide:
        return
    for case in modes(HEADLINE):
        yield from ours(case.but(dtype="bfloat16"), scope._replace(baseline=""))
        yield from (case.but(padding=True), case.but(dropout=0.1), case.but(isa="avx2"))
        if not scope.gpu:
            yield case.but(reuse=False)
        stages = ["attend"] if case.backward else ["measure", "select", "attend"]
        yield from (case.but(contender=name) for name in stages)
        if scope.gpu:
            yield case.but(contender="plain", dtype="bfloat16")
    if scope.sweep and not scope.gpu:
        for case in modes(ONE_HEAD):
            yield from (case.but(threads=1), case.but(threads=2))


def short(sweep: bool) -> list[Case]:
    shapes = [(96, 64), (32, 64)]
    if sweep:
        shapes = [(16, 64), *itertools.product((32, 64, 96, 192), (16, 64, 128))]
    return modes(*[HEADLINE.but(length=length, dim=dim) for length, dim in shapes])


def blocks(scope: Scope) -> Iterator[Case]:
    if not scope.wide:
        yield from (BLOCKS, BLOCKS.but(contender="sdpa"), *faster_than_sdpa(BLOCKS, scope))
        return
    for length in BLOCKS_LENGTHS:
        names = ("blocks", "sdpa", "flex")[: 3 if length < BLOCKS_LENGTHS[-1] else 1]
        for name, backward in itertools.product(names, BOTH):
            yield (case := BLOCKS.but(contender=name, length=length, backward=backward))
            if name == "sdpa":
                yield from faster_than_sdpa(case, scope)


def layer_shapes(sweep: bool) -> list[Case]:
    shapes = [LAYER.but(dtype=x) for x in ("float32", "bfloat16", "autocast")]
    return [*shapes, NEARBY, NEARBY.but(dtype="bfloat16"), *OTHER_LAYERS] if sweep else shapes


def layers(scope: Scope) -> Iterator[Case]:
    for case in modes(*layer_shapes(scope.wide)):
        yield from ours(case, scope)
        main = case.length == LAYER.length and case.width == LAYER.width
        if case.dtype != "autocast" and (not case.causal or (scope.sweep and main)):
            yield from both_ways(dense(case), scope)
            if not scope.gpu:
                yield case.but(contender="layer-exact", factor=5)
        if scope.sweep and case.dtype == "float32" and case.length != NEARBY.length:
            yield case.but(contender="layer-projected")
    if scope.sweep and not scope.gpu:
        yield from (x.but(reuse=False) for x in modes(LAYER))


def random_layers() -> list[Case]:
    """Returns shapes that nothing was tuned on, most of them near where the plans change."""
    rng, shapes = random.Random(0), list[Case]()
    while len(shapes) < 40:
        case = LAYER.but(
            batch=rng.choice((1, 2, 4, 8, 16, 32, 64)),
            length=round(32 * 100 ** rng.random() ** 1.5),
            heads=rng.choice((1, 2, 4, 8, 12, 16)),
            dim=rng.choice((16, 32, 48, 64, 128)),
            factor=rng.choice((1, 3, 5, 5, 10)),
        )
        if case.batch * case.length * case.width**2 < 1e9 and case.width <= 1024:
            shapes.append(case)
    return modes(*shapes)


def scaling(scope: Scope) -> Iterator[Case]:
    longest = {  # as powers of 2: in the short suite, and in the sweep
        "probsparse": (16, 20),
        "plain": (0, 20),
        "neuralforecast": (0, 20),
        "huggingface": (0, 14),
        "sdpa": (12, 14),
        "layer": (0, 16),
        "multihead": (0, 14),
    }
    for name, powers in longest.items():
        like = LAYER_SCALING if name in LAYERS else SCALING
        for power in range(10, powers[scope.wide] + 1, 2):
            yield like.but(contender=name, length=2**power)


def models(scope: Scope) -> Iterator[Case]:
    for case in MODEL_SIZES if scope.wide else ():
        yield from ours(case, scope)
        names = ["informer", "informer-converted"] if scope.sweep or case != MODEL else []
        if scope.sweep or case == MODEL:
            names.append("yformer-dense")
        yield from (case.but(contender=name) for name in names)


def weighed(scope: Scope) -> set[Case]:
    """Returns the cases whose memory is measured too."""
    peers = ("probsparse-informer", "plain", "sdpa", "neuralforecast", "huggingface")
    cases = [*scaling(scope), *modes(HEADLINE)] if scope.wide else []
    cases += [case for case in blocks(scope) if case.contender == "blocks"]
    for backward in BOTH if scope.sweep else [False]:
        names: tuple[str, ...] = (
            ("probsparse", *peers) if scope.wide else ("probsparse", "sdpa", "neuralforecast")
        )
        cases += [HEADLINE.but(contender=name, backward=backward) for name in names]
        names = ("layer", "layer-projected", "multihead")
        cases += [LAYER.but(contender=name, backward=backward) for name in names]
    return {*cases, *(models(scope) if scope.sweep else [])}


def timed(scope: Scope) -> list[Case]:
    """Returns the cases to time, with those of a race side by side."""
    cases = [*kernels(scope), *settings(scope), *blocks(scope), *layers(scope), *models(scope)]
    for case in short(scope.sweep) if scope.wide else ():
        cases += [case, case.but(contender="sdpa"), *faster_than_sdpa(case, scope)]
    for case in random_layers() if scope.sweep else ():
        cases += [*ours(case, scope), case.but(contender="layer-projected")]
    cases = list(dict.fromkeys([*cases, *scaling(scope)]))
    races = list(dict.fromkeys(case.race for case in cases))
    return sorted(cases, key=lambda case: races.index(case.race))
