"""The models that are trained. All kinds of attention start from the same weights."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import probsparse
from yformer.models import Yformer, YformerConfig
from yformer.models.blocks import Attention

KINDS = ("dense", "sdpa", "blocks", "standard", "informer", "none")
_WIDTH = 64  # It is small, so that attention is most of the time.
_HEADS = 2  # of 32 columns each


def attend(kind: str, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Runs causal attention of this kind.

    Dense is our exact kernel. Blocks has factor 1, and the others their default.
    """
    if kind == "dense":
        return probsparse.dense_attention(query, key, value, is_causal=True)
    if kind == "sdpa":
        return F.scaled_dot_product_attention(query, key, value, is_causal=True)
    if kind == "none":  # a running mean of the values
        return value.cumsum(2) / torch.arange(1, value.shape[2] + 1)[:, None]
    return probsparse.probsparse_attention(
        query, key, value, is_causal=True, variant=kind, factor=1 if kind == "blocks" else 5
    )


class _Layer(nn.Module):
    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind
        self.project = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _WIDTH))
        self.out = nn.Linear(_WIDTH, _WIDTH)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(_WIDTH),
            nn.Linear(_WIDTH, 2 * _WIDTH),
            nn.ReLU(),
            nn.Linear(2 * _WIDTH, _WIDTH),
        )

    def forward(self, x: Tensor, turns: Tensor | None) -> Tensor:
        query, key, value = self.project(x).unflatten(2, (3, _HEADS, -1)).unbind(2)
        if turns is not None:
            query, key = _rotated(query, turns), _rotated(key, turns)
        rows = attend(self.kind, *(y.transpose(1, 2) for y in (query, key, value)))
        x = x + self.out(rows.transpose(1, 2).flatten(2))
        return x + self.feed_forward(x)


def _rotated(x: Tensor, turns: Tensor) -> Tensor:
    return torch.view_as_real(torch.view_as_complex(x.unflatten(3, (-1, 2))) * turns).flatten(3)


class LanguageModel(nn.Module):
    """Two layers over bytes, with rotary positions."""

    def __init__(self, kind: str, length: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(256, _WIDTH)
        self.layers = nn.ModuleList(_Layer(kind) for _ in range(2))
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 256))
        angles = torch.arange(length)[:, None] * torch.logspace(0, -4, _WIDTH // _HEADS // 2)
        self.turns = torch.polar(torch.ones(()), angles)[:, None]

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens)
        for layer in self.layers:
            x = layer(x, self.turns)
        return self.head(x)


class Recaller(nn.Module):
    """One layer without positions. A token is a key with its value, or a key alone."""

    def __init__(self, kind: str, keys: int, values: int) -> None:
        super().__init__()
        self.keys, self.values = nn.Embedding(keys, _WIDTH), nn.Embedding(values, _WIDTH)
        self.layer = _Layer(kind)
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, values))
        # Like tokens start out attending to each other, which spares a long wait at chance.
        query, key, _ = self.get_parameter("layer.project.1.weight").detach().chunk(3)
        key.copy_(nn.init.orthogonal_(query))

    def forward(self, keys: Tensor, values: Tensor, asked: Tensor) -> Tensor:
        x = torch.cat([self.keys(keys) + self.values(values), self.keys(asked)], 1)
        return self.head(self.layer(x, None)[:, keys.shape[1] :])


class _Mean(Attention):
    def attend(self, x: Tensor, memory: Tensor, causal: bool) -> Tensor:
        assert self.in_proj_weight is not None
        assert self.in_proj_bias is not None
        weight, bias = self.in_proj_weight.chunk(3)[2], self.in_proj_bias.chunk(3)[2]
        return self.out_proj(F.linear(memory.mean(1, keepdim=True), weight, bias)).expand_as(x)


class _OnSdpa(Attention):
    def attend(self, x: Tensor, memory: Tensor, causal: bool) -> Tensor:
        with probsparse.use_backend("reference"):  # under which dense attention is torch's
            return super().attend(x, memory, causal)


def yformer(kind: str, targets: int, calendar: int) -> Yformer:
    """Returns a Yformer in which `kind` takes the places of the sparse attention.

    Its other attention is dense by design. The skips are the default recipe's.
    """
    config = YformerConfig(
        targets, 0, 0, calendar, width=32, heads=2, feed_forward=64, dropout=0.0, skips="added"
    )
    model = Yformer(config)
    for layer in model.modules():
        if isinstance(layer, Attention) and kind == "sdpa":
            layer.__class__, layer.dense = _OnSdpa, True
        elif isinstance(layer, Attention) and not layer.dense:
            if kind == "none":
                layer.__class__ = _Mean
            elif kind == "dense":
                layer.dense = True
            else:
                layer.variant, layer.factor = kind, 1 if kind == "blocks" else layer.factor
    return model
