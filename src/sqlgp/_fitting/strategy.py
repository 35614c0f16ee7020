"""The course of a fit: find the best basin cheaply, then polish in it.

The search runs on a pilot objective. The pilot also gives the curvature in the basin, and with
that, the true objective needs only a few evaluations.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sqlgp._covariance import axes_of
from sqlgp._fitting.basins import ROUGH_SLOPE, find_basins
from sqlgp._fitting.blocks import block_problem, find_blocks
from sqlgp._fitting.descent import (
    Loss,
    LossGiven,
    Point,
    Whitening,
    descend,
    loss_of,
    measure_curvature,
)
from sqlgp._fitting.joint import View, solve_jointly
from sqlgp._fitting.relax import Relaxation
from sqlgp._fitting.space import SearchSpace
from sqlgp._fitting.starts import measure_scales, search_space
from sqlgp._likelihoods import Sites
from sqlgp._objective import Damping, propagate
from sqlgp._parameters import Values
from sqlgp._problem import Problem
from sqlgp._runtime.blas import blas_threads, load_blas
from sqlgp._runtime.progress import Advance
from sqlgp._runtime.types import Floats, Integers
from sqlgp._solvers import Solver

# Whitened slopes: the goal of the polish, and what still counts as converged when rounding in a
# nearly singular matrix stops the line search.
_FINE_SLOPE, _ACCEPTABLE_SLOPE = 1e-3, 0.3
_SITE_TOLERANCE = 3e-4  # standard deviations
_MAX_ROUNDS = 200
# Joint steps, on the pilot and on the true objective: the goals for slope and sites, and the most.
_PILOT_JOINT = (0.1, 0.01), 8
_TRUE_JOINT = (3 * _FINE_SLOPE, _SITE_TOLERANCE), 60
_PILOT_JOINT_FROM = 600  # groups; from there, a true step costs several of the pilot's
# Steps by the neighbours alone, at the start and in the basin: the most, and the error to stop at.
_FIRST_STEPS, _FIRST_ERROR = 4, 0.5
_LATER_STEPS, _LATER_ERROR = 12, 0.1


class Optimum(NamedTuple):
    sites: Sites
    values: Values
    converged: bool
    solver: Solver  # the one that was used


def optimize(problem: Problem, advance: Advance, roughly: bool = False) -> Optimum:
    """With `roughly`, the problem's solver is a cheap one, and the search on it is all."""
    fit = _Fit(problem, advance, roughly)
    if not len(fit.space.low):
        values = fit.space.values(fit.x)
        sites, converged = propagate(problem, fit.solver, fit.sites, values, 1e-6, _MAX_ROUNDS)
        return Optimum(sites, values, converged, fit.solver)
    # L-BFGS-B's tiny solves would wake BLAS's threads, which then spin in the pilot's way.
    load_blas()
    with blas_threads(1):
        basins = fit.search()
    with blas_threads(fit.solver.blas_threads):
        point = fit.choose(basins)
    with blas_threads(1):
        fit.relax(point)
    if roughly:
        return fit.optimum(True)

    learns_field = any(map(fit.space.learns, ("amplitude", "length_scale", "angle")))
    if problem.method.has_priors and learns_field:
        block = find_blocks(problem, fit.sites, fit.space.values(fit.x))
        if block is not None:
            optimum = _from_blocks(problem, block, fit.optimum(False), advance)
            if not fit.solver.is_exact:
                return optimum
            fit.x = fit.space.coordinates(optimum.values.by_name())
    return fit.optimum(fit.polish())


class _Fit:
    """The state of one fit: a point x of the search space, and the sites."""

    def __init__(self, problem: Problem, advance: Advance, roughly: bool) -> None:
        self.problem, self._advance, self._roughly = problem, advance, roughly
        self.sites = problem.first_sites._replace(outlying=problem.outlying)
        self._make_space()
        self.solver = problem.solver(self.space.values(self.x))
        self._relaxation: Relaxation | None = None

    def _make_space(self) -> None:
        self._scales = measure_scales(self.problem, self._tempered())
        self.space, self._starts = search_space(self.problem, self._scales)
        self.x = self._starts[len(self._starts) // 2]

    def optimum(self, converged: bool) -> Optimum:
        values = self.space.values(self.x)
        return Optimum(self.sites.at(values.dispersion), values, converged, self.solver)

    def _loss(self, solver: Solver) -> LossGiven:
        return loss_of(self.problem, self.space, solver, self._advance)

    def _held(self) -> Loss:
        """The pilot's loss, for a search that may go far."""
        return self._loss(self._pilot)(self._tempered())

    def _tempered(self) -> Sites:
        return self.sites if self._roughly else self.problem.likelihood.tempered(self.sites)

    def _descend(self, x: Floats, tolerance: float) -> Point:
        return descend(self._held(), self._rough, x, tolerance)[0]

    def search(self) -> list[Point]:
        """The pilot's minima, best first."""
        problem, values = self.problem, self.space.values(self.x)
        self._pilot = self.solver if self._roughly else problem.pilot(values)
        held = {}
        if problem.likelihood.is_iterative and problem.likelihood.known_dispersion is None:
            # Matched sites let the dispersion move only a little, so it first learns from others.
            self._rough = Whitening(self.space, self.space.rough_curvature)
            values = self._descend(self.x, 10 * ROUGH_SLOPE).values
            held = {"dispersion": values.dispersion}
        if problem.likelihood.is_iterative:
            self._relaxation = Relaxation(problem, values)
            for _ in range(_FIRST_STEPS):
                self.sites, error = self._relaxation.step(self._pilot, self.sites, values)
                if error < _FIRST_ERROR:
                    break
            self._make_space()
        if held:
            starts = (self.space.values(x).by_name() | held for x in self._starts)
            self._starts = [self.space.coordinates(start) for start in starts]
        self._rough = Whitening(self.space, self.space.rough_curvature)
        basins = find_basins(self._held(), self._rough, self._starts, self._scales.spread)
        if problem.covariance.layout.n_slopes > 1:  # the axes are now known: choose neighbours anew
            self._pilot = self._pilot.for_axes(axes_of(basins[0].values))
            basins = [self._descend(basins[0].x, ROUGH_SLOPE)]
            self.solver = self.solver.for_axes(axes_of(basins[0].values))
            self._relaxation = self._relaxation and Relaxation(problem, basins[0].values)
        return basins

    def choose(self, basins: list[Point]) -> Point:
        """By the true objective, unless that is itself provisional, as it is with rough sites."""
        if len(basins) == 1 or self.problem.likelihood.is_iterative:
            return basins[0]
        loss = self._loss(self.solver)(self.sites)
        return min(basins, key=lambda point: loss(point.x, False).loss)

    def relax(self, point: Point) -> None:
        """From this point of the pilot, move the sites and the hyperparameters in turn."""
        for _ in range(_LATER_STEPS if self._relaxation else 0):
            assert self._relaxation is not None
            self.sites, error = self._relaxation.step(
                self._pilot, self.sites, point.values, point.objective
            )
            if error < _LATER_ERROR:
                break
            point = self._descend(point.x, 4 * ROUGH_SLOPE)
        self.x = point.x

    def polish(self) -> bool:
        """Converge on the true objective, or say that it could not be done."""
        problem, pilot, loss = self.problem, self._loss(self._pilot), self._loss(self.solver)
        if problem.likelihood.known_dispersion is None:
            self.x = self.space.refit_shifts(self.x, lambda x: pilot(self.sites)(x, True).slope)
        with blas_threads(self.solver.blas_threads):
            converged = False
            if problem.likelihood.is_iterative and (near := self._relaxation):
                jointly = partial(solve_jointly, self.space, problem.likelihood, pilot)
                if problem.m >= _PILOT_JOINT_FROM:
                    rough = View(pilot, lambda at: near.cavities(at.values, at.objective))
                    with blas_threads(1):
                        self.x, self.sites, _ = jointly(rough, (self.x, self.sites), *_PILOT_JOINT)
                true = View(loss, lambda at: problem.cavities_of(at.values, at.objective))
                self.x, self.sites, converged = jointly(true, (self.x, self.sites), *_TRUE_JOINT)
            if not converged:
                x, sites, converged = _alternate(
                    loss, pilot, self.space, problem, self.sites, self.x
                )
                if not converged and self.sites.matched and self._is_near_enough(loss, pilot):
                    return True
                self.x, self.sites = x, sites
        return converged

    def _is_near_enough(self, loss: LossGiven, pilot: LossGiven) -> bool:
        """Settle the sites here, and see whether next to nothing is left to gain.

        If only skewness tells the nugget from the dispersion, no step finds the end of that ridge.
        """
        values = self.space.values(self.x)
        self.sites, settled = propagate(
            self.problem, self.solver, self.sites, values, _SITE_TOLERANCE, _MAX_ROUNDS
        )
        whitening = Whitening(self.space, measure_curvature(pilot(self.sites), self.x))
        slope = np.abs(whitening.newton_step(loss(self.sites)(self.x, True))).max()
        return settled and bool(slope <= _ACCEPTABLE_SLOPE)


def _from_blocks(problem: Problem, block: Integers, start: Optimum, advance: Advance) -> Optimum:
    """Learn the field from the blocks, and the sites from the field, in turn."""
    sites, values, _, solver = start
    for tolerance in (0.03, _SITE_TOLERANCE)[
        solver.is_exact or not problem.likelihood.is_iterative :
    ]:
        _, field, converged, _ = optimize(block_problem(problem, block, sites, values), advance)
        values = field._replace(nugget=values.nugget, dispersion=values.dispersion)
        solver = solver.for_axes(axes_of(values))
        if not solver.is_exact:
            sites, settled = propagate(problem, solver, sites, values, tolerance, _MAX_ROUNDS)
            converged &= settled
    return Optimum(sites, values, converged, solver)


def _has_left(space: SearchSpace, start: Floats, point: Point) -> bool:
    return space.curvature_differs(start, point.x)


def _alternate(
    loss: LossGiven, pilot: LossGiven, space: SearchSpace, problem: Problem, sites: Sites, x: Floats
) -> tuple[Floats, Sites, bool]:
    """Descend and update the sites in turn, each only as far as the other has come."""
    likelihood, damping = problem.likelihood, Damping()
    change, measured_at, retries = np.inf if likelihood.is_iterative else 0.0, None, 2
    for _ in range(_MAX_ROUNDS):
        if measured_at is None or space.curvature_differs(x, measured_at):
            whitening, measured_at = Whitening(space, measure_curvature(pilot(sites), x)), x
        goal = min(max(change, _FINE_SLOPE), 0.5)
        # Sites that stand in for a likelihood as the dispersion moves do so only nearby.
        too_far = partial(_has_left, space, x) if sites.matched else None
        point, slope = descend(loss(sites), whitening, x, goal, too_far)
        x, held_back = point.x, bool(too_far and too_far(point))
        if likelihood.is_iterative:
            cavity = problem.cavities_of(point.values, point.objective)
            sweep = likelihood.sweep(sites, cavity, point.values.dispersion)
            sites, change = damping.take(sweep), sweep.error
        if held_back:
            continue
        if slope > max(goal, _ACCEPTABLE_SLOPE):
            if not retries:
                break
            measured_at, retries = None, retries - 1
        elif change < _SITE_TOLERANCE and goal == _FINE_SLOPE:
            return x, sites, True
    return x, sites, False
