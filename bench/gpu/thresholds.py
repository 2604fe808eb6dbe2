"""From speed-ups of the blocks variant to the sizes at which a GPU starts to pick.

The check on a card prints them as probsparse/blocks/dense.py holds them.
"""

import itertools
from collections.abc import Mapping, Sequence

from .shapes import Shape

LEAST_GAIN = 1.1  # picking loses some quality, so it has to gain more than the noise


def least(speed_ups: Mapping[Shape, float]) -> tuple[int, int] | None:
    """Returns the two sizes that admit the most shapes, if all of those gain.

    None if no sizes do.
    """

    def admitted(keys: int, work: int) -> list[Shape]:
        return [x for x in speed_ups if x.mean_keys >= keys and x.work >= work]

    pairs = itertools.product({x.mean_keys for x in speed_ups}, {x.work for x in speed_ups})
    choices = [admitted(*x) for x in sorted(pairs)]
    gaining = [x for x in choices if all(speed_ups[shape] >= LEAST_GAIN for shape in x)]
    best: Sequence[Shape] = max(gaining, key=len, default=())
    return (min(x.mean_keys for x in best), min(x.work for x in best)) if best else None


def as_code(speed_ups: Mapping[Shape, float]) -> str:
    lines = ["# probsparse/blocks/dense.py"]
    for step, keys, work in [
        (False, "_LEAST_MEAN_KEYS", "_LEAST_PRODUCTS"),
        (True, "_LEAST_STEP_KEYS", "_LEAST_STEP_BYTES"),
    ]:
        if found := least({x: gain for x, gain in speed_ups.items() if x.step == step}):
            lines += [f"{keys} = {found[0]:_}", f"{work} = {_as_power(found[1])}"]
        else:
            lines += [f"{keys} = 2**62  # picking did not gain at the largest size", f"{work} = 0"]
    return "\n".join(lines)


def _as_power(number: int) -> str:
    power = (number & -number).bit_length() - 1
    odd = number >> power
    return f"2**{power}" if odd == 1 else f"{odd} * 2**{power}"
