"""`python -m probsparse`: a report for bug reports, with a check of each usable backend."""

import itertools
import platform
import sys

import torch

from . import __version__, backend_for
from .core import backends
from .core.family import UnavailableError

_GPU_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


def _report(name: str, devices: list[torch.device]) -> bool:
    """Prints the backend's lines, and returns False if it is there but wrong."""
    backend, passed = backends.COMPILED[name], True
    try:
        print(f"{name:<11}{backend.describe()}")
    except UnavailableError as error:
        print(f"{name:<11}not available: {error}")
        return name != "cpu"
    for device, family in itertools.product(devices, backends.FAMILIES):
        try:
            backend.require(device, torch.float32)
            backends.load(family, name)
        except UnavailableError as error:
            print(f"{'':<11}{family} on {device}: not available: {error}")
            continue
        dtypes = (torch.float32,) if device.type == "cpu" else _GPU_DTYPES
        found = ((x, backends.failure(family, name, device, x)) for x in dtypes)
        failure = next((f"in {dtype}, {why}" for dtype, why in found if why), None)
        print(f"{'':<11}{family} on {device}: {failure or 'matches the reference'}")
        passed &= failure is None
    return passed


def main() -> int:
    cpu = torch.device("cpu")
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count())]
    print(f"probsparse {__version__}")
    print(f"python     {platform.python_version()} on {platform.platform()}")
    print(f"torch      {torch.__version__}")
    for gpu in gpus:
        major, minor = torch.cuda.get_device_capability(gpu)
        print(f"{gpu!s:<11}{torch.cuda.get_device_name(gpu)}, sm_{major}{minor}")
    print("\nreference  plain PyTorch, on any device")
    try:
        passed = [
            _report(name, gpus if gpus and name != "cpu" else [cpu]) for name in backends.COMPILED
        ]
        for device in (cpu, *gpus):
            print(f"\n{device} tensors use: {backend_for(torch.empty(0, device=device))}")
    except (ValueError, UnavailableError) as error:  # a wrong environment variable
        print(error, file=sys.stderr)
        return 1
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
