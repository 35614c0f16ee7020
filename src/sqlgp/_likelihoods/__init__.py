"""The likelihood part: what latent value s and variance v does each group contribute?

A family says what the values are. With a table it makes a `Likelihood`, which makes the `Sites`.
"""

from sqlgp._data.checks import choice
from sqlgp._data.pooling import Pooled, Scatter
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.continuous import Gamma, Gaussian, Laplace
from sqlgp._likelihoods.counts import Bernoulli, Poisson
from sqlgp._likelihoods.custom import Custom, Family
from sqlgp._likelihoods.dispersion import pooled_within, robust_within, within_medians
from sqlgp._likelihoods.ep import Propagated
from sqlgp._likelihoods.pearson import pearson_within_places
from sqlgp._likelihoods.plug_in import Likelihood
from sqlgp._likelihoods.ranges import Bounds, check_bounds, events_are_whole
from sqlgp._likelihoods.sites import Cavities, Normal, Sites, Sweep
from sqlgp._likelihoods.tweedie import Tweedie
from sqlgp._runtime.types import Floats

__all__ = [
    "FAMILIES",
    "BaseFamily",
    "Bounds",
    "Cavities",
    "ExactFamily",
    "Family",
    "Likelihood",
    "Normal",
    "Sites",
    "Sweep",
    "check_bounds",
    "events_are_whole",
    "get_family",
    "pearson_within_places",
    "published_likelihood",
    "refined_likelihood",
]

FAMILIES = {
    family.name: family
    for family in (Gaussian(), Poisson(), Bernoulli(), Gamma(), Laplace(), Tweedie())
}


def get_family(family: str | Family) -> BaseFamily:
    """The implementation behind the estimator's `family` argument."""
    if isinstance(family, Family):
        return Custom(family)
    return FAMILIES[choice(family, "family", FAMILIES, " or a sqlgp.Family")]


def published_likelihood(
    family: BaseFamily, data: Pooled, scatter: Scatter | None, dispersion: float | None
) -> Likelihood:
    """The likelihood under "sql", given the dispersion that the user holds, if any."""
    dispersion = dispersion or family.nominal_dispersion
    if scatter is None or not family.reads_variances:
        return Likelihood(family, data, dispersion, None, None)
    within = pooled_within(family, data, scatter)
    if family.has_within_term:
        return Likelihood(family, data, dispersion, within, scatter.log_counts)
    return Likelihood(family, data, dispersion or (within and within.typical), None, None)


def refined_likelihood(
    family: BaseFamily,
    data: Pooled,
    scatter: Scatter | None,
    dispersion: float | None,
    learns_level: bool,
    is_early: bool = False,
    bounds: Bounds | None = None,
    calm: Floats | float = 1.0,
    saved: float | None = None,
) -> Likelihood:
    """The same under "refined"; `is_early` is as in the model's settings.

    A group is wild only as far as its neighbours are `calm`. A dispersion that was `saved` stands
    for any that is not learned.
    """
    within, log_counts, nominal = None, None, family.nominal_dispersion
    if scatter is not None and scatter.is_given and family.median_variance:
        if dispersion is None and not is_early:
            within, log_counts = within_medians(family, data, scatter, family.median_variance), 0.0
    elif scatter is not None and (family.reads_variances or not scatter.is_given):
        is_robust = dispersion is None and not (is_early and family.has_within_term)
        within = (robust_within if is_robust else pooled_within)(family, data, scatter)
        if family.has_within_term or not (scatter.is_given or nominal):
            log_counts = scatter.log_counts
        elif within is not None:
            dispersion = dispersion or within.typical
    if within is not None:
        within = within._replace(inflation=1 + calm * (within.inflation - 1))
    dispersion = dispersion or nominal
    if dispersion and saved:
        dispersion = saved
    if bounds or (isinstance(family, ExactFamily) and (family.has_boundary or not is_early)):
        return Propagated(family, data, dispersion, within, log_counts, learns_level, bounds)
    return Likelihood(family, data, dispersion, within, log_counts)
