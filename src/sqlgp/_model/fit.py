"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlgp._covariance import CovarianceModel
from sqlgp._data.summary import Summary
from sqlgp._grouping import Grouping, pool_groups
from sqlgp._likelihoods import Reading, Sites, likelihood_of
from sqlgp._mean import Mean
from sqlgp._objective import Evidence
from sqlgp._parameters import Prior, Values
from sqlgp._predictor import Rules
from sqlgp._runtime.caching import cached_property
from sqlgp._settings import Form
from sqlgp._support import Support


@dataclass(frozen=True, eq=False)
class Fit:
    """A table with every statistical decision about it. All else follows by linear algebra."""

    summary: Summary
    form: Form
    grouping: Grouping
    places: Support
    empty: Support  # the places with count 0
    reading: Reading
    mean: Mean
    priors: Mapping[str, Prior]
    sites: Sites
    values: Values
    converged: bool
    rules: Rules
    noise: "Fit | None"  # of each place's dispersion over the typical one

    @classmethod
    def of(
        cls,
        summary: Summary,
        evidence: Evidence,
        sites: Sites,
        values: Values,
        converged: bool,
        rules: Rules,
        noise: "Fit | None" = None,
    ) -> "Fit":
        """Keeps the evidence, which it would otherwise make again."""
        groups, reading = evidence.groups, evidence.likelihood.reading
        table = summary, evidence.form, groups.grouping, groups.places, groups.empty, reading
        found = Sites(*sites[:3]), values, converged, rules, noise
        fit = cls(*table, evidence.mean, evidence.priors, *found)
        vars(fit).update(covariance=evidence.covariance, evidence=evidence)
        return fit

    @property
    def variances(self) -> dict[str, float]:
        """Of each term of the latent function."""
        values, classes = self.values, self.mean.at(self.values).classes
        own = {"field": values.amplitude, "place": values.nugget}
        later = values.moving_field, values.moving_place, values.passing, values.trend
        names = "moving field", "moving place", "place and period", "trend"
        own |= {name: x for name, x in zip(names, later, strict=True) if x is not None}
        return own | {f"class:{term.factor.name}": term.variance for term in classes}

    @cached_property
    def covariance(self) -> CovarianceModel:
        return self.form.covariance_of(self.places, self.grouping.times(self.summary))

    @cached_property
    def evidence(self) -> Evidence:
        groups = pool_groups(self.summary, self.grouping, self.places, self.empty)
        likelihood = likelihood_of(self.form.family, groups.data, groups.bounds, self.reading)
        return Evidence(self.form, groups, self.covariance, likelihood, self.mean, self.priors)
