"""Moving the sites by what each group's neighbours say.

That needs no large factorisation, so the search for the hyperparameters can afford it.
"""

import numpy as np

from sqlgp._covariance import axes_of
from sqlgp._likelihoods import Normal, Sites
from sqlgp._objective import Damping, Objective
from sqlgp._parameters import Values
from sqlgp._problem import Problem
from sqlgp._solvers import Neighborhoods, Solver

_MOST_SWEEPS = 6
_LEVEL_ERROR = 0.1  # standard deviations; the next sweep takes it to about the square of that


def _level_moved(before: Objective, after: Objective) -> float:
    """In standard deviations."""
    old, new = before.evaluation.trend.rows, after.evaluation.trend.rows
    moved = (new - old)[0, 1:]
    return float(np.abs(np.linalg.solve(new[1:, 1:].T, moved)).max()) if len(moved) else 0.0


class Relaxation:
    """The steps of one fit."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._damping = problem, Damping()
        self._near = Neighborhoods(problem.covariance, axes_of(values))

    def step(
        self, pilot: Solver, sites: Sites, values: Values, objective: Objective | None = None
    ) -> tuple[Sites, float]:
        """Better sites, and by about how many standard deviations the worst was off.

        `objective` is the pilot's at these values, if the caller has it.
        """
        problem, change, sites = self._problem, 0.0, sites.at(values.dispersion)
        if objective is None or objective.sites.s is not sites.s:
            objective = problem.objective(pilot, sites, values, False)
        left = self._near.left_out(objective.system, objective.evaluation.trend)
        for _ in range(_MOST_SWEEPS):
            cavity = problem.design.cavities(values, sites, left)
            sweep = problem.likelihood.sweep(sites, cavity, values.dispersion)
            sites, change = self._damping.take(sweep), max(change, sweep.error)
            # With weak sites, the slope by the nugget is a small difference of two large sums, and
            # one of them follows the level. So that must settle before the slope means anything.
            if sweep.level_error < _LEVEL_ERROR:
                break
            before, objective = objective, problem.objective(pilot, sites, values, False)
            if _level_moved(before, objective) < _LEVEL_ERROR:
                break
            left = self._near.left_out(objective.system, objective.evaluation.trend)
        return sites, change

    def cavities(self, values: Values, objective: Objective) -> Normal:
        left = self._near.left_out(objective.system, objective.evaluation.trend)
        return self._problem.design.cavities(values, objective.sites, left)
