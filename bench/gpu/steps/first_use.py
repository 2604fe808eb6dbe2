"""Each backend's check against the reference, which a user's first call would run."""

import itertools
from collections.abc import Iterator

import torch

from probsparse.core import backends

from .visit import BACKENDS, DEVICE, Visit, name_of

_DTYPES = (torch.float16, torch.bfloat16, torch.float32)


def checks(visit: Visit) -> Iterator[tuple[str, str | None]]:
    """Yields the name of each check, and what it finds wrong."""
    for family in backends.FAMILIES:
        for backend, dtype in itertools.product(visit.backends(family), visit.some(_DTYPES)):
            failure = backends.failure(family, backend, torch.device(DEVICE), dtype)
            yield f"{family}, {BACKENDS[backend]}, {name_of(dtype)}", failure


def run(visit: Visit) -> None:
    for case, failure in checks(visit):
        if failure:
            visit.fail(case, failure)
        else:
            visit.record(case, result="matches the reference")
