"""Which cases run. The short suite has the main ones, and --sweep adds the rest."""

import itertools
import random
from collections.abc import Iterator
from typing import NamedTuple

from .case import LAYERS, Case

BOTH = (False, True)
HEADLINE = Case("probsparse")
KERNELS = (HEADLINE, HEADLINE.but(batch=24, length=900), HEADLINE.but(batch=8, length=2880))
ONE_HEAD = HEADLINE.but(batch=1, heads=1, length=65_536)
SCALING = HEADLINE.but(batch=1, heads=4, backward=True)
BLOCKS = Case("blocks", batch=1, length=16_384, causal=True)
BLOCKS_LENGTHS = (4096, 16_384, 65_536, 262_144)
LAYER = Case("layer")
LAYER_SHAPES = (LAYER, LAYER.but(factor=3), LAYER.but(batch=8, length=2880), LAYER.but(dim=16))
LAYER_SCALING = LAYER.but(batch=1, backward=True)
MODEL = Case("yformer", batch=16, heads=4, dim=32, backward=True, dropout=0.05)
MODEL_SIZES = (MODEL, MODEL.but(batch=8, heads=8, dim=64))
PLAIN = ("plain", "plain-pieces", "plain-compiled")


class Scope(NamedTuple):
    sweep: bool
    gpu: bool
    baseline: str  # a revision of ours to run beside, or ""


def modes(*cases: Case) -> list[Case]:
    return [x.but(causal=c, backward=b) for x in cases for b in BOTH for c in BOTH]


def ours(case: Case, scope: Scope) -> list[Case]:
    others = [case.but(backend="cuda")] * scope.gpu
    return [case, *others, *[case.but(revision=scope.baseline)] * bool(scope.baseline)]


def dense(layer: Case) -> Case:
    return layer.but(contender="multihead", factor=5)


def kernels(scope: Scope) -> Iterator[Case]:
    for case in modes(*KERNELS[: 2 + scope.sweep]):
        main = case.length == HEADLINE.length
        if case.causal and not main:
            continue
        yield from ours(case, scope)
        names = ["neuralforecast", *["stream", "product"] * (not case.backward)]
        names += ["probsparse-informer", "sdpa", "plain"] * main
        names += [*PLAIN[1:], "huggingface"] * (main and scope.sweep)
        yield from (case.but(contender=name) for name in names)


def settings(scope: Scope) -> Iterator[Case]:
    for case in modes(HEADLINE) * (scope.sweep or scope.gpu):
        yield from ours(case.but(dtype="bfloat16"), scope._replace(baseline=""))
        yield from (case.but(padding=True), case.but(dropout=0.1), case.but(isa="avx2"))
        stages = ["attend"] if case.backward else ["measure", "select", "attend"]
        yield from (case.but(contender=name) for name in stages)
        for name in ("plain", "sdpa") * scope.gpu:
            yield case.but(contender=name, dtype="bfloat16")
    for case in modes(ONE_HEAD) * (scope.sweep and not scope.gpu):
        yield from (case.but(threads=1), case.but(threads=2))


def short(sweep: bool) -> list[Case]:
    shapes = [(96, 64), (32, 64)]
    if sweep:
        shapes = [(16, 64), *itertools.product((32, 64, 96, 192), (16, 64, 128))]
    return modes(*[HEADLINE.but(length=length, dim=dim) for length, dim in shapes])


def blocks(scope: Scope) -> Iterator[Case]:
    for length in BLOCKS_LENGTHS[: 4 if scope.sweep or scope.gpu else 2]:
        names = ("blocks", "sdpa", "flex")[: 3 if length < BLOCKS_LENGTHS[-1] else 1]
        for name, backward in itertools.product(names, BOTH):
            yield BLOCKS.but(contender=name, length=length, backward=backward)


def layers(scope: Scope) -> Iterator[Case]:
    for case in modes(*LAYER_SHAPES):
        yield from ours(case, scope)
        if not case.causal or (scope.sweep and case.length == LAYER.length):
            yield dense(case)
        if scope.sweep or case.causal:
            yield case.but(contender="layer-projected")


def random_layers() -> list[Case]:
    """Shapes that nothing was tuned on, most of them near where the plans change."""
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
        "probsparse": (18, 20),
        "plain": (14, 20),
        "neuralforecast": (14, 20),
        "huggingface": (12, 14),
        "sdpa": (12, 14),
        "layer": (14, 16),
        "multihead": (12, 14),
    }
    for name, powers in longest.items():
        like = LAYER_SCALING if name in LAYERS else SCALING
        for power in range(10, powers[scope.sweep or scope.gpu] + 1, 2):
            yield like.but(contender=name, length=2**power)


def models(scope: Scope) -> Iterator[Case]:
    for case in MODEL_SIZES:
        yield from ours(case, scope)
        names = ["informer", "informer-converted"] * (scope.sweep or case != MODEL)
        names += ["yformer-dense"] * (scope.sweep or case == MODEL)
        yield from (case.but(contender=name) for name in names)


def on_the_page() -> dict[Case, list[Case]]:
    """For each table of a card's page, its rows."""

    def rows(like: Case, *peers: str, backends: tuple[str, ...] = ("triton", "cuda")) -> list[Case]:
        return [*(like.but(backend=x) for x in backends), *(like.but(contender=x) for x in peers)]

    half = HEADLINE.but(dtype="float16")
    long, blocks, layer = (
        half.but(batch=4, length=32_768),
        BLOCKS.but(dtype="float16"),
        LAYER.but(dtype="float16"),
    )
    return {
        half: rows(half, "flash", "neuralforecast"),
        HEADLINE: rows(HEADLINE, "sdpa", "neuralforecast"),
        long: rows(long, "flash", "neuralforecast"),
        blocks: rows(blocks, "flash", backends=("triton",)),
        layer: rows(layer, "multihead"),
    }


def for_a_card(scope: Scope) -> Iterator[Case]:
    for like, cases in on_the_page().items() if scope.gpu else ():
        yield from (case.but(backward=backward) for case in cases for backward in BOTH)
        if like.contender == "probsparse":
            yield like.but(contender="stream")


def weighed(scope: Scope) -> set[Case]:
    """The cases whose memory is measured too."""
    peers = ("probsparse-informer", "plain", "sdpa", "neuralforecast", "huggingface")
    cases = [*scaling(scope), *modes(HEADLINE), *for_a_card(scope)]
    cases += [case for case in blocks(scope) if case.contender == "blocks"]
    for backward in BOTH if scope.sweep else [False]:
        cases += [HEADLINE.but(contender=name, backward=backward) for name in peers]
        names = ("layer", "layer-projected", "multihead")
        cases += [LAYER.but(contender=name, backward=backward) for name in names]
    return {*cases, *(models(scope) if scope.sweep else [])}


def timed(scope: Scope) -> list[Case]:
    """The cases of a race are neighbours."""
    cases = [*kernels(scope), *settings(scope), *blocks(scope), *layers(scope), *models(scope)]
    cases += [x for case in short(scope.sweep) for x in (case, case.but(contender="sdpa"))]
    for case in random_layers() * scope.sweep:
        cases += [*ours(case, scope), case.but(contender="layer-projected")]
    cases = list(dict.fromkeys([*cases, *scaling(scope), *for_a_card(scope)]))
    races = list(dict.fromkeys(case.race for case in cases))
    return sorted(cases, key=lambda case: races.index(case.race))
