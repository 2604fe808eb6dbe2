"""`python -m probsparse`: a report for bug reports, with a check of each usable backend."""

import platform
import sys
from importlib import metadata

import torch

from . import backends
from .backends import selfcheck
from .backends.protocol import UnavailableError


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _report(name: str, devices: list[torch.device]) -> bool:
    """Prints the backend's lines, and returns False if it is there but wrong."""
    backend, passed = backends.module(name), True
    try:
        print(f"{name:<11}{backend.describe()}")
    except UnavailableError as error:
        print(f"{name:<11}not available: {error}")
        return name != "cpu"
    for device in devices:
        try:
            backend.require(device, torch.float32)
        except UnavailableError as error:
            print(f"{'':<11}not available: {error}")
            continue
        failure = selfcheck.failure(backends.kernels(name), device)
        print(f"{'':<11}{device}: {failure or 'matches the reference'}")
        passed &= failure is None
    return passed


def main() -> int:
    cpu = torch.device("cpu")
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count())]
    print(f"probsparse {_version('probsparse')}")
    print(f"python     {platform.python_version()} on {platform.platform()}")
    print(f"torch      {torch.__version__}")
    for gpu in gpus:
        major, minor = torch.cuda.get_device_capability(gpu)
        print(f"{gpu!s:<11}{torch.cuda.get_device_name(gpu)}, sm_{major}{minor}")
    print("\nreference  plain PyTorch, on any device")
    try:
        passed = [
            _report(name, gpus if gpus and name != "cpu" else [cpu]) for name in backends.FUSED
        ]
        for device in (cpu, *gpus):
            print(f"\n{device} tensors use: {backends.backend_for(torch.empty(0, device=device))}")
    except (ValueError, UnavailableError) as error:  # a wrong environment variable
        print(error, file=sys.stderr)
        return 1
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
