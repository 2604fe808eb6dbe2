"""What `convert` makes of the attention in Hugging Face's Informer."""

from typing import Any

from torch import Tensor
from transformers.models.informer.modeling_informer import InformerProbSparseAttention

from .transformers import _attend_to_cache, _key_padding


class InformerAttention(InformerProbSparseAttention):
    """Its weights and its lazy rows, on the informer variant's sample of U keys for each query."""

    def forward(
        self,
        hidden_states: Tensor,
        key_value_states: Tensor | None = None,
        cache: Any = None,
        attention_mask: Tensor | None = None,
        **options: Any,
    ) -> tuple[Tensor, Tensor | None]:
        if key_value_states is not None:
            raise ValueError("Informer's ProbSparse attention is self-attention")
        query, key, value = (
            project(hidden_states).unflatten(2, (self.num_heads, -1)).transpose(1, 2)
            for project in (self.q_proj, self.k_proj, self.v_proj)
        )
        cache = options.get("past_key_values") if cache is None else cache  # its earlier name
        if cache is not None:
            cache = getattr(cache, "self_attention_cache", cache)
            key, value = cache.update(key, value, self.layer_idx)
        output, weights = _attend_to_cache(
            query,
            key,
            value,
            _key_padding(attention_mask, query, key, self.is_decoder),
            self.is_decoder,
            cross=False,
            factor=self.factor,
            dropout_p=self.dropout if self.training else 0.0,
            variant="informer",
            fixed_sample=not self.training,
            need_weights=bool(options.get("output_attentions")),
        )
        return self.out_proj(output.transpose(1, 2).flatten(2)), weights
