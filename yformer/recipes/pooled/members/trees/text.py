"""Checks saved trees before LightGBM sees them.

LightGBM trusts its text: damage makes it abort the process, loop for ever or read outside its
arrays. So it is only given a text that is written here, from numbers that have been checked.
"""

import math
from collections.abc import Sequence

_MOST_FEATURES = 1_000_000  # A larger count means that the text is damaged.
_NUMERIC_DECISIONS = {0, 2, 4, 6, 8, 10}  # The bits tell where a missing value goes.


def checked(text: str) -> str:
    """Returns the same trees with only the fields that a forecast needs.

    Raises ValueError unless the text holds whole, well-formed trees.
    """
    body, end, _ = text.partition("\nend of trees")
    header, *trees = (_fields(x) for x in body.split("\nTree="))
    try:
        features = int(header["max_feature_idx"]) + 1
        if not end or not trees or len(trees) != len(header["tree_sizes"].split()):
            raise ValueError("some are missing")
        if not 0 < features <= _MOST_FEATURES:
            raise ValueError(f"they read {features} columns")
        written = [f"Tree={i}\n{_tree(x, features)}\n\n" for i, x in enumerate(trees)]
    except (KeyError, ValueError) as error:
        raise ValueError(f"its trees are damaged: {error}") from None
    lines = [
        "tree",
        "version=v4",
        "num_class=1",
        "num_tree_per_iteration=1",
        "label_index=0",
        f"max_feature_idx={features - 1}",
        "objective=huber",
        "feature_names=" + " ".join(f"Column_{i}" for i in range(features)),
        "feature_infos=" + " ".join(["none"] * features),
        "",
        *written,
        "end of trees",
        "",
    ]
    return "\n".join(lines)


def _fields(part: str) -> dict[str, str]:
    return {name: value for name, _, value in (x.partition("=") for x in part.splitlines())}


def _tree(fields: dict[str, str], features: int) -> str:
    leaves = int(fields["num_leaves"])
    whole = {
        name: [int(x) for x in fields[name].split()]
        for name in ("split_feature", "decision_type", "left_child", "right_child")
    }
    thresholds = [float(x) for x in fields["threshold"].split()]
    values = [float(x) for x in fields["leaf_value"].split()]
    lengths = {len(thresholds), *map(len, whole.values())}
    if len(values) != leaves or lengths != {leaves - 1}:
        raise ValueError("a tree's lists differ in length")
    if not all(map(math.isfinite, values)) or any(map(math.isnan, thresholds)):
        raise ValueError("a value is not a number")
    if not all(0 <= x < features for x in whole["split_feature"]):
        raise ValueError("a split reads a column that is not there")
    if not _NUMERIC_DECISIONS.issuperset(whole["decision_type"]):
        raise ValueError("a split is of an unknown kind")

    # Leaf i is named ~i. Each leaf, and each node but the root, is the child of one earlier node.
    children = [*enumerate(whole["left_child"]), *enumerate(whole["right_child"])]
    expected = [*range(-leaves, 0), *range(1, leaves - 1)] if leaves > 1 else []
    if sorted(x for _, x in children) != expected or any(0 <= x <= node for node, x in children):
        raise ValueError("a tree's nodes do not form a tree")

    lists: dict[str, Sequence[float]] = {**whole, "threshold": thresholds, "leaf_value": values}
    lines = [f"{name}={' '.join(map(repr, x))}" for name, x in lists.items()]
    return "\n".join([f"num_leaves={leaves}", "num_cat=0", *lines, "shrinkage=1"])
