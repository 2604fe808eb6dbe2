"""Compiles the Triton kernels for cards that are not here.

`python -m bench.gpu.triton_compile [--all]`. The real launchers run on meta tensors, against a
driver that only names a target. So Triton specialises each argument just as it would on a card.
"""

import argparse
import dataclasses
import multiprocessing
import re
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch
import triton

from probsparse.blocks import layout
from probsparse.blocks import triton as blocks
from probsparse.blocks.codes import stored_width
from probsparse.queries import triton as kernels
from probsparse.queries.sampling import sparse_count

from . import null_driver, resources

TARGETS = (86, 120, 80, 89, 90, 100)


class Call(NamedTuple):
    target: int
    dtype: str
    dim: int
    length: int = 720
    causal: bool = False
    extras: bool = False  # padding and dropout
    informer: bool = False
    tf32: bool = False
    heads: int = 8
    columns_apart: bool = False
    general: bool = False  # intervals and a soft cap


def _launch_everything(call: Call) -> None:
    def empty(*shape: int, dtype: torch.dtype = torch.int64) -> torch.Tensor:
        return torch.empty(shape, dtype=dtype, device="meta")

    batch, heads, length = min(call.heads, 2), call.heads, call.length
    count = sparse_count(length, 5)
    x = y = empty(batch, length, heads, call.dim, dtype=getattr(torch, call.dtype)).transpose(1, 2)
    if call.columns_apart:
        x = x.mT.contiguous().mT
    padding = empty(batch, length, dtype=torch.bool) if call.extras else None
    measure, index = empty(batch, heads, length, dtype=torch.float32), empty(batch, heads, count)
    modes = (call.causal, call.informer)
    sample = empty(1, length if call.informer else 1, count)
    factor = 5 if call.extras and not call.informer else 0
    scoring: Any = (x, x, sample, padding, padding, 0.5, *modes, not call.informer, factor)
    kernels.measure(*scoring, measure)
    kernels.select(measure, online := call.causal and not call.informer, factor, index)
    kernels.measure_and_select(*scoring, online, measure, index)
    dropout = (empty(), 0.5, 0.1) if call.extras else (None, 0.5, 0.0)
    forward: Any = (x, x, x, index, padding, padding, *dropout, *modes, y, index.float())
    kernels.attend(*forward)
    forward += (x, y, y, y)
    kernels.attend_backward(*forward)
    if call.informer:
        return

    order = empty(batch, length) if call.extras else None
    picks = empty(batch, heads, length, layout.slots(length, 5), dtype=torch.int32)
    reach = empty(batch, length, dtype=torch.int32)
    frame = empty(batch, heads, 2, call.dim, dtype=torch.float32)
    encoded = empty(*x.shape[:3], stored_width(call.dim), dtype=torch.int8), measure
    blocks.encode(x, order, call.causal, frame, frame, *encoded)
    start, cap, offsets = (reach, 30.0, measure) if call.general else (None, 0.0, None)
    window = None if call.causal else reach
    origin = empty(batch, length) if call.general and order is None else None
    blocks.pick(
        x, x, frame, *encoded, order, reach, window, 0.5, 5, start, origin, cap, offsets, picks
    )
    picked: Any = (x, x, x, picks, order, reach, *dropout, start, cap, y, measure)
    blocks.attend_blocks(*picked)
    picked += (x, y, y.float(), y.float())
    blocks.attend_blocks_backward(*picked)


def compile_call(call: Call) -> list[resources.Usage]:
    torch.set_float32_matmul_precision("high" if call.tf32 else "highest")
    with null_driver.compiling(call.target) as compiled:
        _launch_everything(call)
    return [_inspect(kernel, call) for kernel in compiled]


def _inspect(kernel: Any, call: Call) -> resources.Usage:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        text = resources.cuobjdump("-res-usage", file.name)
    registers, stack, _ = resources.parse_cuobjdump(text)[kernel.name]
    ptx, layouts, faults = kernel.asm["ptx"], kernel.asm["ttgir"], []
    products = re.findall(r"= tt\.dot .*-> tensor<\w+, #(\w+)>", layouts)
    if kernel.name == "pick_kernel" or call.dtype != "float32" or call.dim <= 64:
        multiplies = bool(re.search(r"tt\.dot |warp_group_dot|tc_gen5_mma", layouts))
        issues = bool(re.search(r"mma\.sync|wgmma\.mma_async|tcgen05\.mma", ptx))
        if any(not x.startswith("mma") for x in products) or multiplies != issues:
            faults.append("a matrix product is not on the tensor cores")
    elif "tf32" in ptx:
        faults.append("float32 is rounded to TF32")
    if re.search(r"\b(atom|red)\.", ptx):
        faults.append("uses atomics")
    if (getattr(kernel.metadata, "tmem_size", 0) or 0) > 512:
        faults.append("needs more tensor memory than an SM has")
    name = kernel.name.removesuffix("_kernel")
    dim = 0 if name.startswith(("select", "stratify")) else call.dim
    return resources.Usage(
        name,
        call.target,
        call.dtype,
        dim,
        registers,
        stack,
        kernel.metadata.shared,
        str(call[3:]),
        tuple(faults),
    )


def representative() -> list[Call]:
    """Returns calls that have every kernel, target, dtype and head size at least once."""
    return [
        Call(86, "float16", 64),
        Call(80, "bfloat16", 128, 1 << 20, causal=True, extras=True, general=True),
        Call(89, "float32", 64, causal=True, extras=True),
        Call(120, "float16", 32, 4096, informer=True),
        Call(86, "float32", 256, 1, heads=1),
        Call(90, "bfloat16", 64, informer=True),
        Call(100, "float16", 64, informer=True),
    ]


def everything(targets: list[int]) -> Iterator[Call]:
    """Yields each target and head size, with the least and the most that a kernel can be asked to
    do."""
    for target in targets:
        for dim in resources.DIMS:
            for dtype in ("float16", "float32"):
                yield Call(target, dtype, dim)
                yield Call(target, dtype, dim, causal=True, extras=True)
            for dtype in ("bfloat16", "float32"):
                yield Call(target, dtype, dim, 1 << 20, causal=True, extras=True)
            yield Call(target, "bfloat16", dim, 4096, extras=True, general=True)
            yield Call(target, "float32", dim, 4096, extras=True, general=True)
        yield Call(target, "bfloat16", 64, 4096, informer=True)
        yield Call(target, "float32", 128, 4096, informer=True, tf32=True)
        yield Call(target, "float16", 1, 1, heads=1)
        yield Call(target, "float32", 20, causal=True, informer=True, columns_apart=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every target, dtype and head size")
    parser.add_argument("--targets", type=int, nargs="+", default=TARGETS, help="for --all")
    parser.add_argument("--may-spill", action="store_true", help="report spills, but pass")
    options = parser.parse_args()
    calls = list(everything(options.targets) if options.all else representative())
    usages: list[resources.Usage] = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for part in pool.map(compile_call, calls):
            usages += part
            for problem in (problem for usage in part for problem in usage.problems()):
                print(problem, file=sys.stderr, flush=True)
    title = f"Triton {triton.__version__}, {len(usages)} launches. Registers / shared KiB:"
    print(resources.table(title, usages))
    if options.may_spill:
        usages = [dataclasses.replace(x, spilled=0) for x in usages]
    return any(usage.problems() for usage in usages)


if __name__ == "__main__":
    sys.exit(main())
