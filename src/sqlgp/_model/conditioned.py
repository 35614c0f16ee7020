"""What the Gaussian posterior says of the groups that it is conditioned on."""

import copy
import math
from typing import Self

from sqlgp._covariance import PeriodModel
from sqlgp._likelihoods import Normal, Sites
from sqlgp._objective import Evidence
from sqlgp._parameters import Values
from sqlgp._predictor import Field, Latent, PeriodLatent
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._solvers import LeftOut, Posterior, Solver


class Conditioned:
    """Immutable apart from caches."""

    def __init__(self, evidence: Evidence, sites: Sites, values: Values, latent: Latent) -> None:
        self.evidence, self.sites, self.values, self.latent = evidence, sites, values, latent

    @classmethod
    def by(cls, solver: Solver, evidence: Evidence, sites: Sites, values: Values) -> Self:
        with blas_threads(solver.blas_threads):
            posterior = solver.condition(evidence.system(values, sites), evidence.form.is_tiled)
        return cls.on(posterior, evidence, sites, values)

    @classmethod
    def on(cls, posterior: Posterior, evidence: Evidence, sites: Sites, values: Values) -> Self:
        if isinstance(model := evidence.covariance, PeriodModel):
            return cls(
                evidence,
                sites,
                values,
                PeriodLatent(posterior, evidence.mean, values, model, evidence.form),
            )
        return cls(evidence, sites, values, Latent(posterior, evidence.mean, values.amplitude))

    @cached_property
    def _left_out(self) -> LeftOut:
        return self.latent.posterior.left_out()

    def roughly(self) -> Self:
        """This posterior, but with cheaper cavities unless it has the proper ones already."""
        rough = copy.copy(self)
        if "_left_out" not in vars(rough):
            vars(rough)["_left_out"] = self.latent.posterior.left_out(roughly=True)
        return rough

    def cavities(self, is_ordinary: bool = False) -> Normal:
        """As `Design.cavities`."""
        return self.evidence.design.cavities(self.values, self.sites, self._left_out, is_ordinary)

    def apart(self) -> Normal:
        """Each group given the other places, as if its own were new."""
        if (runs := self.evidence.groups.by_place).are_single:
            return self.cavities(True)
        mean, variance = self.evidence.design.apart(self.values, self.sites, self._left_out)
        return Normal(mean, runs.spread(variance))

    @cached_property
    def fitted(self) -> Field:
        """At the fitted places, with their own effects."""
        left, noise = self._left_out, self.evidence.design.collapse(self.sites).v
        assert left.total is not None
        gain = (left.variance + self.latent.posterior.covariance.effects) / left.total
        means = left.means + gain * left.misses
        variance = gain * noise * (self.values.dispersion / self.values.amplitude)
        return Field(
            self.latent.level[0] + math.sqrt(self.values.amplitude) * means[0], variance, means[1:]
        )
