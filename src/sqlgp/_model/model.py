"""A fit with its predictor."""

from typing import Any

from sqlgp._model.conditioned import Conditioned
from sqlgp._model.fit import Fit
from sqlgp._model.table import Table
from sqlgp._objective import propagate
from sqlgp._parameters import Values
from sqlgp._predictor import Latent, LocalNoise, PeriodLatent, PeriodPredictor, Predictor
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.saved import Arrays, Saved, part_of, under
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import ConvergenceWarning, warn
from sqlgp._solvers import SOLVERS, Solver


class Model:
    """The predictor is made from the fit when it is first needed, unless it was `saved`."""

    def __init__(
        self, fit: Fit, conditioned: Conditioned | None = None, saved: Saved | None = None
    ) -> None:
        self.fit = fit
        self._solver: Solver | None = None
        self.noise = None if fit.noise is None else Model(fit.noise, None, part_of(saved, "noise"))
        if conditioned is not None:
            self.table = Table(fit, conditioned.latent, conditioned)
        if saved is not None and fit.values.trend is not None:
            raise ValueError("A model with periods has no saved predictor.")
        if saved is not None:
            covariance, c = fit.covariance.at(fit.values, fit.sites.outlying), fit.mean.n_columns
            posterior = SOLVERS[fit.form.solver].restored(
                covariance, c, fit.form.n_neighbors, saved.part("posterior"), fit.form.is_tiled
            )
            self.table = Table(fit, Latent(posterior, fit.mean, fit.values.amplitude))
            self.table.restore(saved.part("table"))
            self.predictor = self._predictor(saved)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    @cached_property
    def table(self) -> Table:
        fit = self.fit
        with allow_underflow():
            found = Conditioned.by(
                fit.evidence.solver(fit.values), fit.evidence, fit.sites, fit.values
            )
        return Table(fit, found.latent, found)

    @cached_property
    def predictor(self) -> Predictor:
        return self._predictor(None)

    def _predictor(self, saved: Saved | None) -> Predictor:
        fit, table, noise = self.fit, self.table, None
        if self.noise is not None:
            noise = LocalNoise(self.noise, fit.values.dispersion, fit.rules.least_dispersion)
        parts = fit.summary, fit.form, fit.values, fit.rules
        if isinstance(table.latent, PeriodLatent):
            return PeriodPredictor(*parts, table.latent, table, noise)
        return Predictor(*parts, table.latent, table, noise, saved)

    def arrays(self) -> Arrays:
        """The whole predictor, for `saved`. With periods, there would be one for each."""
        if self.fit.values.trend is not None:
            return {}
        with allow_underflow():
            return self.predictor.arrays() | under(
                "noise", self.noise.arrays() if self.noise else {}
            )

    def log_marginal_likelihood(
        self, values: Values, with_gradient: bool
    ) -> tuple[float, Floats | None]:
        """The objective as reported and, if asked, its gradient by the values."""
        evidence = self.fit.evidence
        # The solver is kept, with its work space, from the first time it is needed.
        solver = self._solver = self._solver or evidence.solver(self.fit.values)
        sites, converged = propagate(evidence, solver, self.fit.sites, values, 1e-7, 300)
        if not converged:
            warn("Expectation propagation did not converge at this theta.", ConvergenceWarning)
        with blas_threads(solver.blas_threads):
            value, slopes, *_ = evidence.objective(solver, sites, values, with_gradient)
        return float(
            value + evidence.likelihood.constant
        ), None if slopes is None else slopes.by_values
