"""The likelihood part: what latent value s and variance v does each group contribute?

A family says what the values are. With a table it makes a `Likelihood`, which makes the `Sites`.
"""

from sqlgp._data.checks import choice
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods.base import BaseFamily, inflation
from sqlgp._likelihoods.continuous import Gamma, Gaussian, Laplace
from sqlgp._likelihoods.counts import Bernoulli, CountFamily, Poisson
from sqlgp._likelihoods.custom import Custom, Family
from sqlgp._likelihoods.ep import Propagated
from sqlgp._likelihoods.plug_in import Likelihood
from sqlgp._likelihoods.sites import Cavities, Normal, Sites, Sweep

__all__ = [
    "FAMILIES",
    "BaseFamily",
    "Cavities",
    "Family",
    "Likelihood",
    "Normal",
    "Sites",
    "Sweep",
    "get_family",
    "make_likelihood",
]

FAMILIES = {
    family.name: family for family in (Gaussian(), Poisson(), Bernoulli(), Gamma(), Laplace())
}


def get_family(family: str | Family) -> BaseFamily:
    """The implementation behind the estimator's `family` argument."""
    if isinstance(family, Family):
        return Custom(family)
    return FAMILIES[choice(family, "family", FAMILIES, " or a sqlgp.Family")]


def make_likelihood(
    family: BaseFamily, data: Pooled, refined: bool, dispersion: float | None
) -> Likelihood:
    """The likelihood of the groups, given the dispersion that the user holds, if any."""
    factors = inflation(family, data) if refined and dispersion is None else 1.0
    if dispersion is None:
        dispersion = family.default_dispersion(data, refined)
    if refined and isinstance(family, CountFamily):
        return Propagated(family, data, factors, dispersion)
    return Likelihood(family, data, factors, dispersion)
