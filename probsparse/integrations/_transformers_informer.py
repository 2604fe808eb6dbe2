"""What `convert` makes of the attention in Hugging Face's Informer."""

from typing import Any

from torch import Tensor, nn
from transformers.models.informer.modeling_informer import InformerProbSparseAttention

from . import _transformers_masks
from .transformers import _attend_to_cache, register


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
        pattern = _transformers_masks.read(attention_mask, query, key, self.is_decoder)
        if self.is_decoder:
            pattern = pattern._replace(diagonal=key.shape[2] - query.shape[2])
        output, weights = _attend_to_cache(
            query,
            key,
            value,
            pattern,
            cross=False,
            factor=self.factor,
            dropout_p=self.dropout if self.training else 0.0,
            variant="informer",
            fixed_sample=not self.training,
            need_weights=bool(options.get("output_attentions")),
        )
        return self.out_proj(output.transpose(1, 2).flatten(2)), weights


def record(model: Any, factor: int | None) -> None:
    """Notes the conversion in the config, which is what gets saved."""
    register()
    model.config.sampling_factor = factor or model.config.sampling_factor
    model.config.probsparse_informer = model.config._attn_implementation or "eager"


def restore(model: nn.Module) -> None:
    for module in model.modules():
        if type(module) is InformerProbSparseAttention:
            module.__class__ = InformerAttention
