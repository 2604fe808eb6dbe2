"""How far a model's output is from its dense one, by the measure that fits that kind of output."""

import dataclasses
import enum
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_POOLED = ("sentence_embedding", "_embeds", "embeddings")
_PIECE = 1 << 22  # elements; the logits of a long input are large, so they are taken in pieces


class Measure(enum.Enum):
    """A way to compare outputs: its title, and the largest error at which a factor is advised."""

    KL = "KL", 0.02
    COSINE = "1 - cosine", 0.01
    NORM = "error", 0.05

    def __init__(self, title: str, most: float) -> None:
        self.title, self.most = title, most

    def text(self, error: float) -> str:
        return f"{error:.2%}" if self is Measure.NORM else f"{error:.4f}"


class Difference(NamedTuple):
    error: float
    agreement: float | None = None  # the share of the logits' rows whose top entry is the same


def tensors_in(output: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    """Yields each floating-point tensor, with the innermost name that it has."""
    if isinstance(output, Tensor):
        if output.is_floating_point() and output.numel():
            yield name, output
    elif isinstance(output, Mapping):
        for key, x in output.items():
            yield from tensors_in(x, str(key))
    elif dataclasses.is_dataclass(output):
        yield from tensors_in(vars(output))
    elif isinstance(output, (tuple, list)):
        for key, x in zip(getattr(output, "_fields", [name] * len(output)), output, strict=True):
            yield from tensors_in(x, key)


def choose(model: nn.Module, output: Any) -> tuple[Measure, list[int]]:
    """Returns the measure, and the places among `tensors_in(output)` of the tensors that
    it judges."""
    found = list(tensors_in(output))
    if not found:
        raise TypeError(f"the model's {type(output).__name__} holds no floating-point tensor")
    # A tensor without a name is taken for logits if it has an entry for each token of a vocabulary.
    tables = [x for x in model.modules() if isinstance(x, nn.Embedding)]
    vocabularies = {x.num_embeddings for x in tables} - {x.embedding_dim for x in tables}

    def is_logits(name: str, x: Tensor) -> bool:
        named = "logits" in name and not name.startswith(("router", "logits_per"))
        fits = 1 <= x.dim() <= 3 and x.shape[-1] > 1  # an image's classes do not come last
        return fits and (named or (not name and x.shape[-1] in vocabularies))

    for measure, places in [
        (Measure.KL, [i for i, x in enumerate(found) if is_logits(*x)]),
        (Measure.COSINE, [i for i, x in enumerate(found) if x[0] == _POOLED[0]]),
        (Measure.COSINE, [i for i, x in enumerate(found) if x[0].endswith(_POOLED)]),
        (Measure.COSINE, [i for i, x in enumerate(found) if x[0] == "last_hidden_state"]),
    ]:
        if places:
            return measure, places
    return Measure.NORM, [max(range(len(found)), key=lambda i: found[i][1].numel())]


def difference(measure: Measure, actual: Tensor, expected: Tensor) -> Difference:
    """Returns the mean over the rows, or for the norm that of the change over that of
    `expected`."""
    if actual.shape != expected.shape:
        return Difference(math.inf)
    width = expected.shape[-1] if expected.dim() else 1
    pieces = (x.reshape(-1, width).split(max(_PIECE // width, 1)) for x in (actual, expected))
    total, size, agreeing, rows = 0.0, 0.0, 0, expected.numel() // width
    for a, b in zip(*pieces, strict=True):
        a, b = a.cpu().double(), b.cpu().double()
        if measure is Measure.KL:
            ours, dense = a.log_softmax(1), b.log_softmax(1)
            total += float(torch.where(dense == -math.inf, 0, dense.exp() * (dense - ours)).sum())
            agreeing += int((a.argmax(1) == b.argmax(1)).sum())
        elif measure is Measure.COSINE:
            total += float(
                (1 - torch.cosine_similarity(a, b)).masked_fill((a == b).all(1), 0).sum()
            )
        else:
            total += float(torch.where(a == b, 0, a - b).square().sum())
            size += float(b.nan_to_num(0, 0, 0).square().sum())
    error = (total / max(size, 1e-300)) ** 0.5 if measure is Measure.NORM else total / rows
    error = math.inf if math.isnan(error) else max(error, 0.0)
    return Difference(error, agreeing / rows if measure is Measure.KL else None)


def drift(actual: Tensor, expected: Tensor) -> float:
    """Measures how far a typical row has moved, over how far it lies from the mean row.

    So what all rows have in common cannot hide a change, as it does from the norm and the cosine.
    """
    spread = (expected - expected.nanmean(0)).norm(dim=1).nanmedian()
    moved = (actual - expected).norm(dim=1).nan_to_num(math.inf).median()
    return float(moved / spread.clamp(min=1e-3 * float(expected.norm(dim=1).nanmedian()) + 1e-30))
