"""Hyperparameters and EP sites moved together, one factorisation a step.

Each factorisation yields both a Newton step and a sweep of the sites. On their own these feed
back on each other and converge slowly, so Anderson's method extrapolates from the last few.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from sqlgp._fitting.descent import LossGiven, Whitening, measure_curvature
from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Likelihood, Sites
from sqlgp._runtime.types import Floats

_MEMORY = 6
_MAX_STEPS = 60
_PATIENCE = 12  # steps without a new best


class _Step(NamedTuple):
    """Where one plain step ends, and how far it went."""

    x: Floats
    sites: Floats
    moved_z: Floats
    moved_sites: Floats


def solve_jointly(
    loss: LossGiven,
    pilot: LossGiven,
    space: SearchSpace,
    likelihood: Likelihood,
    sites: Sites,
    x: Floats,
    tolerances: tuple[float, float],
) -> tuple[Floats, Sites, bool]:
    """Drive the slope and the sites' error under their tolerances.

    Nothing here guarantees descent. On failure, the best x and its sites are what is left.
    """
    history, measured_at = deque[_Step](maxlen=_MEMORY), None
    best_error, best, stale = np.inf, (x, sites), 0
    radius, last_move = 1.0, np.zeros(len(x))
    for _ in range(_MAX_STEPS):
        if measured_at is None or space.curvature_differs(x, measured_at):
            whitening, measured_at = Whitening(space, measure_curvature(pilot(sites), x)), x
            history.clear()
        point, before, state = loss(sites)(x, True), sites.natural, (x, sites)
        sweep = likelihood.sweep(sites, point.cavities(), space.values(x)["dispersion"])
        sites = sweep.take()
        z = whitening.newton_step(point)
        error = max(np.abs(z).max() / tolerances[0], sweep.error / tolerances[1])
        if error <= 1:
            return x, sites, True
        stale += 1
        if error < best_error:
            best_error, best, stale = error, state, 0
        if stale >= _PATIENCE or not np.isfinite(error):
            break

        history.append(_Step(x + whitening.T @ z, sites.natural, z, sites.natural - before))
        weights = _mixture(
            [np.append(s.moved_z, sweep.in_deviations(s.moved_sites)) for s in history]
        )
        move = weights @ np.array([step.x for step in history]) - x
        # A long move is cut short, sites included: the linear picture holds only nearby.
        if move @ last_move < 0 and np.abs(move).max() > radius:  # it overshot
            radius /= 2
        share = radius / max(np.abs(move).max(), radius)
        last_move = move
        mixed = sum(weight * step.sites for weight, step in zip(weights, history, strict=True))
        sites = sites.extrapolated(share * mixed + (1 - share) * history[-1].sites)
        x = space.stop_at_bounds(x, x + share * move)
    return *best, False


def _mixture(residuals: list[Floats]) -> Floats:
    """The weights, adding up to 1, under which the residuals most nearly cancel."""
    stacked = np.array(residuals)
    differences = stacked[:-1] - stacked[-1]
    gram = np.einsum("ik,jk->ij", differences, differences)
    gram += np.diag(1e-8 * gram.diagonal() + 1e-300)
    earlier = np.linalg.solve(gram, -np.einsum("ik,k->i", differences, stacked[-1]))
    return np.append(earlier, 1 - earlier.sum())
