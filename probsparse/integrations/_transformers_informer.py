"""Models that 0.1.0 and 0.2.0 pickled name this module."""

from .transformers.informer import InformerAttention as InformerAttention
