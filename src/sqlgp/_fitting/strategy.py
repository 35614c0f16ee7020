"""The course of a fit: find the best basin cheaply, then polish in it.

The search runs on a pilot objective. The pilot also gives the curvature in the basin, and with
that, the true objective needs only a few evaluations.
"""

import numpy as np

from sqlgp._fitting.basins import ROUGH_SLOPE, find_basins
from sqlgp._fitting.descent import Loss, LossGiven, Point, Whitening, descend, measure_curvature
from sqlgp._fitting.joint import solve_jointly
from sqlgp._fitting.space import SearchSpace
from sqlgp._fitting.starts import measure_scales, search_space, starts
from sqlgp._likelihoods import Likelihood, Sites
from sqlgp._model import Damping, Problem, propagate
from sqlgp._parameters import Values
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.threads import blas_threads
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Solver

# Whitened slopes: the goal of the polish, and what still counts as converged when rounding in a
# nearly singular matrix stops the line search.
_FINE_SLOPE, _ACCEPTABLE_SLOPE = 1e-3, 0.3
_SITE_TOLERANCE = 1e-4
_MAX_ROUNDS = 200


def optimize(problem: Problem, advance: Advance) -> tuple[Sites, Values, bool, Solver]:
    """The sites, the hyperparameters, whether they converged, and the solver that was used."""
    likelihood, sites, damping = problem.likelihood, problem.likelihood.plug_in, Damping()
    scales = measure_scales(problem, sites)
    space = search_space(problem, scales)
    candidates = starts(problem, space, scales, sites)
    values = space.values(candidates[len(candidates) // 2])
    solver = problem.solver(values)
    if not len(space.low):
        sites, converged = propagate(problem, solver, sites, values, 1e-6, _MAX_ROUNDS)
        return sites, values, converged, solver
    if likelihood.is_iterative:  # plug-in sites for small counts would mislead the search
        sites, _ = propagate(problem, solver, sites, values, 0.5, 4, damping)
        candidates = starts(problem, space, measure_scales(problem, sites, scales.spread), sites)

    # L-BFGS-B's tiny solves would wake BLAS's threads, which then spin in the pilot's way.
    with blas_threads(1):
        cheap, rough = problem.pilot(values), Whitening(space, space.rough_curvature)
        pilot = _loss(problem, space, cheap, advance)
        basins = find_basins(pilot(sites), rough, candidates, scales.spread)
        if problem.covariance.n_scales > 1:  # the axes now have their scales
            lengths = space.values(basins[0])["length_scale"]
            pilot = _loss(problem, space, cheap.for_lengths(lengths), advance)
            basins = [descend(pilot(sites), rough, basins[0], ROUGH_SLOPE)[0].x]
            solver = solver.for_lengths(space.values(basins[0])["length_scale"])

    with blas_threads(solver.blas_threads):
        loss, converged = _loss(problem, space, solver, advance), False
        x = basins[0] if len(basins) == 1 else min(basins, key=lambda x: loss(sites)(x, False).loss)
        if likelihood.known_dispersion is None:
            x = space.refit_shifts(x, lambda x: pilot(sites)(x, True).slope)
        if likelihood.is_iterative:
            goals = _FINE_SLOPE, _SITE_TOLERANCE
            x, sites, converged = solve_jointly(loss, pilot, space, likelihood, sites, x, goals)
        if not converged:
            x, sites, converged = _polish(loss, pilot, space, likelihood, sites, x, damping)
    return sites, space.values(x), converged, solver


def _loss(problem: Problem, space: SearchSpace, solver: Solver, advance: Advance) -> LossGiven:
    def given(sites: Sites) -> Loss:
        def loss(x: Floats, with_gradient: bool) -> Point:
            # Far beyond the bounds only the penalty speaks, and the exponentials stay finite.
            inside = np.minimum(np.maximum(x, space.low - 20), space.high + 20)
            objective = problem.objective(solver, sites, space.values(inside), with_gradient)
            penalty, slope = space.penalty(x)
            advance(1)
            if with_gradient:
                slope = slope - space.slope(inside, objective.gradient)
            return Point(x, penalty - objective.value, slope, objective.cavities)

        return loss

    return given


def _polish(
    loss: LossGiven,
    pilot: LossGiven,
    space: SearchSpace,
    likelihood: Likelihood,
    sites: Sites,
    x: Floats,
    damping: Damping,
) -> tuple[Floats, Sites, bool]:
    """Descend and update the sites in turn, each only as far as the other has come."""
    change, measured_at, retries = np.inf if likelihood.is_iterative else 0.0, None, 2
    for _ in range(_MAX_ROUNDS):
        if measured_at is None or space.curvature_differs(x, measured_at):
            whitening, measured_at = Whitening(space, measure_curvature(pilot(sites), x)), x
        goal = min(max(change, _FINE_SLOPE), 0.5)
        point, slope = descend(loss(sites), whitening, x, goal)
        x = point.x
        if likelihood.is_iterative:
            sweep = likelihood.sweep(sites, point.cavities(), space.values(x)["dispersion"])
            sites, change = damping.take(sweep), sweep.error
        if slope > max(goal, _ACCEPTABLE_SLOPE):
            if not retries:
                break
            measured_at, retries = None, retries - 1
        elif change < _SITE_TOLERANCE and goal == _FINE_SLOPE:
            return x, sites, True
    return x, sites, False
