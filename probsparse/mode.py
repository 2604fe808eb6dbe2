"""What a variant's name and causality mean to the stages. Names end here, and flags go on."""

from typing import NamedTuple

from . import checks


class Mode(NamedTuple):
    causal: bool  # a query sees no later key
    informer: bool  # a sample for each query, and causal lazy rows that are sums
    online: bool  # selection looks at no later query


def mode_of(variant: str, is_causal: bool, causal_queries: bool = False) -> Mode:
    """`causal_queries` selects online although every key is visible."""
    if checks.variant(variant) == "blocks":
        raise ValueError("variant='blocks' samples no keys and selects no queries")
    causal, informer = bool(is_causal), variant == "informer"
    return Mode(causal, informer, online=(causal or causal_queries) and not informer)
