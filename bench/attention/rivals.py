"""The exact attentions on a CPU: torch's, ours, and AMD's two. `make rivals` installs the last."""

import functools
import importlib
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

import probsparse
from probsparse.blocks.layout import LARGEST_FACTOR
from probsparse.core import cpu
from probsparse.core.tensors import for_each_head

TITLES = {"sdpa": "SDPA", "zentorch": "zentorch", "pace": "PACE", "exact": "our exact kernel"}
PACKAGES = ("zentorch", "pace")


def obstacle(name: str, dtype: torch.dtype, causal: bool, backward: bool, device: str) -> str:
    """Says why this attention cannot run such a call here."""
    if name != "sdpa" and device != "cpu":
        return "it runs on a CPU"
    if name not in PACKAGES:
        return ""
    if not find_spec(name):
        return f"{name} is not installed; `make rivals` does that"
    if not cpu.has_bfloat16_matmul():
        return f"{name} is built for AVX-512 BF16"
    if backward:
        return f"{name} has no backward pass"
    if name == "pace" and not (causal and dtype == torch.bfloat16):
        return "PACE's attention is causal, and in bfloat16"
    return ""


def prepare(
    name: str, query: Tensor, key: Tensor, value: Tensor, causal: bool, scale: float | None = None
) -> Callable[[], Tensor]:
    """Returns a call of the rival.

    What a rival needs of its inputs is done beforehand, outside its time.
    """
    if name == "zentorch":
        importlib.import_module(name)
        key, value = for_each_head(key, query), for_each_head(value, query)
        zentorch = torch.ops.zentorch.zentorch_sdpa
        return lambda: zentorch(query, key, value, 0.0, causal, scale=scale)[0]
    if name == "pace":
        _load_pace()
        query = query if scale is None else query * (scale * query.shape[3] ** 0.5)
        inputs = (x.contiguous() for x in (query, key, value))
        return functools.partial(torch.ops.pace.prefill_attention, *inputs, [], [])
    attention: Callable[..., Tensor] = F.scaled_dot_product_attention
    if name == "exact":
        attention = functools.partial(
            probsparse.scaled_dot_product_attention, factor=LARGEST_FACTOR
        )
    grouped = key.shape[1] != query.shape[1]
    return lambda: attention(query, key, value, is_causal=causal, scale=scale, enable_gqa=grouped)


@functools.cache
def _load_pace() -> None:
    """Loads PACE's compiled ops.

    Importing the package would need the version of transformers that it pins.
    """
    spec = find_spec("pace")
    assert spec
    assert spec.origin
    torch.ops.load_library(Path(spec.origin).with_name("lib") / "libpace_cpp.so")
