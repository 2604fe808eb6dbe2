"""compare: what sparse attention gains and loses on a user's own model and input."""

import copy
import dataclasses
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from . import conversion, variants
from .blocks import layout
from .core import watching
from .integrations import changes, reports, swapping, torch_nn
from .modules import ProbSparseAttention

_FACTORS = (2, 5, 10)
_MOST_ERROR, _LEAST_GAIN = 0.05, 1.1  # of a factor that is advised
_SECONDS, _MOST_RUNS = 0.5, 20  # a short run is repeated for so long, and its best time counts


class Row(NamedTuple):
    factor: int | None  # None for dense attention
    error: float  # the norm of the output's change, over that of the dense output
    seconds: float
    attention_share: float  # of the time
    layers: dict[str, str]  # for each attention module, why it dropped nothing, or ""


@dataclasses.dataclass(repr=False)
class Comparison:
    variant: str
    rows: list[Row]  # the first is dense attention's

    @property
    def factor(self) -> int | None:
        """The one to use: of those that are about the fastest, the most exact."""
        good = [x for x in self.rows[1:] if x.error <= _MOST_ERROR and _gains(x, self.rows[0])]
        least = min((x.seconds for x in good), default=0)
        return max((x.factor or 0 for x in good if x.seconds <= 1.05 * least), default=None)

    def __repr__(self) -> str:
        dense, *sparse = self.rows
        lines = [
            f"{'':9}{'error':>8}{'time':>11}{'speed-up':>10}{'attention':>11}{'sparse layers':>15}"
        ]
        for row in self.rows:
            time = f"{row.seconds:.2f} s" if dense.seconds >= 1 else f"{row.seconds * 1e3:.1f} ms"
            count = f"{list(row.layers.values()).count('')} of {len(row.layers)}"
            lines.append(
                f"{f'factor {row.factor}' if row.factor else 'dense':9}{row.error:8.2%}{time:>11}"
                f"{dense.seconds / row.seconds:10.2f}{row.attention_share:11.0%}"
                + f"{count:>15}"
                * bool(row.factor)
            )
        shown = next((x for x in sparse if x.factor == self.factor), sparse[0])
        layers = {name: reason or "sparse" for name, reason in shown.layers.items()}
        lines += ["", f"At factor {shown.factor}:", *(f"  {x}" for x in reports.by_reason(layers))]
        return "\n".join([*lines, "", self._advice()])

    def _advice(self) -> str:
        if self.factor:
            return (
                f"Use probsparse.convert(model, variant={self.variant!r}, factor={self.factor}): "
                f"it gains most within an error of {_MOST_ERROR:.0%}."
            )
        if any(_gains(x, self.rows[0]) for x in self.rows[1:]):
            return (
                f"There is nothing to gain within an error of {_MOST_ERROR:.0%}. "
                "Try a faster factor on your task before you use it."
            )
        return "There is nothing to gain on this input: keep dense attention."


def compare(model: nn.Module, /, *args: Any, **kwargs: Any) -> Comparison:
    """Runs `model(*args, **kwargs)` with dense attention and at a few factors, as in eval().

    The runs are on copies that share the weights, so the model stays as it is. The variant is
    "blocks", unless the model is sparse already: then its own variant, factor and skipped modules
    count. The error is that of the largest floating-point output, such as the logits.

    Returns an object that prints as a table. Its `factor` is the one to use, or None, and its
    `rows` hold the figures.

    >>> model = torch.nn.TransformerEncoderLayer(64, 4, batch_first=True)
    >>> print(probsparse.compare(model, torch.randn(1, 100, 64)).factor)
    None
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if any(map(swapping.is_informers, model.modules())):
        raise ValueError("Informer's attention is sparse as it is, and convert keeps its numbers")
    own = next(filter(None, map(reports.settings_of, model.modules())), None)
    variant, factor = own or ("blocks", variants.DEFAULT_FACTOR)
    devices = {x.device for x in model.parameters() if x.is_cuda}
    with torch.no_grad(), torch.random.fork_rng(list(devices)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "probsparse", UserWarning)
        dense, sparse = _copy(model), _copy(model)
        _make_dense(dense)
        conversion.convert(sparse, variant=variant)  # which refuses what has no attention of ours
        runner = _Runner(args, kwargs, next(iter(devices), torch.device("cpu")))

        timed = conversion.convert(_copy(sparse), variant="blocks", factor=layout.LARGEST_FACTOR)
        with watching.watch(dense=True) as calls:
            seconds = runner.once(timed)[1]
        if seconds < _SECONDS:  # the first run of all has much else to do
            with watching.watch(dense=True) as calls:
                seconds = runner.once(timed)[1]
        share, (expected, seconds) = sum(x.seconds for x in calls) / seconds, runner.once(dense)
        rows = [Row(None, 0.0, runner.best(dense, seconds), share, {})]
        for tried in sorted({*_FACTORS, factor}):
            rows.append(_row(sparse, variant, tried, runner, expected))
    return Comparison(variant, rows)


def _gains(row: Row, dense: Row) -> bool:
    """Where every layer is dense, a difference in time is noise."""
    saves_work = {"", layout.SHORT_INTERVALS} & set(row.layers.values())
    return bool(saves_work) and dense.seconds >= _LEAST_GAIN * row.seconds


@dataclasses.dataclass
class _Runner:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    device: torch.device

    def once(self, model: nn.Module) -> tuple[Tensor, float]:
        """Each run has inputs of its own, since a model may write to them or fill a cache."""
        args, kwargs = tree_map(_fresh, (self.args, self.kwargs))
        torch.manual_seed(0)
        start = watching.now(self.device)
        output = model(*args, **kwargs)
        seconds = watching.now(self.device) - start
        return self._main_part(output), seconds

    def best(self, model: nn.Module, first: float) -> float:
        times = [first]
        while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
            times.append(self.once(model)[1])
        return min(times)

    def _main_part(self, output: Any) -> Tensor:
        """Padded rows are left out, since nothing defines them."""
        parts = [y for x in tree_leaves(output) for y in _fields(x)]
        floats = [x for x in parts if isinstance(x, Tensor) and x.is_floating_point()]
        if not floats:
            raise TypeError(f"the model's {type(output).__name__} holds no floating-point tensor")
        main, mask = max(floats, key=Tensor.numel), self.kwargs.get("attention_mask")
        padded = isinstance(mask, Tensor) and mask.dim() == 2 and mask.shape == main.shape[:2]
        return main[mask != 0] if padded and not mask.all() else main  # type: ignore[union-attr]


def _fields(x: Any) -> list[Any]:
    return list(vars(x).values()) if dataclasses.is_dataclass(x) else [x]


def _fresh(x: Any) -> Any:
    return x.clone() if isinstance(x, Tensor) else copy.deepcopy(x)


def _row(model: nn.Module, variant: str, factor: int, runner: _Runner, expected: Tensor) -> Row:
    found = conversion.convert_marked(model, factor, variant)
    if runner.device.type != "cpu":  # a GPU compiles and checks its kernels on first use
        runner.once(model)
    with watching.watch() as calls:
        output, seconds = runner.once(model)
    names = {x: name for name, x in model.named_modules()}
    layers = {name: reason or "this input does not reach it" for name, reason in found.items()}
    layers |= dict.fromkeys(reports.outermost_skipped(model), changes.SKIPPED)
    for call in sorted(calls, key=lambda x: not (x.dense or x.exact)):  # one sparse call counts
        if call.dense != changes.SKIPPED:
            layers[names[call.module]] = call.dense or call.exact
    share = sum(x.seconds for x in calls) / seconds
    return Row(factor, _error(output, expected), runner.best(model, seconds), share, layers)


def _error(actual: Tensor, expected: Tensor) -> float:
    """The logits of a long input are large, so it takes them a piece at a time."""
    change = size = 0.0
    for a, b in zip(*(x.flatten().split(1 << 20) for x in (actual, expected)), strict=True):
        a, b = a.double(), b.double()
        change += float(torch.where(a == b, 0, a - b).square().sum())
        size += float(b.nan_to_num(0, 0, 0).square().sum())
    return (change / max(size, 1e-300)) ** 0.5


def _copy(model: nn.Module) -> nn.Module:
    """It shares the weights. A compiled forward belongs to the original, and is left behind."""
    model = getattr(model, "_orig_mod", model)
    result = copy.deepcopy(model, {id(x): x for x in model.parameters()})
    for module in result.modules():
        module.training, module._compiled_call_impl = False, None
        if hasattr(vars(module).get("forward"), "_torchdynamo_orig_callable"):
            del module.forward
    return result


def _make_dense(model: nn.Module) -> None:
    for module in conversion.revert(model).modules():
        if type(module) is ProbSparseAttention:
            torch_nn.make_dense(module)
