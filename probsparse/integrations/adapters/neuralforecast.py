"""neuralforecast holds its models in an object of its own, and builds them anew as it loads."""

from typing import Any

from torch import nn

from ..protocol import Adapter, is_instance


class NeuralForecast(Adapter):
    def models_in(self, holder: Any) -> list[nn.Module]:
        """Returns a NeuralForecast's models.

        It has each twice, and starts again from the second in a refit.
        """
        if not is_instance(holder, "neuralforecast", "NeuralForecast"):
            return []
        return [x for x in (*holder.models, *holder.models_init) if isinstance(x, nn.Module)]

    def forgetful_files(self, model: nn.Module) -> str:
        is_its = any(x.__module__.startswith("neuralforecast.") for x in type(model).__mro__)
        return "neuralforecast's files" if is_its else ""
