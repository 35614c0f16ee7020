"""Other optima than the first, which differ from it in their length scale.

What one optimum leaves to the nugget or the noise may be a field only a few places wide.
"""

import numpy as np

from sqlgp._covariance import Kernel
from sqlgp._fitting.ascent import Point
from sqlgp._fitting.space import SearchSpace
from sqlgp._parameters import Values
from sqlgp._runtime.types import Floats

_SAME_LENGTH = 0.4  # log ratio: about half the step between starts


def _apart(a: Values, b: Values) -> bool:
    return bool(np.abs(np.log(a.length_scale / b.length_scale)).max() > _SAME_LENGTH)


def joins(first: Point, other: Point) -> bool:
    return not _apart(first.values, other.values) and other.rise_from(first) < 0.01


def rival_starts(
    space: SearchSpace, starts: list[Floats], heights: list[float], found: Values, kernel: Kernel
) -> list[Floats]:
    """`starts` run from short to long, and `found` was reached from the highest.

    They are the other peaks among the starts, and two short ones. A smooth kernel feels no pull
    from what is much shorter than its length scale, and a large nugget may be the field itself.
    """
    if len(starts) == 1 or not space.learns("length_scale"):
        return []
    padded = [-np.inf, *heights, -np.inf]
    chosen = {i for i, x in enumerate(heights) if max(padded[i], padded[i + 2]) < x < max(heights)}
    if kernel.is_smooth:
        chosen.add(int(len(starts) > 3))
    rivals = [space.values(starts[i]) for i in sorted(chosen)]
    if found.nugget > found.amplitude / 2:
        shortest = space.values(starts[0]).length_scale / 3
        rivals.append(
            found._replace(amplitude=found.amplitude + found.nugget, length_scale=shortest)
        )
    return [
        space.coordinates(
            found._replace(
                amplitude=x.amplitude,
                length_scale=x.length_scale,
                angle=x.angle,
                nugget=found.nugget / 20,
            ).by_name()
        )
        for x in rivals
        if _apart(x, found)
    ]
