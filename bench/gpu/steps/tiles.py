"""Times the neighbours of each Triton kernel's tile, and prints its table with the fastest.

A run moves each tile by one step, so a second run, on the printed tables, goes on from there.
"""

import contextlib
import importlib
import itertools
import os
import subprocess
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import probsparse
from probsparse.blocks.layout import BLOCK_KEYS
from probsparse.core.triton import stage
from probsparse.core.triton.launch import Launch, Tiles, TileTable

from .. import resources
from . import picking, timing
from .visit import DEVICE, Visit

_BITS = 16  # the tiles for float32 stay as they are
_DIMS = (64, 128)  # the usual head sizes
_LEAST_GAIN = 1.03  # less is noise
_MOST_WORKERS = 12  # processes that compile at once


class Kernel(NamedTuple):
    module: str
    batch: int
    length: int
    most_keys: int = 256
    table_name: str = "_TILES"

    @property
    def table(self) -> TileTable:
        found: TileTable = getattr(importlib.import_module(self.module), self.table_name)
        return found


_KERNELS = (
    Kernel("probsparse.queries.triton.measure_and_select", 32, 720),
    Kernel("probsparse.queries.triton.measure", 8, 2880),
    Kernel("probsparse.queries.triton.attend", 32, 720),
    Kernel("probsparse.queries.triton.attend_backward", 32, 720),
    Kernel("probsparse.blocks.triton.pick", 1, 32_768, most_keys=8192),
    Kernel("probsparse.blocks.triton.attend_blocks", 1, 32_768, most_keys=BLOCK_KEYS),
    Kernel("probsparse.blocks.triton.attend_blocks_backward", 1, 32_768, most_keys=BLOCK_KEYS),
    Kernel("probsparse.blocks.triton.attend_blocks_backward", 1, 32_768, BLOCK_KEYS, "_KEY_TILES"),
)


def neighbours(kernel: Kernel, tile: Tiles) -> list[Tiles]:
    """Returns the tiles that differ from this one by a step.

    A side of a matmul is at least 16, and the selection reads 32 blocks at a time.
    """
    fewest_keys = 32 * BLOCK_KEYS if kernel.module.endswith("pick") else 16
    moves = {
        "warps": [x for x in (tile.warps * 2, tile.warps // 2) if 1 <= x <= 16],
        "rows": [x for x in (tile.rows * 2, tile.rows // 2) if 16 <= x <= 256],
        "keys": [
            x for x in (tile.keys * 2, tile.keys // 2) if fewest_keys <= x <= kernel.most_keys
        ],
        "stages": [x for x in (tile.stages + 1, tile.stages - 1) if 1 <= x <= 4],
    }
    found = [tile._replace(**{name: x}) for name, values in moves.items() for x in values]
    wider = tile._replace(rows=2 * tile.rows, warps=2 * tile.warps)  # a warp keeps its share
    return found + ([wider] if wider.rows <= 256 and wider.warps <= 16 else [])


def _problems(visit: Visit) -> Iterator[tuple[Kernel, int, list[Tiles]]]:
    """Yields each kernel and head size, with its present tile and then the others."""
    for kernel, dim in itertools.product(_KERNELS, visit.some(_DIMS)):
        present = next(Tiles(*x) for most, x in kernel.table[_BITS].items() if dim <= most)
        yield kernel, dim, [present, *visit.some(neighbours(kernel, present))]


def with_tile(sizes: dict[int, Any], dim: int, tile: Tiles) -> dict[int, Any]:
    """Returns a table in which the tile serves head sizes above half of `dim`, and all others keep
    theirs."""
    below = next(x for most, x in sizes.items() if dim // 2 <= most)
    entries = sorted((sizes | {dim // 2: below, dim: tuple(tile)}).items())
    return {
        most: x
        for (most, x), after in zip(entries, [*entries[1:], (0, ())], strict=True)
        if x != after[1]
    }


@contextlib.contextmanager
def _trying(kernel: Kernel, dim: int, tile: Tiles) -> Iterator[None]:
    changed = {_BITS: with_tile(kernel.table[_BITS], dim, tile)}
    with mock.patch.dict(kernel.table, changed), probsparse.use_backend("triton"):
        stage.forget()
        yield
    stage.forget()


def _call(visit: Visit, kernel: Kernel, dim: int) -> picking.Call:
    backward, blocks = kernel.module.endswith("backward"), ".blocks." in kernel.module
    size = (1, 1, 32, dim) if visit.rehearsal else (kernel.batch, 8, kernel.length, dim)
    if blocks:
        return picking.calls([size] * 3, torch.half, backward)[0]
    inputs = [torch.randn(size, dtype=torch.half, device=DEVICE) for _ in range(3)]
    if kernel.module.endswith("measure"):  # a short call would measure and select in one launch
        sample = probsparse.sample_keys(*inputs[:2])
        return lambda: [probsparse.sparsity_measure(inputs[0], inputs[1], sample)]

    return picking.with_gradients(probsparse.probsparse_attention, inputs, backward)


def _run_once(call: picking.Call) -> tuple[list[Tensor], list[Any]]:
    """Returns the call's results, and the kernels that it launched."""
    torch.manual_seed(0)
    kernels, launch = [], Launch.run

    def noting(planned: Launch) -> Any:
        kernels.append(launch(planned))
        return kernels[-1]

    with mock.patch.object(Launch, "run", noting):
        return [x.detach().float() for x in call()], list(filter(None, kernels))


def _flaw(
    results: list[Tensor], kernels: list[Any], present: tuple[list[Tensor], list[Any]]
) -> str:
    if [x.name for x in kernels] != [x.name for x in present[1]]:
        return "the launcher takes other kernels"
    if any(4 * x.n_spills > resources.MOST_SPILLED for x in kernels):
        return "it spills"
    if any(x.metadata.shared > resources.SHARED_BYTES[86] for x in kernels):
        return "it needs too much shared memory"
    for actual, expected in zip(results, present[0], strict=True):
        # Rounding may turn a near tie, and so change a few rows.
        close = (actual - expected).abs() <= 0.02 * (expected.abs() + expected.abs().mean())
        if close.float().mean() < 0.998:
            return "its results differ"
    return ""


def compile_share(visit: Visit, share: str, shares: str) -> None:
    """Fills Triton's cache on disk. `run` meets any error again, and records it."""
    trials = [(kernel, dim, x) for kernel, dim, tiles in _problems(visit) for x in tiles]
    for kernel, dim, tile in visit.some(trials[int(share) :: int(shares)]):
        with contextlib.suppress(Exception), _trying(kernel, dim, tile):
            _call(visit, kernel, dim)()
        print(".", end="")


def run(visit: Visit) -> None:
    if "triton" not in visit.backends():
        return
    count = max(min(os.cpu_count() or 1, _MOST_WORKERS, torch.cuda.mem_get_info()[0] >> 31), 1)
    shares = [(str(i), str(count)) for i in visit.some(range(count))]
    for worker in [subprocess.Popen(visit.command("compile_share", *x)) for x in shares]:
        worker.wait()
    print()
    for kernel, problems in itertools.groupby(_problems(visit), lambda x: x[0]):
        sizes = kernel.table[_BITS]
        for _, dim, tiles in problems:
            name = f"{kernel.module.rpartition('.')[2]}.{kernel.table_name}, D={dim}"
            with visit.attempt(name):
                sizes = with_tile(sizes, dim, _fastest(visit, name, kernel, dim, tiles))
        lines = (f"    {bits}: {x}," for bits, x in (kernel.table | {_BITS: sizes}).items())
        path = f"{kernel.module.replace('.', '/')}.py, {kernel.table_name}"
        visit.record(path, code="\n".join([kernel.table_name + " = {", *lines, "}"]))


def _fastest(visit: Visit, name: str, kernel: Kernel, dim: int, tiles: list[Tiles]) -> Tiles:
    call, times = _call(visit, kernel, dim), {}
    with _trying(kernel, dim, tiles[0]):
        present = _run_once(call)
    for tile in tiles:
        with _trying(kernel, dim, tile):
            try:
                flaw = "" if tile is tiles[0] else _flaw(*_run_once(call), present)
            except Exception as error:  # the compiler refuses some tiles
                flaw = f"{type(error).__name__}: {str(error).strip()[-100:]}"
            if flaw:
                visit.record(f"{name}, {tuple(tile)}", result=f"left out: {flaw}")
                continue
            times[tile] = timing.measure(visit, call).device_ms
        gain = times[tiles[0]] / times[tile]
        visit.record(f"{name}, {tuple(tile)}", device_ms=times[tile], gain=gain)
    best = min(times, key=times.__getitem__)
    return best if times[tiles[0]] / times[best] >= _LEAST_GAIN else tiles[0]
