"""compare: what sparse attention gains and loses on a user's own model and input."""

import contextlib
import copy
import functools
import statistics
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from ..blocks import layout
from ..core import watching
from . import changes, convert, measures, protocol, report
from .comparison import Comparison, Row
from .measures import Measure
from .protocol import Call, Settings, Status

_FACTORS = (2, 5, 10)  # the default, and one to either side
_SECONDS = 0.5  # a short run is repeated for so long, and its best time counts
_MOST_RUNS = 20  # of a model that is very quick
_SAMPLED_ROWS = 256  # of each attention module's output
_ENOUGH_LOGITS = 64  # this many rows of logits show a ruined model by themselves


def compare(model: Any, /, *args: Any, **kwargs: Any) -> Comparison:
    """Runs `model(*args, **kwargs)` with dense attention and at a few factors, as in eval().

    The model is left as it was, but no other thread may use it meanwhile. The variant is "blocks",
    unless the model is sparse already: then its own variant, factor and skipped modules count.

    Logits are judged by their KL divergence from the dense ones and by how often the top token
    agrees, embeddings by their cosine, and any other output by the norm of its change. `model` may
    also be a SentenceTransformer with a list of texts, or a pipeline with its own arguments.

    Returns an object that prints as a table. Its `factor` is the one to use, or None, and its
    `rows` hold the figures.

    >>> model = torch.nn.TransformerEncoderLayer(64, 4, batch_first=True)
    >>> print(probsparse.compare(model, torch.randn(1, 100, 64)).factor)
    None
    """
    devices = {x.device for root in protocol.models_in(model) for x in root.parameters()}
    cards = [x for x in devices if x.type == "cuda"]
    with torch.no_grad(), changes.seeded(cards), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "probsparse", UserWarning)
        call = _call_of(model, args, kwargs)
        if protocol.is_sparse_by_design(call.model):
            raise ValueError(
                "Informer's attention is sparse as it is, and convert keeps its numbers"
            )
        return _compare(_Runner(call, cards), protocol.settings_of(call.model) or Settings())


def _call_of(holder: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    holder = getattr(holder, "_orig_mod", holder)  # which torch.compile has wrapped
    found = (adapter.call_of(holder, args, kwargs) for adapter in protocol.ADAPTERS)
    if call := next(filter(None, found), None):
        return call
    if isinstance(holder, nn.Module):
        return Call(holder, args, kwargs)
    if not callable(holder):
        raise TypeError(f"compare cannot call a {type(holder).__name__}; pass one of its models")
    return _first_call(holder, args, kwargs)


class _Reached(BaseException):
    """Ends a pipeline at the first call of its model."""


def _first_call(pipeline: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    def stop(*call: Any) -> None:
        raise _Reached(Call(*call))

    with contextlib.ExitStack() as hooks:
        for model in protocol.models_in(pipeline):
            hooks.enter_context(
                model.register_forward_pre_hook(stop, prepend=True, with_kwargs=True)
            )
        try:
            pipeline(*args, **kwargs)
        except _Reached as reached:
            call: Call = reached.args[0]
            return call
    raise TypeError(f"the {type(pipeline).__name__} did not call its model; pass the model itself")


class _Run(NamedTuple):
    output: Any
    seconds: float


class _Runner:
    def __init__(self, call: Call, cards: list[torch.device]) -> None:
        self.call, self.model, self.cards = call, call.model, cards
        self.device = next(iter(cards), torch.device("cpu"))

    @contextlib.contextmanager
    def borrowing(self) -> Iterator[None]:
        """Borrows the model for the comparison.

        The model is run itself, since one that is offloaded cannot be copied. It is not compiled
        meanwhile, and it gets back all that is changed, its buffers too.
        """
        restore = changes.snapshot(self.model.modules())
        for module in self.model.modules():
            module.training, module._compiled_call_impl = False, None
            module._buffers = dict(module._buffers)
            if hasattr(vars(module).get("forward"), "_torchdynamo_orig_callable"):
                del module.forward
        try:
            yield
        finally:
            restore()

    def once(self) -> _Run:
        """Runs the model once.

        Each run has inputs of its own, since a model may write to them or fill a cache.
        """
        args, kwargs = tree_map(_fresh, self.call[1:])
        torch.default_generator.manual_seed(0)
        for card in self.cards:
            torch.cuda.default_generators[card.index].manual_seed(0)
        start = watching.now(self.device)
        output = self.model(*args, **kwargs)
        return _Run(output, watching.now(self.device) - start)

    def best(self, first: float) -> float:
        times = [first]
        while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
            times.append(self.once().seconds)
        return min(times)

    def judged(self, output: Any, places: list[int]) -> list[Tensor]:
        """Returns the tensors of the output that are compared.

        Padded rows are left out, since nothing defines them.
        """
        found = [x for _, x in measures.tensors_in(output)]
        given = (x for x in (self.call.kwargs, *self.call.args) if isinstance(x, Mapping))
        names = ("decoder_attention_mask", "attention_mask")
        mask = next((x[name] for x in given for name in names if name in x), None)
        if not isinstance(mask, Tensor) or mask.dim() != 2 or mask.all():
            return [found[i] for i in places]
        return [
            x[mask.to(x.device) != 0] if x.dim() > 2 and x.shape[:2] == mask.shape else x
            for x in (found[i] for i in places)
        ]


def _fresh(x: Any) -> Any:
    return x.clone() if isinstance(x, Tensor) else copy.deepcopy(x)


@contextlib.contextmanager
def _sampling(modules: list[nn.Module]) -> Iterator[dict[nn.Module, Tensor]]:
    """Keeps evenly spread rows of each module's first output."""

    def keep(module: nn.Module, _: Any, output: Any) -> None:
        x = next((x for _, x in measures.tensors_in(output)), None)
        if x is not None and x.dim() > 1 and not x.is_nested and module not in samples:
            rows = x.flatten(0, -2)
            samples[module] = rows[:: len(rows) // _SAMPLED_ROWS + 1].to(
                "cpu", torch.float, copy=True
            )

    samples: dict[nn.Module, Tensor] = {}
    with contextlib.ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_hook(keep))
        yield samples


class _Dense(NamedTuple):
    row: Row
    measure: Measure
    places: list[int]
    judged: list[Tensor]
    samples: dict[nn.Module, Tensor]


def _compare(runner: _Runner, own: Settings) -> Comparison:
    model = runner.model
    with runner.borrowing():
        convert.convert(model, variant=own.variant)  # which refuses what has no attention of ours
        outcomes = convert.convert_marked(model, "blocks", layout.LARGEST_FACTOR)
        for _ in range(2):  # the first run of all has much else to do
            with watching.watch(dense=True) as calls:
                seconds = runner.once().seconds
            if seconds >= _SECONDS:
                break
        share = sum(x.seconds for x in calls) / seconds
    attention = [x for x, outcome in outcomes.items() if outcome.status is Status.SPARSE]
    with runner.borrowing():
        for module in model.modules():
            for adapter in protocol.ADAPTERS:
                adapter.make_dense(module)
        dense = _run_dense(runner, attention, share)
    with runner.borrowing():
        row = functools.partial(_row, runner, dense, own.variant)
        rows = [dense.row, *map(row, sorted({*_FACTORS, own.factor}))]
    return Comparison(own.variant, rows, dense.measure)


def _run_dense(runner: _Runner, attention: list[nn.Module], share: float) -> _Dense:
    output, seconds = runner.once()
    measure, places = measures.choose(runner.model, output)
    judged, samples = runner.judged(output, places), {}
    if measure is not Measure.KL or judged[0].shape[:-1].numel() < _ENOUGH_LOGITS:
        with _sampling(attention) as samples:  # apart, since a hook turns torch's fast paths off
            runner.once()
    row = Row(None, 0.0, runner.best(seconds), share, {}, 1.0 if measure is Measure.KL else None)
    return _Dense(row, measure, places, judged, samples)


def _row(runner: _Runner, dense: _Dense, variant: str, factor: int) -> Row:
    outcomes = convert.convert_marked(runner.model, variant, factor)
    if runner.cards:  # a GPU compiles and checks its kernels on first use
        runner.once()
    with watching.watch() as calls, _sampling(list(dense.samples)) as samples:
        output, seconds = runner.once()
    pairs = zip(runner.judged(output, dense.places), dense.judged, strict=True)
    worst = max((measures.difference(dense.measure, *x) for x in pairs), key=lambda x: x.error)
    drifts = [
        measures.drift(x, dense.samples[module])
        for module, x in samples.items()
        if x.shape == dense.samples[module].shape
    ]

    names = {x: name for name, x in runner.model.named_modules()}
    layers = {
        names[x]: outcome.reason or "this input does not reach it"
        for x, outcome in outcomes.items()
        if outcome.status is not Status.KEPT
    }
    layers |= dict.fromkeys(report.outermost_skipped(runner.model), protocol.SKIPPED.reason)
    for call in sorted(calls, key=lambda x: not (x.dense or x.exact)):  # one sparse call counts
        if not changes.is_skipped(call.module):
            layers[names[call.module]] = call.dense or call.exact
    return Row(
        factor=factor,
        error=worst.error,
        seconds=runner.best(seconds),
        attention_share=sum(x.seconds for x in calls) / seconds,
        layers=layers,
        agreement=worst.agreement,
        drift=statistics.mean(drifts) if drifts else None,
    )
