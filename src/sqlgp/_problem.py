"""Joins the three parts into one objective.

Hyperparameters travel as one vector: amplitude, length scale(s), nugget, dispersion.
"""

import math
from typing import NamedTuple

import numpy as np

from sqlgp import _checks, _solvers
from sqlgp._core import kernels
from sqlgp._covariance import Covariance, Layout
from sqlgp._families import Sites, make_sites
from sqlgp._families.sites import Cavities
from sqlgp._groups import count_groups, make_groups
from sqlgp._settings import Settings
from sqlgp._solvers import Solver, System
from sqlgp._summary import Summary, cell_sizes
from sqlgp._threads import blas_threads
from sqlgp._types import Floats

AMPLITUDE, LENGTHS, NUGGET, DISPERSION = 0, slice(1, -2), -2, -1


def from_theta(theta: object, size: int) -> Floats:
    """The hyperparameters behind a user's vector of their logarithms."""
    logs = _checks.numeric(theta, "theta").astype(np.float64)
    if logs.shape != (size,):
        raise ValueError(
            f"theta must be the {size} logarithms of amplitude, length scale(s), nugget and "
            f"dispersion, but its shape is {logs.shape}."
        )
    valid = np.abs(logs) < 230
    valid[NUGGET] |= logs[NUGGET] < 0
    _checks.require(valid, logs, "theta", "it must be the logarithm of a positive number.")
    return np.exp(logs)


class Objective(NamedTuple):
    value: float  # Q, plus the part of E - Q that depends on the dispersion
    gradient: Floats  # by the hyperparameters themselves, so that it survives a nugget of 0
    cavities: Cavities


class Problem:
    """A checked summary with its settings: everything that the hyperparameters leave fixed."""

    def __init__(self, summary: Summary, settings: Settings, values_name: str = "values") -> None:
        self.summary, self.settings = summary, settings
        family, metric, unused = settings.family, settings.metric, summary.count == 0
        if unused.all():
            raise ValueError("count is 0 in every row, so there is nothing to fit.")
        family.check(summary.values, unused, values_name)
        metric.check_groups(summary.locations, cell_sizes(summary), settings.anisotropic)
        metric.check_names(summary._provenance.names or ())
        if len(summary) > 10_000:  # a refusal should not wait for the groups to be ordered
            _solvers.resolve(settings.solver, count_groups(summary, metric), settings.n_neighbors)

        self.groups = groups = make_groups(summary, metric, settings.anisotropic)
        m = len(groups.locations)
        self.solver_name = _solvers.resolve(settings.solver, m, settings.n_neighbors)
        grid = groups.grid if settings.refined else None
        self.layout = Layout(settings.kernel, metric, settings.anisotropic, groups.locations, grid)
        if np.any(np.abs(np.log10(settings.held[LENGTHS] / self.layout.extent)) > 20):
            raise ValueError(
                f"length_scale {settings.arguments['length_scale']} is out of all proportion to "
                f"the locations, which span {self.layout.extent.max():g}. Check its units."
            )
        self.prior_mean = (
            family.default_prior_mean(groups.data)
            if settings.prior_mean is None
            else settings.prior_mean
        )

    def plug_in_sites(self) -> Sites:
        settings = self.settings
        held = not math.isnan(settings.held[DISPERSION])
        return make_sites(settings.family, self.groups.data, settings.refined, held)

    def solver(self, parameters: Floats, n_threads: int | None) -> Solver:
        lengths, n_neighbors = parameters[LENGTHS], self.settings.n_neighbors
        return _solvers.make_solver(self.solver_name, self.layout, lengths, n_neighbors, n_threads)

    def covariance(self, parameters: Floats) -> Covariance:
        nugget = float(parameters[NUGGET] / parameters[AMPLITUDE])
        return Covariance(self.layout, parameters[LENGTHS], nugget)

    def system(self, covariance: Covariance, parameters: Floats, s: Floats, v: Floats) -> System:
        amplitude = parameters[AMPLITUDE]
        r = (s - self.prior_mean) / math.sqrt(amplitude)
        return System(covariance, r, v * (parameters[DISPERSION] / amplitude))

    def to_latent(self, amplitude: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """From a solver's units back to those of the sites."""
        return self.prior_mean + math.sqrt(amplitude) * mean, amplitude * variance

    def objective(
        self, solver: Solver, sites: Sites, parameters: Floats, with_gradient: bool
    ) -> Objective:
        """The objective with the sites held as they are."""
        amplitude, dispersion, m = parameters[AMPLITUDE], parameters[DISPERSION], self.layout.m
        covariance = self.covariance(parameters)
        system = self.system(covariance, parameters, sites.s, sites.v)
        sums, cavities = solver.evaluate(system, with_gradient)
        log_det, quadratic, trace, noise_trace = sums[: kernels.SLOPES].tolist()
        within, within_slope = sites.within_term(dispersion)
        value = within - (m * math.log(2 * math.pi * amplitude) + log_det + quadratic) / 2

        gradient = np.empty(len(parameters))
        # Scaling all of A at once has slope (quadratic - m) / 2; the amplitude's is what is left.
        overall = (quadratic - m) / 2
        gradient[AMPLITUDE] = (overall - covariance.nugget * trace - noise_trace) / amplitude
        gradient[LENGTHS] = sums[kernels.SLOPES :] / parameters[LENGTHS]
        gradient[NUGGET] = trace / amplitude
        gradient[DISPERSION] = (noise_trace + within_slope) / dispersion
        return Objective(value, gradient, lambda: self.to_latent(amplitude, *cavities()))

    def settle(
        self, solver: Solver, sites: Sites, parameters: Floats, tolerance: float, sweeps: int
    ) -> bool:
        """Update the sites until they are within `tolerance`; False if the sweeps run out."""

        if not sites.is_iterative:
            return True

        def cavities() -> tuple[Floats, Floats]:
            return self.objective(solver, sites, parameters, False).cavities()

        dispersion, n_threads = parameters[DISPERSION], solver.n_threads
        with blas_threads(solver.blas_threads):
            changes = (sites.update(cavities, dispersion, n_threads) for _ in range(sweeps))
            return any(change < tolerance for change in changes)
