"""ProbSparseAttention: nn.MultiheadAttention's interface on the sparse kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import folded, variants
from .core import backends, checks, masks, reading, self_attention, tracing, watching
from .core.diagonal import on_main_diagonal
from .core.options import Pattern

_ONLY_CAUSAL = (
    "attn_mask must be the causal mask, or with variant='blocks' show each query an interval of "
    "the keys: ProbSparse attention takes no other pattern. Pass padding as key_padding_mask"
)
_CROSS_SELECTIONS = ("online", "top")


class DecoderMasks(NamedTuple):
    """What a converted decoder layer passes its cross attention as `key_padding_mask`, since that
    is the only argument that it hands on."""

    target_padding: Tensor | None
    memory_padding: Tensor | None
    online: bool


class ProbSparseAttention(nn.Module):
    """Multi-head ProbSparse attention.

    It has the constructor arguments, call, return pair and state dict of nn.MultiheadAttention,
    except that `need_weights` defaults to False. `factor` and `variant` are those of
    `probsparse_attention`.

    Where the query is not the key, the queries may be a decoder's. So they are selected online, and
    no later one changes an earlier row. `cross_selection="top"` gives the paper's top u instead.

    In training each call draws a new sample of keys. In eval() the sample is fixed: the same input
    gives the same output in any process, and no generator is touched.

    >>> attention, x = probsparse.ProbSparseAttention(64, 4), torch.randn(500, 2, 64)
    >>> attention(x, x, x)[0].shape
    torch.Size([500, 2, 64])
    """

    # nn.TransformerEncoderLayer reads this. Were it True, the layer would run its own dense
    # attention on our weights at inference and never call forward.
    _qkv_same_embed_dim = False
    _converted = False  # it was an nn.MultiheadAttention, whose answers the blocks variant keeps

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
        cross_selection: str = "online",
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
        variants.named(variant)
        if cross_selection not in _CROSS_SELECTIONS:
            raise ValueError(f"cross_selection must be 'online' or 'top', not {cross_selection!r}")
        self.cross_selection = cross_selection
        self.variant, self.batch_first, self.add_zero_attn = variant, batch_first, add_zero_attn

        def register(name: str, wanted: bool, *shape: int) -> None:
            data = torch.empty(shape if wanted else 0, device=device, dtype=dtype)
            self.register_parameter(name, nn.Parameter(data) if wanted else None)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "cross_selection" not in state:  # before 0.4.0, only `convert` made it online
            state = state | {"_converted": "_qkv_same_embed_dim" in state}
            state["cross_selection"] = "online" if state.pop("_causal_queries", False) else "top"
        super().__setstate__(state)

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

        `attn_mask` may be the causal mask; `is_causal=True` alone does the same without it. The
        blocks variant also takes the mask of a window or of packed sequences. In self-attention
        (the query equals the key, or it is causal) `key_padding_mask` covers the queries too. In
        cross attention pass `query_padding_mask`, or padded queries compete for the active rows.

        >>> attention, x = probsparse.ProbSparseAttention(64, 4), torch.randn(500, 2, 64)
        >>> padding = torch.arange(500) >= torch.tensor([[500], [320]])
        >>> output, _ = attention(x, x, x, padding, is_causal=True)
        """
        if isinstance(query, Tensor) and query.is_nested:
            if key is not query or value is not query or key_padding_mask is not None:
                raise ValueError("a nested query is taken only in self-attention without padding")
            return self._nested(query, need_weights, attn_mask, average_attn_weights, is_causal)
        self._check(query, key, value)
        batched, extra = query.dim() == 3, (self.bias_k is not None) + self.add_zero_attn
        q = self._batch_first(query)
        k = q if key is query else self._batch_first(key)
        v = k if value is key else self._batch_first(value)
        try:
            pattern = self._pattern(
                q, k, query_padding_mask, key_padding_mask, attn_mask, is_causal, batched
            )
        except masks.UnreadableError:
            if not self._keeps_dense_answers() or query_padding_mask is not None:
                raise
            call = key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal
            return self._dense(query, key, value, *call)
        options = variants.options(
            self.variant,
            self.head_dim,
            self.factor,
            None,
            self.dropout if self.training else 0.0,
            fixed_sample=not self.training,
            need_weights=need_weights,
        )

        out_proj, attend = self.out_proj, options.variant.attend
        foldable = options.variant.selects_queries and not (extra or need_weights)
        if foldable and folded.may_gain(q, k) and folded.is_plain(out_proj):
            projections = *self._in_projections(), folded.Projection(out_proj.weight, out_proj.bias)
            with watching.call(self, q):
                result = folded.layer(
                    (q, k, v),
                    projections,
                    self.num_heads,
                    pattern,
                    options,
                    training=self.training,
                    batch_first=self.batch_first or not batched,
                )
            if result is not None:
                return result if batched else result[0], None

        q, k, v = self._project(query, key, value)
        if extra:  # these keys go in front, where a causal query sees them too
            k, v = self._extend(k, self.bias_k), self._extend(v, self.bias_v)
            if pattern.key_padding is not None:
                pattern = pattern._replace(key_padding=F.pad(pattern.key_padding, (extra, 0)))
            if pattern.diagonal is not None:
                pattern, attend = pattern._replace(diagonal=extra), on_main_diagonal
        padded = pattern.query_padding if query_padding_mask is None else None
        if padded is not None and self._keeps_dense_answers():  # torch computes padded rows too
            q = q.where(q.isfinite() | ~padded[:, None, :, None], 0)
            pattern = pattern._replace(query_padding=None)
        q, k, v = checks.inputs(q, k, v)
        with watching.call(self, q):
            output, weights = attend(q, k, v, pattern, options)
        output = output.transpose(1, 2).flatten(2)
        if weights is not None:
            weights = weights.roll(-extra, -1)
            weights = weights.mean(1) if average_attn_weights else weights
        if not batched:
            return out_proj(output[0]), None if weights is None else weights[0]
        return out_proj(output if self.batch_first else output.transpose(0, 1)), weights

    def _keeps_dense_answers(self) -> bool:
        return self._converted and variants.named(self.variant).general

    def _pattern(
        self,
        query: Tensor,
        key: Tensor,
        query_padding: Tensor | None,
        key_padding: Tensor | DecoderMasks | None,
        mask: Tensor | None,
        is_causal: bool,
        batched: bool,
    ) -> Pattern:
        variant, read = variants.named(self.variant), Pattern()
        if mask is not None:
            general = variant.general and self.bias_k is None and not self.add_zero_attn
            read = _read_mask(mask, query, key, self.num_heads, is_causal, general)
            is_causal = read.diagonal is not None
        decoder = key_padding if isinstance(key_padding, DecoderMasks) else None
        if isinstance(key_padding, DecoderMasks):
            query_padding, key_padding = key_padding.target_padding, key_padding.memory_padding
        paddings = {"query_padding_mask": query_padding, "key_padding_mask": key_padding}
        rows, columns = [
            x if x is None else masks.hidden(name, x) if batched else masks.hidden(name, x)[None]
            for name, x in paddings.items()
        ]
        pattern = masks.from_padding(query, key, rows, columns, is_causal)
        if decoder is not None and not is_causal:
            pattern = pattern._replace(cross=True, causal_queries=decoder.online)
        else:
            can_be_online = variant.selects_queries and not variant.informer_rules
            online = can_be_online and self.cross_selection == "online"
            pattern = self_attention.resolve(query, key, pattern, online)
        if read.interval is None:
            return pattern
        hides, more = pattern.key_padding, read.key_padding
        hides = more if hides is None else hides if more is None else hides | more
        return pattern._replace(key_padding=hides, interval=read.interval)

    def _dense(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        padding: Tensor | DecoderMasks | None,
        need_weights: bool,
        mask: Tensor | None,
        average: bool,
        is_causal: bool,
    ) -> tuple[Tensor, Tensor | None]:
        """Does what the module did before it was converted."""
        swapped = self.batch_first and query.dim() == 3
        query, key, value = (x.transpose(0, 1) if swapped else x for x in (query, key, value))
        padding = padding.memory_padding if isinstance(padding, DecoderMasks) else padding
        with watching.call(self, query):
            watching.note_dense(self, masks.UNREADABLE)
            output, weights = F.multi_head_attention_forward(
                query,
                key,
                value,
                self.embed_dim,
                self.num_heads,
                self.in_proj_weight,
                self.in_proj_bias,
                self.bias_k,
                self.bias_v,
                self.add_zero_attn,
                self.dropout,
                self.out_proj.weight,
                self.out_proj.bias,
                training=self.training,
                key_padding_mask=padding,
                need_weights=need_weights,
                attn_mask=mask,
                use_separate_proj_weight=self.in_proj_weight is None,
                q_proj_weight=self.q_proj_weight,
                k_proj_weight=self.k_proj_weight,
                v_proj_weight=self.v_proj_weight,
                average_attn_weights=average,
                is_causal=is_causal,
            )
        return output.transpose(0, 1) if swapped else output, weights

    def _check(self, query: Tensor, key: Tensor, value: Tensor) -> None:
        widths = {"query": self.embed_dim, "key": self.kdim, "value": self.vdim}
        for (name, width), x in zip(widths.items(), (query, key, value), strict=True):
            checks.tensor(name, x)
            if x.dim() not in (2, 3) or x.dim() != query.dim() or x.shape[-1] != width:
                axes = "batch, length" if self.batch_first else "length, batch"
                raise ValueError(
                    f"{name} must be [{'length' if query.dim() == 2 else axes}, {width}], "
                    f"not {list(x.shape)}"
                )

    def _batch_first(self, x: Tensor) -> Tensor:
        return x[None] if x.dim() == 2 else x if self.batch_first else x.transpose(0, 1)

    def _project(self, *inputs: Tensor) -> Sequence[Tensor]:
        """Returns the query, key and value as [B, H, L, D].

        In self-attention a GPU gets one matmul, since its host pays for each launch. A CPU is
        better off with three, whose gradients need not be copied together.
        """
        x, weight, heads = inputs[0], self.in_proj_weight, (self.num_heads, self.head_dim)
        if x is inputs[1] is inputs[2] and weight is not None and backends.on_accelerator(x):
            packed = self._batch_first(F.linear(x, weight, self.in_proj_bias))
            return [x.transpose(1, 2) for x in packed.view(*packed.shape[:2], 3, *heads).unbind(2)]
        parts = zip(inputs, self._in_projections(), strict=True)
        rows = [self._batch_first(F.linear(x, *projection)) for x, projection in parts]
        return [torch.unflatten(x, 2, heads).transpose(1, 2) for x in rows]

    def _in_projections(self) -> list[folded.Projection]:
        weight, bias = self.in_proj_weight, self.in_proj_bias
        if weight is None:
            weights: Sequence[Tensor] = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        else:
            weights = weight.chunk(3)
        biases = (None,) * 3 if bias is None else bias.chunk(3)
        return [folded.Projection(*pair) for pair in zip(weights, biases, strict=True)]

    def _extend(self, x: Tensor, learned: Tensor | None) -> Tensor:
        shape = (x.shape[0], self.num_heads, 1, self.head_dim)
        parts = [] if learned is None else [learned.to(x.dtype).view(1, *shape[1:]).expand(shape)]
        if self.add_zero_attn:
            parts.append(x.new_zeros(shape))
        return torch.cat([*parts, x], 2)

    def _nested(
        self, x: Tensor, need_weights: bool, mask: Tensor | None, average: bool, is_causal: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Attends to a nested tensor.

        nn.TransformerEncoder packs a padded batch this way at inference.
        """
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


def _read_mask(
    mask: Tensor, query: Tensor, key: Tensor, heads: int, said_causal: bool, general: bool
) -> Pattern:
    """Reads a mask as the main diagonal or as nothing, or for a `general` variant as intervals with
    their key padding."""
    hides, (batch, queries), keys = masks.hidden("attn_mask", mask), query.shape[:2], key.shape[1]
    if mask.dim() not in (2, 3) or mask.shape[-2] != queries or mask.shape[-1] != keys:
        raise ValueError(f"attn_mask must be {[queries, keys]}, not {list(mask.shape)}")
    checks.tensor("attn_mask", mask, query)
    if said_causal or not general or tracing.can_read(hides):
        try:
            return Pattern(diagonal=0 if _is_causal(mask, hides, said_causal) else None)
        except masks.UnreadableError:
            if not general:
                raise
    if mask.dim() == 3 and len(mask) != batch * heads:
        raise ValueError(
            f"attn_mask must be {[batch * heads, queries, keys]}, not {list(mask.shape)}"
        )
    hides = hides[None, None] if mask.dim() == 2 else hides.unflatten(0, (batch, heads))
    return masks.for_each_item(masks.as_intervals(hides, _ONLY_CAUSAL), batch, _ONLY_CAUSAL)


def _is_causal(mask: Tensor, hides: Tensor, said: bool) -> bool:
    """Tells whether the mask is causal.

    The mask must be the causal one or hide nothing. In a graph it must be the causal one.
    """
    in_a_graph = not tracing.can_read(hides)

    def hides_any() -> Tensor:
        return tracing.unwrapped(hides).any()

    if not (said or in_a_graph or reading.ask(mask, "hides any", hides_any)):
        return False
    if mask.shape[-2] != mask.shape[-1]:
        raise masks.UnreadableError(_ONLY_CAUSAL)

    def is_allowed() -> Tensor:
        matches = hides == masks.beyond(0, hides)
        return matches if in_a_graph else matches | ~hides_any()

    reading.require(mask, _ONLY_CAUSAL, is_allowed, masks.UnreadableError)
    return True
