"""Learning the hyperparameters with L-BFGS-B.

The search for the best basin runs on a cheap pilot objective. The pilot also gives the curvature
there, and in the coordinates that it whitens, the true objective needs only a few evaluations.
Sites that depend on the hyperparameters are updated in turn with them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sqlgp._families import Sites
from sqlgp._problem import DISPERSION, LENGTHS, Objective, Problem
from sqlgp._progress import Advance
from sqlgp._search_space import SearchSpace
from sqlgp._solvers import Solver, make_pilot
from sqlgp._threads import blas_threads
from sqlgp._types import Flags, Floats

# Slopes are in whitened coordinates, where a slope g leaves about g^2 / 2 of objective to gain.
_ROUGH_SLOPE, _FINE_SLOPE, _ACCEPTABLE_SLOPE = 0.05, 1e-3, 0.3
_LEAST_CURVATURE = 0.25
_MAX_EVALUATIONS = 200
_MAX_ROUNDS = 200
_SITE_TOLERANCE = 1e-4


class Point(NamedTuple):
    """The loss, which is minus the objective plus the penalty, at x."""

    x: Floats
    loss: float
    slope: Floats
    objective: Objective


Loss = Callable[[Floats, bool], Point]


def optimize(
    problem: Problem, sites: Sites, n_threads: int | None, advance: Advance
) -> tuple[Floats, bool, Solver]:
    """Fit the hyperparameters and the sites. Returns the former, convergence and the solver."""
    space = SearchSpace(problem, sites)

    def loss_of(solver: Solver) -> Loss:
        def loss(x: Floats, with_gradient: bool) -> Point:
            # Far beyond the bounds only the penalty speaks, and the exponentials stay finite.
            inside = np.minimum(np.maximum(x, space.low - 20), space.high + 20)
            objective = problem.objective(solver, sites, space.parameters(inside), with_gradient)
            penalty, push = space.penalty(x)
            advance(1)
            slope = push - space.slope(inside, objective.gradient)
            return Point(x, penalty - objective.value, slope, objective)

        return loss

    def pilot_at(x: Floats) -> Loss:
        return loss_of(make_pilot(problem.layout, space.parameters(x)[LENGTHS], n_threads))

    starts = space.starts(sites)
    x = starts[len(starts) // 2]
    parameters = space.parameters(x)
    solver = problem.solver(parameters, n_threads)
    if not space.free.any():
        return parameters, problem.settle(solver, sites, parameters, 1e-6, _MAX_ROUNDS), solver
    if sites.is_iterative:  # plug-in sites for small counts would mislead the search
        problem.settle(solver, sites, parameters, 0.5, 4)
        starts = space.starts(sites)

    # L-BFGS-B's tiny solves would wake BLAS's threads, which then spin in the pilot's way.
    with blas_threads(1):
        pilot = pilot_at(x)
        basins = _find_basins(pilot, space, starts)
        if problem.layout.n_scales > 1:  # the axes now have their scales: choose neighbours anew
            pilot = pilot_at(basins[0])
            basins = [_descend(pilot, space, basins[0], space.rough_curvature, _ROUGH_SLOPE)[0].x]
            solver = problem.solver(space.parameters(basins[0]), n_threads)

    def update_sites(point: Point) -> float:
        dispersion = space.parameters(point.x)[DISPERSION]
        return sites.update(point.objective.cavities, dispersion, n_threads)

    with blas_threads(solver.blas_threads):
        loss = loss_of(solver)
        x = basins[0] if len(basins) == 1 else min(basins, key=lambda x: loss(x, False).loss)
        x = space.refit_shifts(x, lambda x: pilot(x, True).slope)
        x, converged = _polish(loss, pilot, space, x, update_sites, sites.is_iterative)
    return space.parameters(x), converged, solver


def _polish(
    loss: Loss,
    pilot: Loss,
    space: SearchSpace,
    x: Floats,
    update_sites: Callable[[Point], float],
    sites_move: bool,
) -> tuple[Floats, bool]:
    """Descend and update the sites in turn, each only as far as the other has come."""
    change, measured_at, retries = np.inf if sites_move else 0.0, None, 2
    for _ in range(_MAX_ROUNDS):
        if measured_at is None or np.abs(x - measured_at).max() > 0.3:
            curvature, measured_at = _curvature(pilot, x), x
        goal = min(max(change, _FINE_SLOPE), 0.5)
        point, slope = _descend(loss, space, x, curvature, goal)
        x, change = point.x, update_sites(point)
        if slope > max(goal, _ACCEPTABLE_SLOPE):
            if not retries:
                break
            measured_at, retries = None, retries - 1
        elif change < _SITE_TOLERANCE and goal == _FINE_SLOPE:
            return x, True
    return x, False


def _find_basins(loss: Loss, space: SearchSpace, starts: list[Floats]) -> list[Floats]:
    """Distinct rough minima, best first: from the best start, and from the best one far from it."""
    losses = [loss(x, False).loss for x in starts] if len(starts) > 1 else [0.0]
    ranked = [starts[i] for i in np.argsort(losses, kind="stable")]
    best = _descend(loss, space, ranked[0], space.rough_curvature, _ROUGH_SLOPE)[0]
    far = [
        x
        for x in ranked[1:]
        if min(space.length_distance(x, seen) for seen in (ranked[0], best.x)) > 1.2
    ]
    if not far:
        return [best.x]
    other = _descend(loss, space, far[0], space.rough_curvature, _ROUGH_SLOPE, known=best)[0]
    best, other = sorted([best, other], key=lambda point: point.loss)
    rivals = other.loss < best.loss + 20 and space.length_distance(best.x, other.x) >= 0.5
    return [best.x, other.x] if rivals else [best.x]


def _curvature(loss: Loss, x: Floats) -> Floats:
    """The Hessian by differences of the slope, made safely positive definite."""
    step = 0.02
    base = loss(x, True).slope
    H = np.array([(loss(x + step * unit, True).slope - base) / step for unit in np.eye(len(x))])
    values, vectors = np.linalg.eigh((H + H.T) / 2)
    return (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T


def _whitening(curvature: Floats, hard: Flags) -> Floats:
    """T for x = start + T z, with about unit curvature in z and each hard bound on a single z."""
    soft = ~hard
    T = np.zeros_like(curvature)
    inner, coupling = curvature[soft][:, soft], curvature[soft][:, hard]
    follow = -np.linalg.solve(inner, coupling)
    scale = np.diag(curvature[hard][:, hard] + coupling.T @ follow) ** -0.5
    T[np.ix_(soft, soft)] = np.linalg.inv(np.linalg.cholesky(inner)).T
    T[np.ix_(soft, hard)] = follow * scale
    T[hard, hard] = scale
    return T


def _descend(
    loss: Loss,
    space: SearchSpace,
    start: Floats,
    curvature: Floats,
    tolerance: float,
    known: Point | None = None,
) -> tuple[Point, float]:
    """Run L-BFGS-B. Returns the best point and its largest slope that no bound blocks.

    Gives up on entering the basin of a `known` minimum.
    """
    T = _whitening(curvature, space.hard)
    # With every variable bounded, L-BFGS-B's first step is the full Newton step.
    low = np.where(space.hard, (space.low - start) / T.diagonal(), -1e9)
    high = np.where(space.hard, (space.high - start) / T.diagonal(), 1e9)
    seen: list[tuple[Point, float]] = []

    def whitened(z: Floats) -> tuple[float, Floats]:
        point = loss(start + T @ z, True)
        slope = point.slope @ T
        seen.append((point, float(np.abs(np.minimum(np.maximum(z - slope, low), high) - z).max())))
        if known is not None and space.same_basin(point.x, known.x, point.loss - known.loss):
            raise StopIteration
        return point.loss, slope

    options = {"gtol": tolerance, "ftol": 0, "maxfun": _MAX_EVALUATIONS, "maxls": 12}
    try:
        bounds = list(zip(np.minimum(low, 0), np.maximum(high, 0), strict=True))
        minimize(
            whitened, np.zeros(len(T)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    except StopIteration:
        pass
    return seen[-1] if seen[-1][1] <= tolerance else min(seen, key=lambda found: found[0].loss)
