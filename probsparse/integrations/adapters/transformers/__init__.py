"""Hugging Face transformers. The other files here import it, so each is imported on first use."""

import importlib
from types import ModuleType
from typing import Any

from torch import nn

from ...protocol import Adapter, Call, Outcomes, Request, Settings, is_instance
from . import names


class Transformers(Adapter):
    def matches(self, module: nn.Module) -> bool:
        return is_instance(module, "transformers", "PreTrainedModel")

    def convert(self, module: Any, request: Request) -> Outcomes:
        """Converts the outermost model, together with all those within it."""
        if not any(module is x for x in self._outermost(request.model)):
            return {}
        outcomes: Outcomes = _imported("switching").convert(module, request)
        return outcomes

    skip = convert  # a skipped module still gets our masks, so it calls us and stays dense there

    def _outermost(self, module: nn.Module) -> list[nn.Module]:
        if self.matches(module):
            return [module]
        return [x for child in module.children() for x in self._outermost(child)]

    def revert(self, module: nn.Module) -> None:
        if self.matches(module) and any(map(_has_a_trace, module.modules())):
            _imported("switching").revert(module)

    def settings(self, module: nn.Module) -> Settings | None:
        config = vars(module).get("config")
        return names.settings(config) if names.is_ours(config) else None

    def is_sparse_by_design(self, module: nn.Module) -> bool:
        return is_instance(module, "transformers", "InformerProbSparseAttention")

    def models_in(self, holder: Any) -> list[nn.Module]:
        return [holder.model] if is_instance(holder, "transformers", "Pipeline") else []

    def call_of(self, holder: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call | None:
        if self.models_in(holder) and holder.model.config.is_encoder_decoder:
            raise TypeError(
                f"a {type(holder).__name__} runs its encoder apart, so compare would not judge "
                "that; pass its .model, with the inputs of both the encoder and the decoder"
            )
        return None


def register() -> None:
    """Makes attn_implementation="probsparse" known to Hugging Face transformers.

    Call it before you load a model that was saved sparse. `probsparse_variant` and
    `probsparse_factor` set the variant and the factor, in a config or as arguments of
    `from_pretrained`. The defaults are "blocks" and 5.

    >>> probsparse.register()
    >>> config = transformers.GPT2Config(n_layer=1, n_embd=32, n_head=2)
    >>> model = transformers.AutoModel.from_config(config, attn_implementation="probsparse")
    """
    _imported("loading").install()


def _has_a_trace(module: nn.Module) -> bool:
    config = vars(module).get("config")
    has_settings = any(hasattr(config, x) for x in names.SETTINGS)
    return has_settings or names.is_ours(config) or names.ORIGINALS in vars(module)


def _imported(name: str) -> ModuleType:
    from packaging.version import Version  # which transformers brings

    version = importlib.import_module("transformers").__version__
    if Version(version).release < (4, 57):
        raise ImportError(
            f"probsparse needs transformers 4.57 or later, and this is {version}; "
            "run `pip install --upgrade transformers`"
        )
    return importlib.import_module(f"{__name__}.{name}")
