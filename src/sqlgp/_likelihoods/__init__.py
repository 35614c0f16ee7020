"""The likelihood part: what latent value s and variance v does each group contribute?

A family says what the values are. With a table it makes a `Likelihood`, which makes the `Sites`.
"""

from sqlgp._data.checks import choice
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.continuous import Gamma, Gaussian, Laplace
from sqlgp._likelihoods.counts import Bernoulli, Poisson
from sqlgp._likelihoods.custom import Custom, Family
from sqlgp._likelihoods.dispersion import Within
from sqlgp._likelihoods.ep import Propagated
from sqlgp._likelihoods.plug_in import Likelihood, Reading
from sqlgp._likelihoods.ranges import Bounds, check_bounds, events_are_whole
from sqlgp._likelihoods.sites import Cavities, Normal, Review, Sites, Sweep
from sqlgp._likelihoods.tweedie import Tweedie

__all__ = [
    "FAMILIES",
    "BaseFamily",
    "Bounds",
    "Cavities",
    "ExactFamily",
    "Family",
    "Likelihood",
    "Normal",
    "Reading",
    "Review",
    "Sites",
    "Sweep",
    "Within",
    "check_bounds",
    "events_are_whole",
    "get_family",
    "likelihood_of",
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


def likelihood_of(
    family: BaseFamily,
    data: Pooled,
    bounds: Bounds | None,
    reading: Reading,
    within: Within | None = None,
) -> Likelihood:
    """`within` is what the reading came from, which only a search for lone places needs."""
    if reading.is_propagated:
        return Propagated(family, data, reading, within, bounds)
    return Likelihood(family, data, reading, within)
