"""L-BFGS-B in coordinates that a known curvature whitens.

There, a slope g leaves about g^2 / 2 of the objective to gain, whatever the size of the table.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Sites
from sqlgp._objective import Objective
from sqlgp._parameters import Values
from sqlgp._problem import Problem
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Solver

_LEAST_CURVATURE = 0.25
_MAX_EVALUATIONS = 200
_LONGEST_LEAP = 1.5  # in x


class Point(NamedTuple):
    """The loss at x: the penalty minus the objective."""

    x: Floats
    loss: float
    slope: Floats
    values: Values
    objective: Objective


Loss: TypeAlias = Callable[[Floats, bool], Point]
"""Evaluates at x, with or without the slope."""

LossGiven: TypeAlias = Callable[[Sites], Loss]
"""The loss with the sites held at given values."""


def loss_of(problem: Problem, space: SearchSpace, solver: Solver, advance: Advance) -> LossGiven:
    def given(sites: Sites) -> Loss:
        def loss(x: Floats, with_gradient: bool) -> Point:
            # Far beyond the bounds only the penalty speaks, and the exponentials stay finite.
            inside = np.minimum(np.maximum(x, space.low - 20), space.high + 20)
            values = space.values(inside)
            objective = problem.objective(solver, sites, values, with_gradient)
            term, term_slope = problem.likelihood.dispersion_term(sites, values.dispersion)
            penalty, slope = space.penalty(x)
            advance(1)
            if (gradient := objective.gradient) is not None:
                by_dispersion = gradient.dispersion + term_slope / values.dispersion
                slope = slope - space.slope(inside, gradient._replace(dispersion=by_dispersion))
            return Point(x, penalty - objective.value - term, slope, values, objective)

        return loss

    return given


def measure_curvature(loss: Loss, x: Floats) -> Floats:
    """The Hessian by differences of the slope, made safely positive definite."""
    step = 0.02
    base = loss(x, True).slope
    H = np.array([(loss(x + step * unit, True).slope - base) / step for unit in np.eye(len(x))])
    values, vectors = np.linalg.eigh((H + H.T) / 2)
    return (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T


class Whitening:
    """x = start + T z, with about unit curvature in z and each hard bound on a single z."""

    def __init__(self, space: SearchSpace, curvature: Floats) -> None:
        self.space = space
        n = int(np.sum(~space.hard))  # the soft coordinates come first
        inner, coupling = curvature[:n, :n], curvature[:n, n:]
        root = np.linalg.inv(np.linalg.cholesky(inner)).T
        follow = -root @ root.T @ coupling
        scale = np.diag(curvature[n:, n:] + coupling.T @ follow) ** -0.5
        self.T = np.zeros_like(curvature)
        self.T[:n, :n], self.T[:n, n:], self.T[n:, n:] = root, follow * scale, np.diag(scale)

    def bounds(self, start: Floats) -> tuple[Floats, Floats]:
        """The bounds on z. With all of them finite, L-BFGS-B's first step is a full Newton step."""
        space, scale = self.space, self.T.diagonal()
        low = np.where(space.hard, np.minimum(space.low - start, 0) / scale, -1e9)
        return low, np.where(space.hard, np.maximum(space.high - start, 0) / scale, 1e9)

    def newton_step(self, point: Point) -> Floats:
        """The step in z from this point, as far as the bounds allow."""
        return np.clip(-point.slope @ self.T, *self.bounds(point.x))


def descend(
    loss: Loss,
    whitening: Whitening,
    start: Floats,
    tolerance: float,
    give_up: Callable[[Point], bool] | None = None,
) -> tuple[Point, float]:
    """The best point found, and its largest slope that no bound blocks.

    Stops at the first point for which `give_up` is true, unless it is worse than the start.
    """
    T, seen = whitening.T, [loss(start, True)]
    if give_up is not None and give_up(seen[0]):
        return seen[0], np.inf
    # Scaling the loss shortens the first step alone, which could otherwise leap into another basin.
    leap = np.abs(T @ whitening.newton_step(seen[0])).max() if whitening.space.has_priors else 0
    scale = _LONGEST_LEAP / max(leap, _LONGEST_LEAP)

    def whitened(z: Floats) -> tuple[float, Floats]:
        if len(seen) > 1 or z.any():
            seen.append(loss(start + T @ z, True))
            if give_up is not None and seen[-1].loss < seen[0].loss and give_up(seen[-1]):
                raise StopIteration
        return scale * seen[-1].loss, scale * seen[-1].slope @ T

    def steepness(point: Point) -> float:
        return float(np.abs(whitening.newton_step(point)).max())

    options = {"gtol": scale * tolerance, "ftol": 0, "maxfun": _MAX_EVALUATIONS, "maxls": 12}
    bounds = list(zip(*whitening.bounds(start), strict=True))
    with suppress(StopIteration):
        minimize = imported("scipy.optimize").minimize
        minimize(whitened, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    best = seen[-1] if steepness(seen[-1]) <= tolerance else min(seen, key=lambda p: p.loss)
    return best, steepness(best)
