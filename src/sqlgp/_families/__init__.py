"""The family part: what latent value s and variance v does each group contribute?"""

from sqlgp._checks import choice
from sqlgp._families.base import BaseFamily, inflation
from sqlgp._families.continuous import Gamma, Gaussian, Laplace
from sqlgp._families.counts import Bernoulli, CountFamily, Poisson
from sqlgp._families.custom import Custom, Family
from sqlgp._families.ep import PropagatedSites
from sqlgp._families.sites import Sites
from sqlgp._pooling import Pooled

__all__ = [
    "FAMILIES",
    "BaseFamily",
    "Family",
    "PropagatedSites",
    "Sites",
    "get_family",
    "make_sites",
]

FAMILIES = {
    family.name: family for family in (Gaussian(), Poisson(), Bernoulli(), Gamma(), Laplace())
}


def get_family(family: str | Family) -> BaseFamily:
    """The implementation behind the estimator's `family` argument."""
    if isinstance(family, Family):
        return Custom(family)
    return FAMILIES[choice(family, "family", FAMILIES, " or a sqlgp.Family")]


def make_sites(family: BaseFamily, data: Pooled, refined: bool, dispersion_held: bool) -> Sites:
    """The plug-in sites of the groups, set up to be refined where the likelihood is known."""
    factors = inflation(family, data) if refined and not dispersion_held else 1.0
    if refined and isinstance(family, CountFamily):
        return PropagatedSites(family, data, factors)
    return Sites(family, data, factors)
