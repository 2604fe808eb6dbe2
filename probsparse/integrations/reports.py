"""What a conversion tells the user: which attention stays dense, and what a saved file lacks."""

import collections
import re
import warnings
from collections.abc import Iterable
from typing import Any

from torch import nn

from .. import variants
from . import changes, swapping

_NUMBER = re.compile(r"(?<![^.])\d+(?![^.])")


def by_reason(reasons: dict[str, str]) -> list[str]:
    """A line for each reason, with the modules that it holds for."""
    names = collections.defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return [f"{listed(found)}: {reason}" for reason, found in names.items()]


def listed(names: Iterable[str]) -> str:
    """Names that differ in their last number become one: `layers.{0-3,7}.attention`."""
    groups: dict[tuple[str, str], list[int]] = collections.defaultdict(list)
    for name in names:
        if found := list(_NUMBER.finditer(name)):
            groups[name[: found[-1].start()], name[found[-1].end() :]].append(int(found[-1][0]))
        else:
            groups[name or "model", ""] = []
    parts = [before + _runs(numbers) + after for (before, after), numbers in groups.items()]
    return ", ".join(parts[:4]) + (f" and {len(parts) - 4} more" if parts[4:] else "")


def _runs(numbers: list[int]) -> str:
    firsts = sorted(x for x in numbers if x - 1 not in numbers)
    lasts = sorted(x for x in numbers if x + 1 not in numbers)
    text = ",".join(f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=True))
    return f"{{{text}}}" if len(numbers) > 1 else text


def settings_of(module: Any) -> tuple[str, int] | None:
    """The variant and the factor of a module that runs sparse, and has a choice of variant."""
    if variant := swapping.variant_of(module):
        return variant, vars(module).get("probsparse_factor") or module.factor
    config = vars(module).get("config")
    if str(getattr(config, "_attn_implementation", "")).startswith("probsparse"):
        variant = getattr(config, "probsparse_variant", variants.DEFAULT)
        return variant, getattr(config, "probsparse_factor", variants.DEFAULT_FACTOR)
    return None


def looks_pretrained(module: Any) -> bool:
    """transformers, diffusers and timm each note where their weights came from."""
    config = getattr(module, "config", None) if "_internal_dict" in vars(module) else None
    origin = getattr(config or vars(module).get("config"), "_name_or_path", "")
    return bool(origin) or "pretrained_cfg" in vars(module) or isinstance(module, nn.Embedding)


def watch_saving(model: nn.Module) -> None:
    if warn_of_saving not in model._state_dict_pre_hooks.values():
        model.register_state_dict_pre_hook(warn_of_saving)


def warn_of_saving(model: nn.Module, prefix: str, keep_vars: bool) -> None:
    """peft and neuralforecast save weights alone, and build a dense model to load them into.
    Pickled models name this hook."""
    if vars(model).get("peft_config"):
        tell_what_to_call(model, "An adapter's files do")
    elif any(x.__module__.startswith("neuralforecast.") for x in type(model).__mro__):
        tell_what_to_call(model, "neuralforecast's files do")


def tell_what_to_call(model: nn.Module, subject: str) -> None:
    if not (found := next(filter(None, map(settings_of, model.modules())), None)):
        return
    call = f"probsparse.convert(model, variant={found[0]!r}, factor={found[1]}"
    if skipped := outermost_skipped(model):
        call += f", skip={skipped}"
    warnings.warn(
        f"{subject} not record that this {type(model).__name__} runs probsparse attention, so it "
        f"would load dense. To get it back as it is, call {call}) on the {type(model).__name__} "
        "that you load, and before you add any adapter.",
        stacklevel=2,
    )


def outermost_skipped(model: nn.Module) -> list[str]:
    found: list[str] = []
    for name, module in model.named_modules():  # a module comes straight before those within it
        within = bool(found) and name.startswith(f"{found[-1]}.")
        if changes.why_dense(module) == changes.SKIPPED and not within:
            found.append(name)
    return found
