"""What a conversion tells the user: which attention stays dense, and what a saved file lacks."""

import collections
import re
import warnings
from collections.abc import Iterable

from torch import nn

from . import changes, protocol

_NUMBER = re.compile(r"(?<![^.])\d+(?![^.])")


def by_reason(reasons: dict[str, str]) -> list[str]:
    """Returns a line for each reason, with the modules that it holds for."""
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


def watch_saving(model: nn.Module) -> None:
    saved = next(filter(None, (x.saved_model(model) for x in protocol.ADAPTERS)), model)
    if warn_of_saving not in saved._state_dict_pre_hooks.values():
        saved.register_state_dict_pre_hook(warn_of_saving)


def warn_of_saving(model: nn.Module, prefix: str, keep_vars: bool) -> None:
    """Warns when the weights are saved without the variant.

    Some libraries save weights alone, and build a dense model to load them into. Pickled models
    name this hook.
    """
    for files in filter(None, (x.forgetful_files(model) for x in protocol.ADAPTERS)):
        tell_what_to_call(model, f"{files} do")


def tell_what_to_call(model: nn.Module, subject: str) -> None:
    if not (found := protocol.settings_of(model)):
        return
    call = f"probsparse.convert(model, variant={found.variant!r}, factor={found.factor}"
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
        if changes.is_skipped(module) and not within:
            found.append(name)
    return found
