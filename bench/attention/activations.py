"""A model's real queries, keys and values. The blocks variant's work depends on them.

`python -m bench.attention.activations NAME FILE LENGTH` counts that work on a text.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import probsparse
from probsparse import variants
from probsparse.blocks import layout, ops, reference
from probsparse.blocks.calls import PickCall
from probsparse.core.options import Options, Pattern

_SAMPLES = 8  # layers that are kept; all would take gigabytes
STRETCH = 2048  # queries that are averaged together
TILES = {"tile": 16, "wide tile": 32}  # the queries of a Triton program: backward, and forward


class Group(NamedTuple):
    """One key-value head of a layer, with its query heads."""

    query: Tensor
    key: Tensor
    value: Tensor
    scale: float
    causal: bool


def sample(sparse: Any, tokens: Tensor) -> list[Group]:
    """Returns the attention's inputs in layers spread evenly over those without a window, each with
    another of its groups."""
    found: list[Group] = []
    blocks = variants.named("blocks")

    def noting(query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, o: Options) -> Any:
        head, size = len(found) % key.shape[1], query.shape[1] // key.shape[1]
        parts = query[:, head * size : (head + 1) * size], key[:, [head]], value[:, [head]]
        query_part, key_part, value_part = (x.clone() for x in parts)
        if pattern.interval is None:
            found.append(Group(query_part, key_part, value_part, o.scale, pattern.diagonal == 0))
        return blocks.attend(query, key, value, pattern, o)

    with mock.patch.dict(variants.VARIANTS, blocks=blocks._replace(attend=noting)):
        sparse.base_model(tokens[None])
    count = min(_SAMPLES, len(found))
    return [found[i] for i in ((torch.arange(count) + 0.5) * len(found) / count).int().tolist()]


def errors(sparse: Any, x: Tensor) -> list[float]:
    """Returns the relative change of the attention in each layer that drops keys.

    The model goes on with the exact result.
    """
    found: list[float] = []
    blocks = variants.named("blocks")

    def both(query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, o: Options) -> Any:
        exact = blocks.attend(query, key, value, pattern, o._replace(factor=layout.LARGEST_FACTOR))
        change = blocks.attend(query, key, value, pattern, o)[0].float() - exact[0]
        if change.any():
            found.append((change.norm() / exact[0].float().norm()).item())
        return exact

    with mock.patch.dict(variants.VARIANTS, blocks=blocks._replace(attend=both)):
        sparse.base_model(x)
    return found


def work(groups: list[Group]) -> Iterator[dict[str, float]]:
    """Yields, for each stretch of causal queries, the mean count of blocks that one keeps, that a
    tile of neighbours keeps between them, and that a group of heads does."""
    for stop in range(STRETCH, groups[0].key.shape[2] + 1, STRETCH):
        counts = []
        for query, key, _, scale, _ in groups:
            query, key = query[:, :, stop - STRETCH : stop], key[:, :, :stop]
            order, reach, window = layout.lay_out(query, key, Pattern(diagonal=stop - STRETCH))
            index = ops.run_pick(PickCall(query, key, order, reach, None, window, scale, 5, "cpu"))
            kept = reference.boosts_of_blocks(index, stop // layout.BLOCK_KEYS)[0] >= 0
            tiles = (kept.unflatten(1, (-1, x)).any(2) for x in TILES.values())
            unions = kept, *tiles, kept.any(0)
            counts.append([x.sum(-1).float().mean() for x in unions])
        means = (round(x, 1) for x in torch.tensor(counts).mean(0).tolist())
        yield {"keys": stop, **dict(zip(("query", *TILES, "group"), means, strict=True))}


@torch.inference_mode()
def main(name: str, file: str, length: str) -> None:
    import transformers

    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokens = tokenizer(Path(file).read_text(encoding="utf-8"), verbose=False).input_ids
    groups = sample(
        probsparse.convert(model, variant="blocks"), torch.tensor(tokens[: int(length)])
    )
    for row in work(groups):
        print(json.dumps(row))


if __name__ == "__main__":
    main(*sys.argv[1:])
