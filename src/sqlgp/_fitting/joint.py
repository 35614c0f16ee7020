"""Hyperparameters and EP sites moved together, one factorisation a step.

Each factorisation yields both a Newton step and a sweep of the sites. On their own these feed
back on each other and converge slowly, so Anderson's method extrapolates from the last few.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqlgp._fitting.descent import LossGiven, Point, Whitening, measure_curvature
from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Likelihood, Normal, Sites, Sweep
from sqlgp._runtime.types import Floats

_MEMORY = 8
_PATIENCE = 12  # steps without a new best


class View(NamedTuple):
    """An objective, with the cavities that go with it."""

    loss: LossGiven
    cavities: Callable[[Point], Normal]


class _Step(NamedTuple):
    """Where one plain step ends, and how far it went."""

    x: Floats
    sites: Floats
    moved_z: Floats
    moved_sites: Floats


def solve_jointly(
    space: SearchSpace,
    likelihood: Likelihood,
    pilot: LossGiven,
    view: View,
    start: tuple[Floats, Sites],
    tolerances: tuple[float, float],
    most_steps: int,
) -> tuple[Floats, Sites, bool]:
    """Drive the whitened slope and the sites' error under their tolerances.

    Nothing here guarantees descent. On failure, the best x and its sites are what is left.
    """
    (x, sites), history, measured_at = start, deque[_Step](maxlen=_MEMORY), None
    anchor = space.values(x).dispersion  # so that the sites of all steps can be mixed
    sites = sites.at(anchor)
    best_error, best, stale = np.inf, start, 0
    radius, last_move = 1.0, np.zeros(len(x))
    for _ in range(most_steps):
        if measured_at is None or space.curvature_differs(x, measured_at):
            whitening, measured_at = Whitening(space, measure_curvature(pilot(sites), x)), x
            history.clear()
        point, before = view.loss(sites)(x, True), sites
        sweep = likelihood.sweep(sites, view.cavities(point), point.values.dispersion)
        sites, z = sweep.take().at(anchor), whitening.newton_step(point)
        error = max(np.abs(z).max() / tolerances[0], sweep.error / tolerances[1])
        if error <= 1:
            return x, sites, True
        stale += 1
        if error < best_error:
            best_error, best, stale = error, (x, before), 0
        if stale >= _PATIENCE or not np.isfinite(error):
            break

        history.append(_Step(x + whitening.T @ z, sites.natural, z, sites.natural - before.natural))
        weights = _mixture(history, sweep)
        move = weights @ np.array([step.x for step in history]) - x
        if move @ point.slope > 0 and np.abs(z).max() > sweep.error:
            # Extrapolation seeks any level place, and here would climb to one.
            weights, move = np.arange(len(history)) == len(history) - 1, history[-1].x - x
        # A long move is cut short, sites included: the linear picture holds only nearby.
        if move @ last_move < 0 and (np.abs(move).max() > radius or len(history) == 1):  # overshot
            radius /= 2
        share, last_move = radius / max(np.abs(move).max(), radius), move
        mixed = sum(weight * step.sites for weight, step in zip(weights, history, strict=True))
        sites = sites.extrapolated(share * mixed + (1 - share) * history[-1].sites)
        x = space.stop_at_bounds(x, x + share * move)
    return *best, False


def _mixture(history: deque[_Step], sweep: Sweep) -> Floats:
    """The weights, adding up to 1, under which the steps most nearly cancel."""
    stacked = np.empty((len(history), history[0].moved_z.size + history[0].moved_sites.size))
    for row, step in zip(stacked, history, strict=True):
        row[:] = np.append(step.moved_z, sweep.in_deviations(step.moved_sites))
    differences = stacked[:-1]
    differences -= stacked[-1]
    gram = np.einsum("ik,jk->ij", differences, differences)
    gram += np.diag(1e-8 * gram.diagonal() + 1e-300)
    earlier = np.linalg.solve(gram, -np.einsum("ik,k->i", differences, stacked[-1]))
    return np.append(earlier, 1 - earlier.sum())
