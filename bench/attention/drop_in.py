"""Races the drop-in against every exact attention, on a language model's own activations.

`python -m bench.attention.drop_in NAME --text FILE --length N [--length N ...] [--results FILE]`
"""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

import probsparse
from bench import markdown, rows
from bench.attention import activations, rivals
from bench.attention.activations import Group
from bench.rows import Row
from probsparse.core import cpu

_COLUMNS = rivals.TITLES | {"drop_in": "the drop-in"}
_FEWEST_ROUNDS = 3  # of each race, so that it has a median
_SECONDS = 1.5  # A race takes more rounds until this much time has passed.
_LONGEST_BOTH_WAYS = 1536  # beyond this, a causal model's activations are raced as they are
_LONGEST_WARMED = 8192  # A longer call is too slow to run once untimed.
_TRAINED_LENGTH = 1024  # at which the backward pass is raced too


def layers_of(groups: list[Group], size: int) -> list[Group]:
    """Joins `size` groups of heads at a time, so that a call is as large as the model's."""
    size, layers = min(size, len(groups)), []
    for first in range(0, len(groups) - size + 1, size):
        own = [(x.query, x.key, x.value) for x in groups[first : first + size]]
        query, key, value = (torch.cat(x, 1) for x in zip(*own, strict=True))
        layers.append(groups[first]._replace(query=query, key=key, value=value))
    return layers


def _inputs(layer: Group, length: int, dtype: torch.dtype) -> list[Tensor]:
    """Returns the inputs laid out as a model has them, with a position's heads side by side."""
    by_position = (x[:, :, :length].transpose(1, 2) for x in layer[:3])
    return [x.to(dtype).contiguous().transpose(1, 2) for x in by_position]


def _step(
    name: str, inputs: list[Tensor], causal: bool, scale: float, backward: bool
) -> Callable[[], object]:
    query, key, value = leaves = [x.detach().requires_grad_(backward) for x in inputs]
    forward: Callable[[], Tensor]
    if name == "drop_in":
        attention = probsparse.scaled_dot_product_attention
        forward = functools.partial(
            attention, query, key, value, is_causal=causal, scale=scale, enable_gqa=True
        )
    else:
        forward = rivals.prepare(name, query, key, value, causal, scale)
    return (lambda: torch.autograd.grad(forward(), leaves, inputs[0])) if backward else forward


def race(layers: list[Group], length: int, dtype: torch.dtype, causal: bool, backward: bool) -> Row:
    """Returns each contender's median milliseconds for a layer. They take turns."""
    names = [x for x in rivals.TITLES if not rivals.obstacle(x, dtype, causal, backward, "cpu")]
    inputs, scale = [_inputs(x, length, dtype) for x in layers], layers[0].scale
    steps = {
        name: [_step(name, x, causal, scale, backward) for x in inputs]
        for name in (*names, "drop_in")
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    deadline = time.perf_counter() + _SECONDS
    while len(times["drop_in"]) < _FEWEST_ROUNDS or time.perf_counter() < deadline:
        for name, own in steps.items():
            if length <= _LONGEST_WARMED:
                own[-1]()  # a short call feels the caches and the threads that a rival left
            start = time.perf_counter()
            for step in own:
                step()
            times[name].append(1e3 * (time.perf_counter() - start) / len(own))
    return {name: round(statistics.median(x), 3) for name, x in times.items()}


def races(layers: list[Group], lengths: Sequence[int], dtypes: Sequence[str]) -> Iterator[Row]:
    for dtype, length in itertools.product(dtypes, lengths):
        kinds = [(True, False)]
        if length <= _LONGEST_BOTH_WAYS:
            kinds.append((False, False))
        if length == _TRAINED_LENGTH:
            kinds.append((True, True))
        for causal, backward in kinds:
            found = race(layers, length, getattr(torch, dtype), causal, backward)
            call = {"length": length, "dtype": dtype, "causal": causal, "backward": backward}
            yield call | {"ms": found}


def table(found: Sequence[Row]) -> str:
    body = []
    for row in found:
        ms, name = row["ms"], f"{row['length']:,}, {row['dtype']}"
        name += ("" if row["causal"] else ", not causal") + (
            ", with backward" if row["backward"] else ""
        )
        theirs = min(x for key, x in ms.items() if key not in ("exact", "drop_in"))
        times = (f"{ms[x]:,.{2 if ms[x] < 10 else 0}f}" if x in ms else "" for x in _COLUMNS)
        gains = (f"{x / ms['drop_in']:.2f}" for x in (theirs, min(theirs, ms["exact"])))
        body.append([f"{row['model'].split('/')[-1]}, {row['isa']}", name, *times, *gains])
    header = ["", "keys", *_COLUMNS.values(), "over the fastest rival", "over the fastest exact"]
    return markdown.table("Milliseconds for a layer, and the drop-in's speed-up", header, body)


def main() -> None:
    import transformers

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="a causal language model on the Hugging Face hub")
    parser.add_argument("--text", type=Path, required=True)
    parser.add_argument("--length", type=int, action="append", required=True)
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), action="append")
    parser.add_argument("--results", type=Path, default=Path("build/bench/drop_in.jsonl"))
    options = parser.parse_args()
    model = transformers.AutoModelForCausalLM.from_pretrained(options.name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.name)
    tokens = tokenizer(options.text.read_text(encoding="utf-8"), verbose=False).input_ids
    if len(tokens) < max(options.length):
        parser.error(f"the text has only {len(tokens)} tokens")
    with torch.no_grad():
        tokens = torch.tensor(tokens[: max(options.length)])
        groups = activations.sample(probsparse.convert(model), tokens)
    layers = layers_of(groups, getattr(model.config, "num_key_value_heads", len(groups)))
    origin, found = {"model": options.name, "isa": cpu.core().instruction_set()}, []
    for row in races(layers, options.length, options.dtype or ("float32", "bfloat16")):
        found.append(origin | row)
        rows.append(options.results, found[-1])
    print(table(found))


if __name__ == "__main__":
    main()
