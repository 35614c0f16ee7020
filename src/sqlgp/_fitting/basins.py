"""Finding the optimum that is best, among those that descent can end in.

What tells one optimum from another is its length scale.
"""

from sqlgp._fitting.descent import Loss, Point, Whitening, descend
from sqlgp._fitting.space import SearchSpace
from sqlgp._runtime.types import Floats

ROUGH_SLOPE = 0.05  # whitened: it leaves 0.001 nats to gain
_SAME_LENGTH = 0.5  # log ratio: about half the step between starts
_SAME_RIDGE = 0.1  # log ratio: the fields are as rough as each other at short distances
_OTHER_LENGTH = 0.7  # log ratio: a rival starts at least twice as long, or half as long
_CONTENDER = 20  # nats; the pilot does not misjudge two optima by more


def _length_ratio(space: SearchSpace, a: Floats, b: Floats) -> float:
    """The largest log ratio of length scales."""
    return float(max((a - b)[space.entries_of("length_scale")], key=abs, default=0))


def find_basins(
    loss: Loss, whitening: Whitening, starts: list[Floats], spread: float
) -> list[Point]:
    """Distinct rough minima, best first: from the best start, then from either side of its end."""
    space = whitening.space
    ranked = sorted(starts, key=lambda x: loss(x, False).loss) if len(starts) > 1 else starts
    first = descend(loss, whitening, ranked[0], ROUGH_SLOPE)[0]

    def joins_first(point: Point) -> bool:
        # Near a minimum, a 20% error in a variance costs about m / 50 nats.
        close = abs(_length_ratio(space, point.x, first.x)) < _SAME_LENGTH
        close |= space.has_priors and abs(float(space.ridge @ (point.x - first.x))) < _SAME_RIDGE
        return close and 0 <= point.loss - first.loss < 5 + space.m / 50

    found = [first]
    for start in _rival_starts(space, first.x, ranked, spread):
        found.append(descend(loss, whitening, start, ROUGH_SLOPE, give_up=joins_first)[0])
    found.sort(key=lambda point: point.loss)
    basins = [found[0]]
    for point in found[1:]:
        is_new = all(abs(_length_ratio(space, point.x, kept.x)) >= _SAME_LENGTH for kept in basins)
        if is_new and point.loss < found[0].loss + _CONTENDER:
            basins.append(point)
    return basins


def _rival_starts(
    space: SearchSpace, found: Floats, ranked: list[Floats], spread: float
) -> list[Floats]:
    """Starts for the two other readings of the data, which descent seldom reaches.

    What `found` leaves to the nugget or the noise may be a field only a few groups wide, and a
    rough field may be outliers over a smoother one. So the longer rival gives most of the variance
    to the nugget, and the shorter hardly any. `ranked` has the best starts first.
    """
    longer = [x for x in ranked if _length_ratio(space, x, found) > _OTHER_LENGTH]
    shortest = sorted(ranked, key=lambda x: _length_ratio(space, x, found))[:2]
    shorter = [x for x in reversed(shortest) if _length_ratio(space, x, found) < -_OTHER_LENGTH]
    rivals = []
    for beyond, nugget_share in ((longer, 0.6), (shorter, 0.05)):
        if not beyond:
            continue
        values = space.values(found)._replace(length_scale=space.values(beyond[0]).length_scale)
        values = values._replace(amplitude=min(values.amplitude, spread))
        if space.learns("amplitude") and space.learns("nugget"):
            total = min(values.amplitude + values.nugget, spread)
            values = values._replace(
                amplitude=total * (1 - nugget_share), nugget=total * nugget_share
            )
        rivals.append(space.coordinates(values.by_name(), is_start=True))
    return rivals
