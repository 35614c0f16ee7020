"""The course of a fit: the best of a few starts, and an ascent from it.

Where the true objective is costly, the ascent is made on pilots' first. One true evaluation then
usually shows that nothing is left to gain, and its factorisation is the posterior's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sqlgp._covariance import axes_of
from sqlgp._fitting.ascent import Goal, Point, Secants, ascend, point_at
from sqlgp._fitting.blocks import block_problem, find_blocks
from sqlgp._fitting.rivals import joins, rival_starts
from sqlgp._fitting.space import SearchSpace
from sqlgp._fitting.starts import measure_scales, search_space
from sqlgp._likelihoods import Sites
from sqlgp._objective import Objective, propagate
from sqlgp._parameters import Values
from sqlgp._problem import Problem
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.progress import Advance, silent
from sqlgp._runtime.types import Integers
from sqlgp._solvers import Posterior, Solver

# From so many places, a pilot with so many neighbours costs far less than the exact solver.
_PILOTS = (250, 20), (900, 60)
_PER_NEIGHBOR = 40  # occasions that pay for one of those, as periods bring many more slopes
_LONG, _RIDGES = 20_000, 20  # occasions; times the gain that a fit may leave
_CHEAP = 350  # places, under which a step takes a few milliseconds
_EXACT = Goal(1e-6, 3e-4)  # for the published method
_CLOSE = Goal(2e-5, 1e-3)  # where steps are cheap
_NEAR = Goal(0.025, 0.05)  # where they are not
_PILOT = Goal(0.005, 0.03)
_ROUGH = Goal(0.05, 0.1)  # before a better solver, and where a ridge or rounding ends an ascent
_MOST_SWEEPS = 200


class Optimum(NamedTuple):
    sites: Sites
    values: Values
    converged: bool
    solver: Solver  # the one that was used
    posterior: Posterior | None = None  # if it came with the last evaluation


class _Search:
    """Where the search stands, as one solver hands it on to the next."""

    def __init__(self, problem: Problem, advance: Advance) -> None:
        self._problem, self._advance = problem, advance
        self.sites = problem.first_sites._replace(outlying=problem.outlying)
        self.space, self._starts = search_space(problem, measure_scales(problem, self.sites))
        self.values = self.space.values(self._starts[0])
        self._secants: Secants = ()
        self._last: tuple[Values, Callable[[], Posterior] | None] | None = None

    def posterior_at(self, point: Point) -> Posterior | None:
        """Only the last evaluation keeps one, since each is as large as the model."""
        values, posterior = self._last or (None, None)
        return posterior() if posterior and values is point.values else None

    def move_to(self, values: Values) -> None:
        self.values, self._starts = values, [self.space.coordinates(values.by_name())]

    def _heights(self, solver: Solver) -> list[float]:
        heights, starts = [], [self.space.values(x) for x in self._starts]
        for height in self._problem.heights(solver, self.sites, starts):
            self._advance(1)
            heights.append(height)
        return heights

    def climb(self, solver: Solver, goal: Goal, k: int = 0, is_final: bool = False) -> Point:
        """With k, the cavities are from so many neighbours, and need no large factorisation."""
        problem, space, near, slack = self._problem, self.space, None, 0.0
        if problem.likelihood.is_iterative and not solver.is_exact:
            near = problem.neighborhoods(self.values, k) if k else None
            slack = 0.5 + problem.m / 500

        def look(values: Values, sites: Sites) -> Objective:
            self._advance(1)
            self._last = None
            found = problem.objective(solver, sites, values, True, near, is_final)
            self._last = values, found.evaluation.posterior if is_final else None
            return found._replace(evaluation=found.evaluation._replace(posterior=None))

        with blas_threads(solver.blas_threads):
            heights = self._heights(solver) if len(self._starts) > 1 else [0.0]
            start = point_at(space, look, self._starts[heights.index(max(heights))], self.sites)
            end = ascend(space, look, start._replace(secants=self._secants), goal, slack)
            kernel, starts = problem.covariance.kernel, self._starts
            for x in (
                []
                if problem.has_periods
                else rival_starts(space, starts, heights, end.values, kernel)
            ):
                start = point_at(space, look, x, end.swept)
                other = ascend(space, look, start, _ROUGH, slack, partial(joins, end))
                if other.rise_from(end) > 0 and not joins(end, other):
                    end = ascend(space, look, other, goal, slack)
        self.values, self.sites = end.values, end.swept
        self._starts, self._secants = [end.x], end.secants
        return end

    def approach(self, solver: Solver, goal: Goal, k: int) -> None:
        """On a solver whose neighbours may have to be chosen again, once the axes are known."""
        if len(self._starts) > 1 and self._problem.covariance.layout.n_slopes > 1:
            self.climb(solver, _ROUGH, k)
        self.climb(solver.for_axes(axes_of(self.values)), goal, k)


def optimize_roughly(problem: Problem) -> tuple[Sites, Values]:
    """On a pilot alone, with the problem's own number of neighbours."""
    search = _Search(problem, silent)
    pilot = problem.pilot(search.values, problem.form.n_neighbors)
    search.approach(pilot, _CLOSE if problem.m < _CHEAP else _PILOT, _PILOTS[0][1])
    return search.sites, search.values


def optimize(problem: Problem, advance: Advance) -> Optimum:
    search = _Search(problem, advance)
    space, solver = search.space, problem.solver(search.values)
    if not len(space):
        sites, converged = propagate(
            problem, solver, search.sites, search.values, 1e-6, _MOST_SWEEPS
        )
        return Optimum(sites, search.values, converged, solver)
    pilots = _pilots(problem, solver)
    for k, is_sampled in pilots:
        goal = _PILOT if (k, is_sampled) == pilots[-1] else _ROUGH
        search.approach(problem.pilot(search.values, k, is_sampled), _eased(problem, goal), k)
    if not (pilots or solver.is_exact) and problem.covariance.layout.n_slopes > 1:
        search.climb(solver, _ROUGH)
    solver = solver.for_axes(axes_of(search.values))
    optimum = Optimum(search.sites, search.values, True, solver)
    if pilots and (block := _blocks(problem, space, optimum)) is not None:
        optimum = _from_blocks(problem, block, optimum, advance)
        if not solver.is_exact:
            return optimum
        search.move_to(optimum.values)
    goal = (_CLOSE if problem.m < _CHEAP else _NEAR) if problem.method.has_priors else _EXACT
    is_final = goal is _NEAR or not problem.likelihood.is_iterative  # or one more sweep is cheap
    end = search.climb(solver, goal := _eased(problem, goal), is_final=is_final)
    converged = min(end.distance(goal), end.distance(_ROUGH)) <= 1
    posterior = search.posterior_at(end)
    sites = search.sites if posterior is None else end.objective.sites
    return Optimum(sites, end.values, converged, solver, posterior)


def _pilots(problem: Problem, solver: Solver) -> list[tuple[int, bool]]:
    """The neighbours of each, and whether it may take only some of the terms."""
    pilots = [(k, True) for m, k in _PILOTS[: 1 + solver.is_exact] if problem.m >= m]
    if problem.has_periods and len(pilots) > 1:
        pilots[1] = min(pilots[1][0], problem.m // _PER_NEIGHBOR), True
    if problem.has_periods and problem.m >= _LONG and problem.likelihood.is_iterative:
        pilots.append((problem.form.n_neighbors, False))  # which spares the true cavities
    return pilots


def _eased(problem: Problem, goal: Goal) -> Goal:
    """With periods, lasting and slowly moving terms make ridges along which nothing is gained.

    In a long table the goal is still far less than what Vecchia's likelihood itself is off by.
    """
    if not problem.has_periods:
        return goal
    return goal._replace(
        gain=max(_RIDGES * goal.gain, (problem.m >= _LONG) * problem.m / _LONG / 2)
    )


def _blocks(problem: Problem, space: SearchSpace, start: Optimum) -> Integers | None:
    learns_field = any(map(space.learns, ("amplitude", "length_scale", "angle")))
    if problem.method.has_priors and learns_field and not problem.has_periods:
        return find_blocks(problem, start.sites, start.values)
    return None


def _from_blocks(problem: Problem, block: Integers, start: Optimum, advance: Advance) -> Optimum:
    """Learn the field from the blocks, and the sites from the field, in turn."""
    sites, values, _, solver, _ = start
    for tolerance in (0.03, _EXACT.error)[solver.is_exact or not problem.likelihood.is_iterative :]:
        _, field, converged, *_ = optimize(block_problem(problem, block, sites, values), advance)
        values = values._replace(
            amplitude=field.amplitude, length_scale=field.length_scale, angle=field.angle
        )
        solver = solver.for_axes(axes_of(values))
        if not solver.is_exact:
            sites, settled = propagate(problem, solver, sites, values, tolerance, _MOST_SWEEPS)
            converged &= settled
    return Optimum(sites, values, converged, solver)
