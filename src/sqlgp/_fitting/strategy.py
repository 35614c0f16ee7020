"""The course of a fit: find the best basin cheaply, then polish in it.

The search runs on a pilot objective. The pilot also gives the curvature in the basin, and with
that, the true objective needs only a few evaluations.
"""

import numpy as np

from sqlgp._families import PropagatedSites, Sites
from sqlgp._fitting.descent import Loss, Point, Whitening, descend, measure_curvature
from sqlgp._fitting.joint import solve_jointly
from sqlgp._fitting.space import SearchSpace
from sqlgp._problem import DISPERSION, LENGTHS, Problem
from sqlgp._progress import Advance
from sqlgp._solvers import Solver, make_pilot
from sqlgp._threads import blas_threads
from sqlgp._types import Floats

# Whitened slopes: the goals of the search and of the polish, and what still counts as converged
# when rounding in a nearly singular matrix stops the line search.
_ROUGH_SLOPE, _FINE_SLOPE, _ACCEPTABLE_SLOPE = 0.05, 1e-3, 0.3
_SITE_TOLERANCE = 1e-4
_MAX_ROUNDS = 200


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
            return Point(x, penalty - objective.value, slope, objective.cavities)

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
        pilot, rough = pilot_at(x), Whitening(space, space.rough_curvature)
        basins = _find_basins(pilot, rough, starts)
        if problem.layout.n_scales > 1:  # the axes now have their scales: choose neighbours anew
            pilot = pilot_at(basins[0])
            basins = [descend(pilot, rough, basins[0], _ROUGH_SLOPE)[0].x]
            solver = problem.solver(space.parameters(basins[0]), n_threads)

    with blas_threads(solver.blas_threads):
        loss = loss_of(solver)
        x = basins[0] if len(basins) == 1 else min(basins, key=lambda x: loss(x, False).loss)
        x, converged = space.refit_shifts(x, lambda x: pilot(x, True).slope), False
        if isinstance(sites, PropagatedSites):
            tolerances = _FINE_SLOPE, _SITE_TOLERANCE
            x, converged = solve_jointly(loss, pilot, space, sites, x, tolerances, n_threads)
        if not converged:
            x, converged = _polish(loss, pilot, space, sites, x, n_threads)
    return space.parameters(x), converged, solver


def _find_basins(loss: Loss, whitening: Whitening, starts: list[Floats]) -> list[Floats]:
    """Distinct rough minima, best first: from the best start, then from either side of its end."""
    space = whitening.space
    ranked = sorted(starts, key=lambda x: loss(x, False).loss) if len(starts) > 1 else starts
    found = [descend(loss, whitening, ranked[0], _ROUGH_SLOPE)[0]]
    for start in space.rival_starts(found[0].x, ranked):
        found.append(descend(loss, whitening, start, _ROUGH_SLOPE, known=found[0])[0])
    found.sort(key=lambda point: point.loss)
    basins = [found[0].x]
    for point in found[1:]:
        is_new = all(abs(space.length_ratio(point.x, x)) >= 0.5 for x in basins)
        if is_new and point.loss < found[0].loss + 20:
            basins.append(point.x)
    return basins


def _polish(
    loss: Loss, pilot: Loss, space: SearchSpace, sites: Sites, x: Floats, n_threads: int | None
) -> tuple[Floats, bool]:
    """Descend and update the sites in turn, each only as far as the other has come."""
    change, measured_at, retries = np.inf if sites.is_iterative else 0.0, None, 2
    for _ in range(_MAX_ROUNDS):
        if measured_at is None or space.curvature_differs(x, measured_at):
            whitening, measured_at = Whitening(space, measure_curvature(pilot, x)), x
        goal = min(max(change, _FINE_SLOPE), 0.5)
        point, slope = descend(loss, whitening, x, goal)
        x = point.x
        change = sites.update(point.cavities, space.parameters(x)[DISPERSION], n_threads)
        if slope > max(goal, _ACCEPTABLE_SLOPE):
            if not retries:
                break
            measured_at, retries = None, retries - 1
        elif change < _SITE_TOLERANCE and goal == _FINE_SLOPE:
            return x, True
    return x, False
