"""`test_triton` runs this: a settled stage gives Triton's launcher what Triton would."""

import itertools
from unittest import mock

import torch
from triton.backends.nvidia.driver import CudaLauncher
from triton.runtime import JITFunction

from bench.gpu import null_driver
from probsparse.queries import triton as kernels

launches, launch = [], CudaLauncher.__call__


def noting(launcher, *arguments):
    launches.append((launcher, *arguments[:6], *arguments[9:]))
    launch(launcher, *arguments)


def addresses(value):
    if isinstance(value, tuple):
        return tuple(map(addresses, value))
    return value.data_ptr() if torch.is_tensor(value) else value


def arguments(length, offset=0, same=False, scale=0.5):
    def rows():
        return torch.empty(2 * length * 64 + offset).half()[offset:].view(1, 2, length, 64)

    query, key, value = [rows()] * 3 if same else (rows(), rows(), rows())
    index, padding = torch.zeros(1, 2, 35).long(), torch.zeros(1, length).bool()
    results = torch.empty(1, 2, length, 64).half(), index.float()
    return query, key, value, index, None, padding, None, scale, 0.0, False, False, *results


def launched(function, given, looks_up):
    """The workspaces are the same tensors each time, so that their addresses can be compared."""
    places = iter(WORKSPACES)
    launches.clear()
    with (
        mock.patch.object(torch.Tensor, "new_empty", lambda _, size, dtype: next(places)(size)),
        mock.patch.object(JITFunction, "run", autospec=True, side_effect=JITFunction.run) as run,
    ):
        function(*given)
    assert run.called == looks_up
    return addresses(tuple(launches))


def workspace():
    whole = torch.empty(1 << 16)
    return lambda size: torch.empty(0).set_(whole.untyped_storage(), 0, torch.empty(size).shape)


def by_triton(*given):
    for planned in kernels.attend.__wrapped__(*given):
        planned.run()


WORKSPACES = [workspace() for _ in range(3)]
with null_driver.installed(), mock.patch.object(CudaLauncher, "__call__", noting):
    for length, changes in itertools.product((720, 1100), ({}, {"scale": 0.25})):
        launched(kernels.attend, arguments(length, same=True, **changes), looks_up=True)
        given = arguments(length, **changes)
        assert launched(kernels.attend, given, False) == launched(by_triton, given, True)
    launched(kernels.attend, arguments(720, offset=1), looks_up=True)  # it is not aligned
print("the same")
