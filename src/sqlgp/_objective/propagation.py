"""Expectation propagation at fixed hyperparameters."""

import numpy as np

from sqlgp._likelihoods import Sites, Sweep
from sqlgp._objective.evidence import Evidence
from sqlgp._parameters import Values
from sqlgp._runtime.blas import blas_threads
from sqlgp._solvers import Solver

# Conjugate gradients leave an error of their own, at which the sweeps of a large table stall.
_SOLVERS_ERROR, _STALLED = 1e-4, 3


class Damping:
    """The share of each sweep to take, over one run of sweeps.

    Strongly correlated sites overshoot together, so the share shrinks when they swing back.
    """

    def __init__(self) -> None:
        self._share, self._last = 1.0, np.zeros(1)

    def take(self, sweep: Sweep) -> Sites:
        swung = ((sweep.misses + self._last / 2) * self._last).sum() < 0
        self._share = max(self._share * 0.6, 0.05) if swung else min(self._share * 1.1, 1)
        self._last = sweep.misses
        return sweep.take(self._share)


def propagate(
    evidence: Evidence,
    solver: Solver,
    sites: Sites,
    values: Values,
    tolerance: float,
    most_sweeps: int,
) -> tuple[Sites, bool]:
    """Sites within `tolerance` of their fixed point, and False if the sweeps ran out first."""
    if not evidence.likelihood.is_iterative:
        return sites, True
    damping, errors = Damping(), []
    with blas_threads(solver.blas_threads):
        for _ in range(most_sweeps):
            sweep = evidence.objective(solver, sites, values, False).sweep
            assert sweep is not None
            sites = damping.take(sweep)
            errors.append(sweep.error)
            has_stalled = not solver.is_exact and min(errors[-_STALLED:]) > min(errors)
            if sweep.error < max(tolerance, has_stalled * _SOLVERS_ERROR):
                return sites, True
    return sites, False
