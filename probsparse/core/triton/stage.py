"""Settles a stage's launches once for each signature of its arguments, and then repeats them.

Choosing tiles and having Triton look up a compiled kernel take the host longer than the kernels
take a GPU. Both depend only on shapes, strides, dtypes, alignments and options.
"""

import functools
import typing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.runtime import driver

from .launch import Launch, allows_tf32

_MOST_SIGNATURES = 512  # of each stage
_STREAM = 3  # its place among the arguments of a compiled kernel's launcher


class _Compiled(NamedTuple):
    kernel: Any  # it holds the loaded code
    launcher: Callable[..., None]
    arguments: list[Any]  # with None in place of the stream and of each tensor
    # Each tensor's place, its number among the stage's, and the strides that go with it, if any.
    tensors: list[tuple[int, int, tuple[int, ...]]]


class _Settled(NamedTuple):
    workspaces: list[tuple[int, torch.dtype]]
    launches: list[_Compiled]


_of_each_stage: list[dict[tuple[Any, ...], _Settled]] = []


def forget() -> None:
    """Makes every stage plan its launches anew, as it must after a change of its tiles."""
    for known in _of_each_stage:
        known.clear()


def stage(plan: Callable[..., Iterator[Launch]], results: int) -> Callable[..., None]:
    """Returns a launcher that plans its launches once for each signature.

    `plan` yields the launches, and does no other work on the device. A tensor of a launch is one of
    the plan's arguments, the first of which names the device, or else a whole new workspace.

    The last `results` arguments are the tensors to fill. Their op has just allocated them, so their
    layout follows from the others.
    """
    kinds = list(typing.get_type_hints(plan).values())[: -results - 1]
    inputs = [i for i, kind in enumerate(kinds) if kind in (Tensor, Tensor | None)]
    options = [i for i in range(len(kinds)) if i not in inputs]
    known: dict[tuple[Any, ...], _Settled] = {}
    _of_each_stage.append(known)

    @functools.wraps(plan)
    def run(*arguments: Any) -> None:
        first = arguments[0]
        device = first.device
        if first.is_cuda and device.index != torch.cuda.current_device():
            with torch.cuda.device(device):
                return run(*arguments)
        pointers, parts = [], [device, first.dtype is torch.float32 and allows_tf32()]
        parts += map(arguments.__getitem__, options)
        for i in inputs:
            if (x := arguments[i]) is None:
                parts.append(None)
            else:
                pointers.append(pointer := x.data_ptr())
                parts += x.shape, x.stride(), x.dtype, pointer % 16
        if (settled := known.get(signature := tuple(parts))) is None:
            if len(known) >= _MOST_SIGNATURES:
                known.clear()
            if found := _launch_and_settle(plan, arguments):
                known[signature] = found
            return None

        filled = arguments[-results:]  # workspaces are held until the last launch is queued
        for size, dtype in settled.workspaces:
            filled += (first.new_empty(size, dtype=dtype),)
        pointers += map(Tensor.data_ptr, filled)
        stream = driver.active.get_current_stream(device.index)
        for _, launcher, template, tensors in settled.launches:
            values = template.copy()
            values[_STREAM] = stream
            for place, number, strides in tensors:
                values[place] = (pointers[number], *strides) if strides else pointers[number]
            launcher(*values)
        return None

    return run


def _launch_and_settle(
    plan: Callable[..., Iterator[Launch]], arguments: tuple[Any, ...]
) -> _Settled | None:
    """Returns None if nothing was compiled, as under Triton's interpreter."""
    # Each tensor becomes an object of its own, since the next call may have two where this has one.
    arguments = tuple(x.detach() if isinstance(x, Tensor) else x for x in arguments)
    done = [(x, x.run()) for x in plan(*arguments) if x.programs]
    if not done or not hasattr(done[0][1], "packed_metadata"):
        return None
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    given, launches = len(tensors), []
    for launch, kernel in done:
        # These are the grid, the stream, the kernel, and three of Triton's hooks for profiling.
        template = [launch.programs, 1, 1, None, kernel.function, kernel.packed_metadata]
        template += None, None, None, *launch.arguments
        template += (launch.options[x] for x in launch.kernel.arg_names[len(launch.arguments) :])
        places = []
        for place, value in enumerate(template):
            tensor, *strides = value if isinstance(value, tuple) else (value,)
            if isinstance(tensor, Tensor):
                if not any(tensor is x for x in tensors):
                    assert tensor._base is None, "a plan may not launch on a view that it made"
                    tensors.append(tensor)
                number = next(i for i, x in enumerate(tensors) if x is tensor)
                places.append((place, number, tuple(strides)))
                template[place] = None
        launches.append(_Compiled(kernel, kernel.run, template, places))
    return _Settled([(x.numel(), x.dtype) for x in tensors[given:]], launches)
