"""attn_implementation="probsparse" for Hugging Face transformers."""

import transformers
from packaging.version import Version

if Version(transformers.__version__).release < (4, 57):
    raise ImportError(
        f"probsparse needs transformers 4.57 or later, and this is {transformers.__version__}; "
        "run `pip install --upgrade transformers`"
    )

from .saving import register

__all__ = ["register"]
