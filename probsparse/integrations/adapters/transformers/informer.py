"""What `convert` makes of the attention in Hugging Face's Informer."""

from typing import Any

from torch import Tensor
from transformers.models.informer.modeling_informer import InformerProbSparseAttention

from .... import variants
from ....core import checks
from . import patterns
from .attention import select_queries


class InformerAttention(InformerProbSparseAttention):
    """The original's weights and lazy rows, on a sample of U keys for each query."""

    def forward(
        self,
        hidden_states: Tensor,
        key_value_states: Tensor | None = None,
        cache: Any = None,
        attention_mask: Tensor | None = None,
        **more: Any,
    ) -> tuple[Tensor, Tensor | None]:
        if key_value_states is not None:
            raise ValueError("Informer's ProbSparse attention is self-attention")
        query, key, value = (
            project(hidden_states).unflatten(2, (self.num_heads, -1)).transpose(1, 2)
            for project in (self.q_proj, self.k_proj, self.v_proj)
        )
        cache = more.get("past_key_values") if cache is None else cache  # its earlier name
        if cache is not None:
            cache = getattr(cache, "self_attention_cache", cache)
            key, value = cache.update(key, value, self.layer_idx)
        query, key, value = checks.inputs(query, key, value)
        pattern = patterns.read(attention_mask, query, key, self.is_decoder)
        if self.is_decoder:
            pattern = pattern._replace(diagonal=key.shape[2] - query.shape[2])
        options = variants.options(
            "informer",
            query.shape[3],
            self.factor,
            None,
            self.dropout if self.training else 0.0,
            fixed_sample=not self.training,
            need_weights=bool(more.get("output_attentions")),
        )
        output, weights = select_queries(query, key, value, pattern, options)
        return self.out_proj(output.transpose(1, 2).flatten(2)), weights
