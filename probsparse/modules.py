"""ProbSparseAttention: nn.MultiheadAttention's interface on the sparse kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import checks, layer, masks, transforms
from .functional import _attention


class ProbSparseAttention(nn.Module):
    """Multi-head ProbSparse attention.

    It has the constructor arguments, call, return pair and state dict of nn.MultiheadAttention,
    except that `need_weights` defaults to False. `factor` and `variant` are those of
    `probsparse_attention`.

    In training each call draws a new sample of keys. In eval() the sample is fixed: the same input
    gives the same output in any process, and no generator is touched.
    """

    # nn.TransformerEncoderLayer reads this. Were it True, the layer would run its own dense
    # attention on our weights at inference and never call forward.
    _qkv_same_embed_dim = False
    # Whether cross attention selects online, so that a later query changes no earlier output.
    _causal_queries = False

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        factor: int = 5,
        variant: str = "standard",
    ) -> None:
        super().__init__()
        self.embed_dim = checks.integer("embed_dim", embed_dim, least=1)
        self.num_heads = checks.integer("num_heads", num_heads, least=1)
        self.head_dim, leftover = divmod(embed_dim, num_heads)
        if leftover or self.head_dim > checks.MAX_HEAD_DIM:
            raise ValueError(
                f"embed_dim ({embed_dim}) must be num_heads ({num_heads}) times a head size of "
                f"1 to {checks.MAX_HEAD_DIM}"
            )
        self.kdim = embed_dim if kdim is None else checks.integer("kdim", kdim, least=1)
        self.vdim = embed_dim if vdim is None else checks.integer("vdim", vdim, least=1)
        self.dropout = checks.probability("dropout", dropout)
        self.factor = checks.integer("factor", factor, least=1)
        checks.variant(variant)
        self.variant, self.batch_first, self.add_zero_attn = variant, batch_first, add_zero_attn

        def parameter(wanted: bool, *shape: int) -> nn.Parameter | None:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype)) if wanted else None

        def register(name: str, wanted: bool, *shape: int) -> None:
            self.register_parameter(name, parameter(wanted, *shape))

        packed = self.kdim == self.vdim == embed_dim
        register("in_proj_weight", packed, 3 * embed_dim, embed_dim)
        register("q_proj_weight", not packed, embed_dim, embed_dim)
        register("k_proj_weight", not packed, embed_dim, self.kdim)
        register("v_proj_weight", not packed, embed_dim, self.vdim)
        register("in_proj_bias", bias, 3 * embed_dim)
        register("bias_k", add_bias_kv, 1, 1, embed_dim)
        register("bias_v", add_bias_kv, 1, 1, embed_dim)
        self.out_proj = nn.Linear(embed_dim, embed_dim, bias=bias, device=device, dtype=dtype)
        self.reset_parameters()

    in_proj_weight: Tensor | None
    in_proj_bias: Tensor | None
    q_proj_weight: Tensor
    k_proj_weight: Tensor
    v_proj_weight: Tensor
    bias_k: Tensor | None
    bias_v: Tensor | None

    def reset_parameters(self) -> None:
        for name, parameter in self.named_parameters(recurse=False):
            if name.endswith("weight"):
                nn.init.xavier_uniform_(parameter)
            elif name == "in_proj_bias":
                nn.init.zeros_(parameter)
                nn.init.zeros_(self.out_proj.bias)
            else:
                nn.init.xavier_normal_(parameter)

    def extra_repr(self) -> str:
        return f"{self.embed_dim}, {self.num_heads}, factor={self.factor}, variant={self.variant!r}"

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = False,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
        *,
        query_padding_mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """Returns the output, and the attention weights if `need_weights` (quadratic memory).

        `attn_mask` may only be the causal mask; `is_causal=True` alone does the same without it. In
        self-attention (`query is key`, or causal) `key_padding_mask` covers the queries too. In
        cross attention pass `query_padding_mask`, or padded queries compete for the active rows.
        """
        causal_queries = None
        if isinstance(key_padding_mask, masks.CrossAttentionMasks):
            key_padding_mask, query_padding_mask, causal_queries = key_padding_mask
        if isinstance(query, Tensor) and query.is_nested:
            if key is not query or value is not query or key_padding_mask is not None:
                raise ValueError("a nested query is taken only in self-attention without padding")
            return self._nested(query, need_weights, attn_mask, average_attn_weights, is_causal)
        self._check(query, key, value)
        batched, self_attention = query.dim() == 3, _same(query, key)
        if causal_queries is None:
            causal_queries = self._causal_queries and not self_attention

        q = self._batch_first(query)
        k = q if key is query else self._batch_first(key)
        v = k if value is key else self._batch_first(value)
        key_padding = _padding("key_padding_mask", key_padding_mask, batched)
        query_padding = _padding("query_padding_mask", query_padding_mask, batched)
        length = q.shape[1]
        if attn_mask is not None:
            is_causal = masks.is_causal("attn_mask", attn_mask, length, k.shape[1]) or is_causal
        if query_padding_mask is None and (self_attention or is_causal):
            query_padding = key_padding

        projections = self._in_projections()
        extra = (self.bias_k is not None) + self.add_zero_attn
        foldable = not (extra or need_weights or self.variant == "blocks")
        if foldable and layer.may_gain(q, k) and layer.is_plain(self.out_proj):
            result = layer.sparse_layer(
                (q, k, v),
                (*projections, layer.Projection(self.out_proj.weight, self.out_proj.bias)),
                self.num_heads,
                factor=self.factor,
                variant=self.variant,
                is_causal=is_causal,
                training=self.training,
                dropout_p=self.dropout if self.training else 0.0,
                key_padding_mask=key_padding,
                query_padding_mask=query_padding,
                fixed_sample=not self.training,
                causal_queries=causal_queries,
                batch_first=self.batch_first or not batched,
            )
            if result is not None:
                return result if batched else result[0], None

        parts = zip((query, key, value), projections, strict=True)
        q, k, v = (self._batch_first(F.linear(x, *projection)) for x, projection in parts)
        # Extra keys go in front, where a causal query sees them too.
        if extra:
            k, v = self._extend(k, self.bias_k), self._extend(v, self.bias_v)
            key_padding = None if key_padding is None else F.pad(key_padding, (extra, 0))
            if is_causal:
                if query_padding is None:
                    query_padding = q.new_zeros(q.shape[:2], dtype=torch.bool)
                query_padding = F.pad(query_padding, (extra, 0), value=True)
                q = F.pad(q, (0, 0, extra, 0))

        heads = (self.num_heads, self.head_dim)
        q, k, v = (torch.unflatten(x, 2, heads).transpose(1, 2) for x in (q, k, v))
        output, weights = _attention(
            q,
            k,
            v,
            factor=self.factor,
            is_causal=is_causal,
            dropout_p=self.dropout if self.training else 0.0,
            variant=self.variant,
            key_padding_mask=key_padding,
            query_padding_mask=query_padding,
            fixed_sample=not self.training,
            causal_queries=causal_queries,
            need_weights=need_weights,
            cross=not self_attention,
        )
        spare = extra if is_causal else 0
        output = (output[:, :, spare:] if spare else output).transpose(1, 2).flatten(2)
        if weights is not None:
            weights = weights[:, :, spare:].roll(-extra, -1)
            weights = weights.mean(1) if average_attn_weights else weights
        if not batched:
            return self.out_proj(output[0]), None if weights is None else weights[0]
        return self.out_proj(output if self.batch_first else output.transpose(0, 1)), weights

    def _check(self, query: Tensor, key: Tensor, value: Tensor) -> None:
        inputs = (
            ("query", query, self.embed_dim),
            ("key", key, self.kdim),
            ("value", value, self.vdim),
        )
        for name, x, width in inputs:
            checks.tensor(name, x)
            if x.dim() not in (2, 3) or x.dim() != query.dim() or x.shape[-1] != width:
                axes = "batch, length" if self.batch_first else "length, batch"
                raise ValueError(
                    f"{name} must be [{'length' if query.dim() == 2 else axes}, {width}], "
                    f"not {list(x.shape)}"
                )

    def _batch_first(self, x: Tensor) -> Tensor:
        return x[None] if x.dim() == 2 else x if self.batch_first else x.transpose(0, 1)

    def _in_projections(self) -> list[layer.Projection]:
        # Three products, not one packed one: splitting that would cost a copy of all three
        # gradients in the backward pass.
        weight, bias = self.in_proj_weight, self.in_proj_bias
        if weight is None:
            weights: Sequence[Tensor] = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        else:
            weights = weight.chunk(3)
        biases = (None,) * 3 if bias is None else bias.chunk(3)
        return [layer.Projection(*pair) for pair in zip(weights, biases, strict=True)]

    def _extend(self, x: Tensor, learned: Tensor | None) -> Tensor:
        parts = [] if learned is None else [learned.to(x.dtype).expand(x.shape[0], -1, -1)]
        if self.add_zero_attn:
            parts.append(x.new_zeros(x.shape[0], 1, x.shape[2]))
        return torch.cat([*parts, x], 1)

    def _nested(
        self, x: Tensor, need_weights: bool, mask: Tensor | None, average: bool, is_causal: bool
    ) -> tuple[Tensor, Tensor | None]:
        """nn.TransformerEncoder packs a padded batch this way at inference."""
        if not self.batch_first:
            raise ValueError("a nested query needs batch_first=True")
        lengths = [len(item) for item in x.unbind()]
        padded = torch.nested.to_padded_tensor(x, 0.0)
        position = torch.arange(padded.shape[1], device=x.device)
        padding = position >= torch.tensor(lengths, device=x.device)[:, None]
        output, weights = self.forward(
            padded, padded, padded, padding, need_weights, mask, average, is_causal
        )
        items = [item[:length] for item, length in zip(output, lengths, strict=True)]
        return torch.nested.as_nested_tensor(items, layout=x.layout), weights


def _same(query: Tensor, key: Tensor) -> bool:
    # Reentrant checkpointing detaches each argument on its own before it recomputes.
    return query is key or (
        checks.can_read(query) and not transforms.active() and query.is_set_to(key)
    )


def _padding(name: str, mask: Tensor | None, batched: bool) -> Tensor | None:
    if mask is None:
        return None
    return masks.hidden(name, mask) if batched else masks.hidden(name, mask)[None]
