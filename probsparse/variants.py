"""The table of variants, and the one place where a variant's name is looked up."""

import math
from numbers import Real
from typing import Any

import torch

from . import blocks, queries
from .core import checks
from .core.options import DEFAULT_FACTOR as DEFAULT_FACTOR
from .core.options import Options, Variant

VARIANTS = {
    "standard": Variant(queries.attend, selects_queries=True),
    "informer": Variant(queries.attend, selects_queries=True, informer_rules=True),
    "blocks": Variant(blocks.attend, general=True),
}
DROP_IN = "blocks"  # the default wherever we take the place of dense attention


def named(name: str) -> Variant:
    if not isinstance(name, str) or name not in VARIANTS:
        raise ValueError(f"variant must be one of {', '.join(map(repr, VARIANTS))}, not {name!r}")
    return VARIANTS[name]


def options(
    variant: str,
    head_dim: int,
    factor: int = DEFAULT_FACTOR,
    scale: float | None = None,
    dropout_p: float = 0.0,
    generator: torch.Generator | None = None,
    softcap: float | None = None,
    **rest: Any,
) -> Options:
    """Checks a caller's arguments. `rest` holds the other fields of Options."""
    if scale is None:
        scale = 1 / math.sqrt(head_dim)
    elif not isinstance(scale, (float, Real)) or not -math.inf < scale < math.inf:
        raise ValueError(f"scale must be a finite number, not {scale!r}")
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, not {type(generator).__name__}")
    factor, dropout_p = (
        checks.integer("factor", factor, 1),
        checks.probability("dropout_p", dropout_p),
    )
    if softcap is not None:
        if not isinstance(softcap, (float, Real)) or not 1e-6 <= softcap <= 1e30:
            raise ValueError(f"softcap must be None or from 1e-6 to 1e30, not {softcap!r}")
        rest["soft_cap"] = float(softcap)
    return Options(named(variant), factor, float(scale), dropout_p, generator, **rest)
