"""Fused ProbSparse attention for PyTorch."""

from . import flops, integrations
from .backends import backend_for, use_backend
from .conversion import convert
from .functional import (
    probsparse_attention,
    sample_keys,
    select_queries,
    sparse_attention,
    sparsity_measure,
)
from .modules import ProbSparseAttention
from .sdpa import scaled_dot_product_attention

flops.register()

__all__ = [
    "ProbSparseAttention",
    "backend_for",
    "convert",
    "integrations",
    "probsparse_attention",
    "sample_keys",
    "scaled_dot_product_attention",
    "select_queries",
    "sparse_attention",
    "sparsity_measure",
    "use_backend",
]
