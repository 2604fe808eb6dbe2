"""One run's results as short Markdown tables. What was not run is left out."""

from collections.abc import Iterable, Iterator

from ..markdown import Cell, table
from . import ratios, rivals, suite
from .case import Case
from .results import Result, Results

TITLES = {
    "probsparse": "probsparse",
    "probsparse-informer": "informer variant",
    "plain": "plain PyTorch",
    "plain-pieces": "plain, in pieces",
    "plain-compiled": "plain, compiled",
    **rivals.TITLES,
    "huggingface": "Hugging Face",
    "neuralforecast": "ProbAttention",
    "measure": "measure alone",
    "select": "select alone",
    "attend": "attend alone",
}
LAYER_TITLES = {"layer": "ProbSparseAttention", "multihead": "nn.MultiheadAttention"}
_MODELS = {
    "yformer": "Yformer",
    "yformer-dense": "Yformer with dense attention",
    "informer": "neuralforecast's Informer",
    "informer-converted": "the same after convert",
}
_MODES = ("forward", "causal", "with backward", "causal")


def summary(results: Results) -> str:
    return "\n\n".join(filter(None, _Tables(results).all()))


class _Tables:
    def __init__(self, results: Results) -> None:
        self.results, self.ms, self.mib = results, results.ms, results.mib

    def all(self) -> Iterator[str]:
        yield from self.kernel()
        yield table("Ratios", ["", "range", "cases"], self.ranges())
        yield self.blocks()
        yield from self.layer()
        header = ["", *(f"{x}, width {y.width}" for y in suite.MODEL_SIZES for x in ("ms", "MiB"))]
        yield table("A training step", header, self.steps())
        for unit, figure in (("Time in ms", "median_ms"), ("Peak memory in MiB", "peak_mib")):
            for name, like, titles in (
                ("kernel", suite.SCALING, TITLES),
                ("layer", suite.LAYER_SCALING, LAYER_TITLES),
            ):
                shape = f"B = {like.batch}, H = {like.heads}, D = {like.dim}"
                rows = self.against_length(like, titles, figure)
                title = f"{unit} against length: the {name} with backward, {shape}"
                yield table(title, ["L", *titles.values()], rows)

    def kernel(self) -> Iterator[str]:
        rows = []
        for name, title in TITLES.items():
            cases = suite.modes(suite.HEADLINE.but(contender=name))
            rows.append([title, *map(self.results.best_ms, cases), *map(self.mib, cases[::2])])
            halves = (self.results.best_ms(x.but(dtype="bfloat16")) for x in cases)
            rows.append([f"{title}, bfloat16", *halves, None, None])
        header = ["", *_MODES, "MiB, forward", "MiB, with backward"]
        yield table("The kernel in ms, at B = 32, H = 8, L = 720, D = 64", header, rows)

        rows = []
        for shape in suite.KERNELS:
            cases = suite.modes(shape)
            peer = [_ratio(self.ms(x.but(contender="neuralforecast")), self.ms(x)) for x in cases]
            floor = [_ratio(self.ms(x), ratios.floor_ms(self.results, x)) for x in cases[:2]]
            rows.append([f"{shape.batch}, {shape.length}", *peer, *floor])
        title = "The kernel's speed-up over ProbAttention, and its forward time over its floor"
        yield table(title, ["B, L", *_MODES, "to the floor", "causal"], rows)

    def ranges(self) -> Iterator[list[Cell]]:
        for name, values in ratios.ratios(self.results):
            if values:
                ends = dict.fromkeys(_ratio(x, 1) or "" for x in (min(values), max(values)))
                yield [name, " to ".join(ends), str(len(values))]

    def blocks(self) -> str:
        rows, header = [], ["L"]
        for name in ("forward", "with backward"):
            header += [f"{name}, ms", "MiB", "over dense", "over SDPA", "over flex"]
        for length in suite.BLOCKS_LENGTHS:
            row: list[Cell] = [f"{length:,}"]
            for case in (suite.BLOCKS.but(length=length, backward=x) for x in suite.BOTH):
                theirs = (self.results.best_ms(case.but(contender=x)) for x in ("sdpa", "flex"))
                (name, dense), ms = self.results.dense(case), self.ms(case)
                row += [
                    ms,
                    self.mib(case),
                    f"{_ratio(dense, ms)}, {name}" if dense and ms else None,
                ]
                row += [_ratio(x, ms) for x in theirs]
            rows.append(row)
        return table("The blocks variant, causal, at B = 1, H = 8, D = 64", header, rows)

    def layer(self) -> Iterator[str]:
        times, gains = list[list[Cell]](), list[list[Cell]]()
        for shape in suite.layer_shapes(sweep=True):
            name = f"{shape.batch}, {shape.length}, {shape.width}, {shape.heads}, {shape.factor}"
            name += f", {shape.dtype}" if shape.dtype != "float32" else ""
            cases = suite.modes(shape)
            times.append([name, *map(self.ms, cases)])
            others = {
                "our exact layer": [x.but(contender="layer-exact", factor=5) for x in cases],
                LAYER_TITLES["multihead"]: [suite.dense(x) for x in cases],
                "the projected plan": [x.but(contender="layer-projected") for x in cases],
            }
            if shape.dtype != "float32":
                others["our float32"] = [x.but(dtype="float32") for x in cases]
            for revision in sorted({x.revision for x in self.results} - {""}):
                others[revision] = [x.but(revision=revision) for x in cases]
            for rival, theirs in others.items():
                pairs = zip(theirs, cases, strict=True)
                gains.append(
                    [f"{name}: {rival}", *(_ratio(*map(self.results.best_ms, x)) for x in pairs)]
                )
        yield table("ProbSparseAttention in ms", ["B, L, E, H, factor", *_MODES], times)
        yield table("Its speed-up", ["B, L, E, H, factor: over", *_MODES], gains)

    def steps(self) -> Iterator[list[Cell]]:
        for revision in sorted({x.revision for x in self.results}):
            for name, title in _MODELS.items():
                cases = [x.but(contender=name, revision=revision) for x in suite.MODEL_SIZES]
                figures = [figure(x) for x in cases for figure in (self.ms, self.mib)]
                yield [f"{title} at {revision}" if revision else title, *figures]

    def against_length(self, like: Case, names: Iterable[str], figure: str) -> Iterator[list[Cell]]:
        for length in (4**power for power in range(5, 11)):
            found = [
                self.results.get(like.but(contender=x, length=length), Result()) for x in names
            ]
            yield [f"{length:,}", *(x.note or getattr(x, figure) for x in found)]


def _ratio(top: float | None, bottom: float | None) -> str | None:
    if not (top and bottom):
        return None
    return f"{top / bottom:.{2 if top < 10 * bottom else 1 if top < 20 * bottom else 0}f}"
