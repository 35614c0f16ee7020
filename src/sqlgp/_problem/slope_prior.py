"""The prior on the slopes of covariates, and what a table leaves unknown of them."""

from collections.abc import Sequence

import numpy as np

from sqlgp._mean import Slopes, in_blocks
from sqlgp._runtime.types import Flags, Floats

_NULL = 1e-11  # a direction with less of the greatest one's variance has none


def _spectrum(
    covariates: Floats, weights: Floats, centre: Floats, gain: Floats
) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of the second moments, once scaled by `gain`."""
    moments = np.zeros((len(centre), len(centre)))
    for rows in in_blocks(len(covariates)):
        scaled = (covariates[rows] - centre) * gain * np.sqrt(weights[rows, None])
        moments += scaled.T @ scaled
    return np.linalg.eigh(moments / weights.sum())


def _centre(covariates: Floats, weights: Floats) -> Floats:
    first = covariates[np.argmax(weights)]
    total = sum(weights[rows] @ (covariates[rows] - first) for rows in in_blocks(len(covariates)))
    return first + total / weights.sum()


def _gains(covariates: Floats, weights: Floats, centre: Floats) -> Floats:
    """One over each column's unit, the root of its fourth moment over its second; 0 if constant.

    That unit is 1 for a rare class, 1/2 for a common one, and 1.7 deviations for a normal column.
    """
    low, high = covariates.min(axis=0), covariates.max(axis=0)
    reach = np.maximum(high - centre, centre - low)
    varies = reach > 1e-14 * np.maximum(high, -low) + 1e-200
    gain, moments = varies / np.where(varies, reach, 1), np.zeros((2, len(centre)))
    for rows in in_blocks(len(covariates)):
        squares = ((covariates[rows] - centre) * gain) ** 2
        moments += weights[rows] @ squares, weights[rows] @ squares**2
    return gain * np.sqrt(moments[0] / np.maximum(moments[1], 1e-300))


def slope_prior(
    covariates: Floats,
    weights: Floats,
    is_centred: bool,
    variance: float,
    s: Floats | None,
    members: tuple[Floats, Floats] | None = None,
) -> Slopes:
    """`variance` is that of a slope for each of its column's units.

    The prior's mean is 0, or else the least-squares fit to `s`. A slope acts on any `members` of
    the groups, so their covariates and weights set the units.
    """
    if not covariates.shape[1]:
        return Slopes(np.empty(0), np.empty(0), np.empty((0, 0)), variance, np.empty(0))
    centre = _centre(covariates, weights) if is_centred else np.zeros(covariates.shape[1])
    gain = _gains(covariates, weights, centre)
    if members is not None:
        of_members = _gains(*members, centre)
        gain = np.where(of_members > 0, np.minimum(gain, of_members), gain)
    sizes, directions = _spectrum(covariates, weights, centre, gain)
    seen = sizes > _NULL * sizes[-1]
    unseen = np.where(gain > 0, gain**2 * np.sum(directions[:, ~seen] ** 2, axis=1), 1)
    basis = gain[:, None] * directions[:, seen]
    slopes = Slopes(centre, 0 * centre, basis, variance, variance * unseen)
    if s is None:
        return slopes
    fitted = slopes.columns(covariates) @ (weights * s) / (weights.sum() * sizes[seen])
    return slopes._replace(start=basis @ fitted)


def _named(involved: Flags, names: Sequence[str]) -> str:
    return ", ".join(names[at] for at in np.flatnonzero(involved).tolist())


def doubts(
    covariates: Floats, is_centred: bool, outcomes: dict[str, Flags], names: Sequence[str]
) -> list[str]:
    """Warnings for the slopes that these groups cannot fix.

    `outcomes` marks the groups that have each outcome. A class lacks one if those groups vary in
    fewer directions than all do.
    """
    weights = np.ones(len(covariates))

    def centre(weights: Floats) -> Floats:
        return _centre(covariates, weights) if is_centred else np.zeros(covariates.shape[1])

    gain, found = _gains(covariates, weights, centre(weights)), []
    sizes, directions = _spectrum(covariates, weights, centre(weights), gain)

    def unseen_share(sizes: Floats, directions: Floats, largest: float) -> Floats:
        return np.sum(directions[:, sizes <= _NULL * largest] ** 2, axis=1)

    unseen = unseen_share(sizes, directions, sizes[-1])
    if (gain == 0).any():
        found.append(
            f"These columns of covariates are constant, so ignored: {_named(gain == 0, names)}."
        )
    if (collinear := (unseen > 1e-8) & (gain > 0)).any():
        found.append(
            f"These columns of covariates are collinear: {_named(collinear, names)}. They share "
            "their joint effect, and no one slope means anything. Drop one of them or, for 0/1 "
            "columns of classes, pass the classes themselves."
        )
    for outcome, has in outcomes.items():
        lacking = gain > 0
        if has.any():
            spectrum = _spectrum(covariates, weights * has, centre(weights * has), gain)
            lacking = unseen_share(*spectrum, sizes[-1]) > unseen + 1e-8
        if lacking.any():
            found.append(
                f"A class of these columns of covariates has no {outcome}: "
                f"{_named(lacking, names)}. Its slope rests on the prior, so merge it with another "
                "class if its predictions matter."
            )
    return found
