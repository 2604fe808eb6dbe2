"""What a user gets at the defaults, beside torch's own function and an unconverted model."""

import copy
import functools
import importlib.util
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

import probsparse

from .. import shapes
from . import timing
from .visit import DEVICE, Visit

_HEAD_DIM = 128  # as in Llama's larger models
_NEW_TOKENS = 16  # in each generation
_GENERATIONS = 3  # that are timed, after one that warms up


class Call(NamedTuple):
    """A causal call of 32 heads on 8 key heads."""

    queries: int
    keys: int
    window: int | None = None

    @property
    def title(self) -> str:
        window = f", window {self.window}" if self.window else ""
        return f"{'step' if self.queries == 1 else 'prompt'} L={self.keys}{window}"


_CALLS = (
    Call(512, 512),
    Call(16_384, 16_384, window=512),
    Call(16_384, 16_384, window=4096),
    Call(8192, 8192),
    Call(65_536, 65_536),
    Call(1, 2048),
    Call(1, 131_072),
)


def run(visit: Visit) -> None:
    for call in (Call(64, 64), Call(64, 64, window=8)) if visit.rehearsal else _CALLS:
        with visit.attempt(call.title):
            visit.record(call.title, **_race(visit, call))
    if not importlib.util.find_spec("transformers"):
        visit.record("Llama", result="skipped: transformers is not installed")
        return
    for length in (16,) if visit.rehearsal else (512, 16_384):
        with visit.attempt(case := f"Llama L={length}, {_NEW_TOKENS} new tokens"):
            visit.record(case, **_generate(visit, length))


def _race(visit: Visit, call: Call) -> dict[str, object]:
    sizes = [(1, 32, call.queries, _HEAD_DIM), *[(1, 8, call.keys, _HEAD_DIM)] * 2]
    query, key, value = shapes.like_a_models(sizes, torch.bfloat16, DEVICE)
    ours, dense = (
        functools.partial(x, query, key, value, is_causal=call.queries > 1, enable_gqa=True)
        for x in (probsparse.scaled_dot_product_attention, F.scaled_dot_product_attention)
    )
    if call.window:  # torch's function takes a window only as a mask
        mask = torch.ones(call.queries, call.keys, dtype=torch.bool, device=DEVICE)
        mask = mask.tril().triu(1 - call.window)
        ours = functools.partial(ours, window=(call.window - 1, 0))
        dense = functools.partial(dense, attn_mask=mask, is_causal=False)
    found = timing.figures(timing.measure(visit, ours), timing.of_dense_kernels(visit, dense))
    return found | {"error": shapes.error(ours(), dense())}


def _generate(visit: Visit, length: int) -> dict[str, object]:
    """Times whole generations by the clock. The model has four layers of Llama 3.2 1B's size."""
    from transformers import LlamaConfig, LlamaForCausalLM

    width = 64 if visit.rehearsal else 2048
    config = LlamaConfig(
        vocab_size=1000,
        hidden_size=width,
        intermediate_size=4 * width,
        num_hidden_layers=1 if visit.rehearsal else 4,
        num_attention_heads=width // 64,
        num_key_value_heads=max(width // 256, 1),
        max_position_embeddings=2 * length,
        eos_token_id=None,
    )
    torch.manual_seed(0)
    dense = LlamaForCausalLM(config).to(DEVICE, torch.bfloat16).eval()
    prompt = torch.randint(3, 1000, (1, length), device=DEVICE)
    models = probsparse.convert(copy.deepcopy(dense)), dense
    calls = [functools.partial(x.generate, prompt, max_new_tokens=_NEW_TOKENS) for x in models]
    rounds = [[_by_the_clock(x) for x in calls] for _ in visit.some(range(1 + _GENERATIONS))]
    ms, dense_ms = map(min, zip(*rounds, strict=True))
    with torch.no_grad():
        error = shapes.error(*(x(prompt).logits for x in models))
    return {"ms": ms, "dense_ms": dense_ms, "speed_up": dense_ms / ms, "error": error}


def _by_the_clock(call: Callable[[], Tensor]) -> float:
    began = time.perf_counter()
    call()
    torch.cuda.synchronize()
    return 1e3 * (time.perf_counter() - began)
