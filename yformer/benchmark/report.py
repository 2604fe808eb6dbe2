"""A benchmark's summary as text."""

from typing import Any

from ..errors import counted

_SHOWN_APART = {"dataset", "features", "horizon", "seeds", "windows"}
_SHOWN_APART |= {"linear_part", "baselines", "published"}


def score(scores: dict[str, Any], name: str) -> str:
    spread = scores.get(f"{name}_spread")
    return f"{scores[name]:.3f}" + ("" if spread is None else f" ± {spread:.3f}")


def describe(summary: dict[str, Any]) -> str:
    rows = {f"{summary['model']}, {counted(summary['seeds'], 'seed')}": summary}
    rows |= {"its linear part": summary["linear_part"]} if "linear_part" in summary else {}
    rows |= {name.replace("_", " "): scores for name, scores in summary["baselines"].items()}
    rows |= {f"published: {name}": scores for name, scores in summary["published"].items()}
    settings = [
        f"{x} {y}"
        for x, y in summary.items()
        if x not in _SHOWN_APART and x[:3] not in ("mse", "mae")
    ]
    lines = [
        "{dataset}, {features}, horizon {horizon}: {windows:,} test windows".format(**summary),
        ", ".join(settings).replace("_", " "),
        f"{'':<22}{'MSE':<16}MAE",
        *(f"{name:<22}{score(x, 'mse'):<16}{score(x, 'mae')}" for name, x in rows.items()),
    ]
    if "tsd" in summary["published"]:
        lines.append(
            "TSD's own figure is of one column, scaled and split otherwise, and does not compare."
        )
    return "\n".join(lines)
