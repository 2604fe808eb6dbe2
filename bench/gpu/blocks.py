"""The blocks variant's part of the estimate: causal, in float16, on a real model's activations.

bench/results/blocks.jsonl says how many blocks those keep. Beyond its last length, the same share
of the blocks is assumed, though that share falls with the length.
"""

import json
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.nn import functional as F

import probsparse
from probsparse.blocks import dense
from probsparse.core import tracing
from probsparse.core.options import Pattern

from . import instructions
from .work import TorchWork, Work

_RECORDED = Path(__file__).parents[1] / "results" / "blocks.jsonl"
_INT8_RATE = 4  # of the tensor cores, over that for float16 with float32 sums
_ESTIMATE_BYTES = 10  # an estimate and its level are each written and read


class Shape(NamedTuple):
    batch: int
    length: int
    step: bool = False  # one query, in 32 heads of 128 on 8 key heads; else all, in 8 heads of 64
    backward: bool = False

    @property
    def title(self) -> str:
        kind = "step" if self.step else "with backward" if self.backward else "forward"
        return f"blocks B={self.batch} L={self.length} causal {kind}"

    def tensors(self) -> list[Tensor]:
        heads, queries, dim = (32, 1, 128) if self.step else (8, self.length, 64)
        sizes = [(heads, queries), (8, self.length), (8, self.length)]
        return [torch.empty(self.batch, *x, dim, dtype=torch.half, device="meta") for x in sizes]

    def is_dense(self, backend: str) -> bool:
        query, key, _ = self.tensors()
        pattern = Pattern(diagonal=self.length - query.shape[2])
        return backend != "triton" or dense.is_faster_on_a_gpu(query, key, pattern)


_PROMPTS = ((32, 720), (8, 2880), (2, 8192), (1, 12_288), (1, 16_384), (1, 32_768), (1, 131_072))
_STEPS = ((1, 32_768), (1, 131_072), (16, 16_384), (16, 32_768))
SHAPES = [Shape(*x, backward=backward) for x in _PROMPTS for backward in (False, True)]
SHAPES += [Shape(*x, step=True) for x in _STEPS]


def _kept(shape: Shape, by: str) -> float:
    """The mean count of blocks that a query, a tile or a group keeps."""
    rows = [json.loads(x) for x in _RECORDED.read_text().splitlines()]
    stretch = rows[0]["keys"]

    def at(i: int) -> float:
        return float(rows[i][by] if i < len(rows) else rows[-1][by] * (i + 1) / len(rows))

    count = max(shape.length // stretch, 1)
    return at(count - 1) if shape.step else statistics.mean(map(at, range(count)))


def _call(attention: Callable[..., Tensor], tensors: list[Tensor], backward: bool) -> Any:
    from torch.nn.attention.bias import causal_lower_right

    leaves, step = [x.requires_grad_(backward) for x in tensors], tensors[0].shape[2] == 1
    ours = attention is not F.scaled_dot_product_attention
    mask = causal_lower_right(1, tensors[1].shape[2]) if step and ours else None
    given = torch.zeros_like(tensors[0])

    def run() -> object:
        output = attention(*leaves, mask, is_causal=not step, enable_gqa=True)
        return torch.autograd.grad(output, leaves, given) if backward else output

    return run


def _ours(*arguments: Any, **options: Any) -> Tensor:
    return probsparse.scaled_dot_product_attention(*arguments, **options, variant="blocks")


def of_dense(shape: Shape) -> list[Work]:
    query, key, _ = shape.tensors()
    flops = 4 * query.numel() * shape.length / (1 if shape.step else 2)
    size = 2 * (query.nbytes + key.nbytes)
    backward = [Work("its backward pass", 2 * size, 2.5 * flops)] * shape.backward
    return [Work("flash attention", size, flops), *backward]


def of_sparse(shape: Shape) -> list[Work]:
    from probsparse.core.triton.launch import Launch

    from . import null_driver

    found: list[Work] = []
    step, run = _call(_ours, shape.tensors(), shape.backward), Launch.run

    def note(launch: Launch) -> None:
        run(launch)
        found.append(_of_kernel(shape, launch, compiled[-1]))

    with (
        null_driver.compiling(86) as compiled,
        mock.patch.object(Launch, "run", note),
        TorchWork(found),
    ):
        step()
    return found


def _of_kernel(shape: Shape, launch: Any, compiled: Any) -> Work:
    """A step finds its keys encoded in the cache."""
    from .launches import machine_code

    name, options, programs = compiled.name.removesuffix("_kernel"), launch.options, launch.programs
    query, key, _ = shape.tensors()
    rows, dim, units = query.shape[:3].numel(), query.shape[3], programs
    index, walked = 400 * rows, _kept(shape, "group" if shape.step else "tile")
    read = 2 * key.nbytes * (32 * walked / shape.length if shape.step else 1)
    product = 2 * 16 * 32 * dim  # of a tile's queries with a block
    trips: Sequence[float]
    if name == "encode":
        size, flops = (64 * dim * programs if shape.step else 1.5 * key.nbytes), 0.0
        trips = [1 / 32 if shape.step else 16]
    elif name == "pick":
        units = programs if shape.step else rows // options["ROWS"]
        seen = shape.length if shape.step else (shape.length + options["KEYS"]) / 2
        products = seen / options["KEYS"] * 32 / launch.arguments[-1]
        scan = [products - 32 * (not shape.step), 32 * (not shape.step)] * options["SCAN"]
        trips = [*scan, *[seen / 1024] * 12 * options["SELECT"], *[4] * options["SELECT"]]
        codes = key.nbytes / 2 * (1 + 4 / dim) * options["SCAN"]
        size = codes + query.nbytes + index + _ESTIMATE_BYTES * rows * seen / 32
        flops = units * sum(scan) * options["ROWS"] * options["KEYS"] / 32 * 2 * dim / _INT8_RATE
    elif name == "blocks_grad_keys":
        batches = rows * _kept(shape, "query") / 16 / programs + 0.5
        size, flops, trips = (
            2 * query.nbytes + 3 * read + 2 * index,
            4 * product * batches * programs,
            [batches],
        )
    else:
        backward = name == "blocks_grad_query"
        size = (2 + 2 * backward) * query.nbytes + read + index
        flops, trips = (2 + backward) * product * walked * programs, [walked, 0][: 2 - backward]
    warps, code = compiled.metadata.num_warps, machine_code(compiled.asm["cubin"])
    issued = instructions.issued_in_innermost(code, trips) * warps * units
    return Work(name, size, flops, issued, programs, warps)


def host_microseconds() -> dict[tuple[str, bool, bool], float]:
    """By the route, and by a shape's `step` and `backward`."""
    from . import host

    def timers() -> Iterator[tuple[tuple[str, bool, bool], Callable[[], float]]]:
        for step, backward in ((False, False), (False, True), (True, False)):
            for route in ("flash", "dense", "sparse"):
                keys = 4096 if step and route == "sparse" else 4  # a long scan is two launches
                sizes = (2, 1 if step else keys), (1, keys), (1, keys)
                tensors = [torch.zeros(1, *x, 16, device=host.DEVICE) for x in sizes]
                attention = F.scaled_dot_product_attention if route == "flash" else _ours
                backend = "triton" if route == "sparse" else ""
                yield (
                    (route, step, backward),
                    host.timer(_call(attention, tensors, backward), backend),
                )

    # Only on a CPU does the dense route look for NaN in its output.
    with mock.patch.object(tracing, "can_read", lambda _: False):
        return host.medians(dict(timers()))
