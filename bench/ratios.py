"""The ratios that the project is held to, from one run's results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from . import suite
from .case import Case
from .results import Result, Results, curve, slope


@dataclass(frozen=True)
class Ratio:
    name: str
    values: list[float]  # one for each shape and mode that was run
    goal: float
    at_least: bool

    def row(self) -> str:
        low, high = (f"{x:.{2 if x < 10 else 0}f}" for x in (min(self.values), max(self.values)))
        met = sum(x >= self.goal if self.at_least else x <= self.goal for x in self.values)
        return (
            f"| {self.name} | {low if low == high else f'{low} to {high}'} "
            f"| {'at least' if self.at_least else 'at most'} {self.goal:g} "
            f"| {met} of {len(self.values)} |"
        )


def table(results: Results) -> str:
    rows = [ratio.row() for ratio in _ratios(results) if ratio.values]
    return "\n".join(["| ratio | measured | goal | met in |", "| --- | --- | --- | --- |", *rows])


def _ratios(results: Results) -> Iterator[Ratio]:
    def ms(case: Case) -> float | None:
        return results.get(case, Result()).median_ms

    def of(**changes: object) -> Callable[[Case], float | None]:
        return lambda case: ms(case.but(**changes))

    def best_plain(case: Case) -> float | None:
        times = [
            ms(case.but(contender=name)) for name in ("plain", "plain-pieces", "plain-compiled")
        ]
        return min(filter(None, times), default=None)

    def mib(case: Case) -> float | None:
        return results.get(case, Result()).peak_mib

    def results_mib(case: Case) -> float:
        return (
            case.batch * case.heads * case.length * case.dim * (16 if case.backward else 4) / 2**20
        )

    def divide(
        cases: list[Case],
        top: Callable[[Case], float | None],
        bottom: Callable[[Case], float | None],
    ) -> list[float]:
        return [a / b for case in cases if (a := top(case)) and (b := bottom(case))]

    large = suite.modes(suite.HEADLINE) + suite.modes(suite.LONG)
    forward, both = ([x for x in large if x.backward == b] for b in suite.BOTH)
    at_96 = suite.modes(suite.HEADLINE.but(length=96))
    from_32 = [x for x in suite.short(sweep=True) if x.contender == "probsparse" and x.length >= 32]
    peer, dense = of(contender="neuralforecast"), of(contender="sdpa")
    informer, one_head = of(contender="probsparse-informer"), suite.modes(suite.ONE_HEAD)
    for name, values, goal in [
        ("forward, speed-up over ProbAttention", divide(forward, peer, ms), 60),
        ("forward, over the best plain PyTorch", divide(forward, best_plain, ms), 3),
        ("forward, over dense SDPA", divide(forward, dense, ms), 10),
        ("forward, informer variant over ProbAttention", divide(forward, peer, informer), 45),
        ("with backward, over ProbAttention", divide(both, peer, ms), 25),
        ("with backward, over the best plain PyTorch", divide(both, best_plain, ms), 3),
        ("with backward, over dense SDPA", divide(both, dense, ms), 15),
        ("L = 96, over dense SDPA", divide(at_96, dense, ms), 3),
        ("L from 32, D from 16 to 128, over dense SDPA", divide(from_32, dense, ms), 1),
        ("one head, two threads over one", divide(one_head, of(threads=1), of(threads=2)), 1.6),
        ("bfloat16 over float32", divide(large, ms, of(dtype="bfloat16")), 1),
    ]:
        yield Ratio(name, values, goal, at_least=True)
    for name, values, goal in [
        ("forward time to the streaming floor", divide(forward, ms, of(contender="floor")), 2.2),
        ("time with padding to time without", divide(large, of(padding=True), ms), 1.3),
        ("time with dropout to time without", divide(large, of(dropout=0.1), ms), 1.3),
        ("AVX2 time to the default's", divide(large, of(isa="avx2"), ms), 2),
        ("peak memory to output and gradients", divide(large, mib, results_mib), 1.15),
    ]:
        yield Ratio(name, values, goal, at_least=False)
    for name, figure, goal in [("memory", "peak_mib", 1.05), ("time", "median_ms", 1.2)]:
        curves = [curve(results, suite.SCALING.but(causal=c), figure) for c in suite.BOTH]
        slopes = [slope(points) for points in curves if len(points) > 1]
        yield Ratio(f"log-log slope of {name} against L", slopes, goal, at_least=False)
