"""What the scatter within the groups says of the dispersion, and which groups are wild."""

from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import Pooled, Scatter
from sqlgp._likelihoods.base import BaseFamily
from sqlgp._runtime.lazy import special
from sqlgp._runtime.loops import steps
from sqlgp._runtime.types import Floats

# Noise differs from place to place, so however many rows a group has, its variance is only as near
# to the typical one as this many degrees of freedom would put it.
_ORDINARY_DOF = 2.0
_WILD_ODDS = 1e-3  # before its variance is seen
_NOMINAL_DOF = 10.0  # the weight of a family's nominal dispersion against that of pooled rows
# The median of normal rows has three times the variance of Laplace rows'. This much weight on the
# variances allows for that.
_MEDIAN_DOF = 6.0


class Within(NamedTuple):
    """The scatter within m groups, as dispersions."""

    typical: float
    dof: float  # behind `typical`
    own: Floats  # each group's own estimate
    own_dof: Floats
    inflation: Floats  # how many times noisier than `typical` says the group's value is
    least: float = 0.0  # that the dispersion can be anywhere


def _ratios(family: BaseFamily, data: Pooled, scatter: Scatter) -> tuple[Floats, Floats]:
    """Each group's variance over the variance function, and its degrees of freedom."""
    at = np.flatnonzero((scatter.dof > 0) & family.shows_dispersion(data, scatter.dof))
    ratio, dof = np.zeros((2, len(scatter.dof)))
    mean, dof[at] = data.values[at], scatter.dof[at]
    if scatter.residuals is not None:
        dof[at] = np.maximum(dof[at] + family.lean(mean, scatter.residuals[at]), 1e-9)
    ratio[at] = scatter.squares[at] / (family.variance_function(mean) * dof[at])
    return ratio, dof


def toward_nominal(family: BaseFamily, estimate: float, dof: float) -> float:
    """An estimate from rows, pooled with the dispersion of the family's own model if it has one.

    Events that scatter less than by chance are more likely copies, so they get no less than that.
    """
    if (nominal := family.nominal_dispersion) is None:
        return estimate
    pooled = estimate + (nominal - estimate) * _NOMINAL_DOF / (_NOMINAL_DOF + dof)
    return max(pooled, nominal) if family.counts_events else pooled


def _least(family: BaseFamily, data: Pooled, dof: Floats) -> float:
    """Variances that are all 0 must still leave the groups some noise, unless the fit learns it."""
    if not family.variance_power:
        return 0.0
    return 1e-10 * float(np.mean(np.abs(data.values[dof > 0]) ** (2 - family.variance_power)))


def pooled_within(family: BaseFamily, data: Pooled, scatter: Scatter) -> Within | None:
    """Pearson's estimate, with every group taken as ordinary."""
    ratio, dof = _ratios(family, data, scatter)
    ratio, dof = family.given_totals(ratio, dof, dof, data)
    if not dof.any():
        return None
    typical = max(float(ratio @ dof / dof.sum()), _least(family, data, dof))
    return Within(typical, float(dof.sum()), ratio, dof, np.ones(len(dof)))


def robust_within(family: BaseFamily, data: Pooled, scatter: Scatter) -> Within | None:
    """The same under a mixture: a group is ordinary, or else has a dispersion of its own.

    An ordinary group's estimate over the typical one is gamma distributed with mean 1. A wild
    group's has the density 1 / (1 + x)^2.
    """
    ratio, dof = _ratios(family, data, scatter)
    if not dof.any():
        return None
    own, if_wild = family.own_dispersions(ratio, np.maximum(data.count, dof + 1))
    ordinary, seen = np.ones(len(dof)), own > 0  # a variance of 0 says nothing of what is wild
    if seen.any():
        ordinary[seen] = _probability_ordinary(own[seen], dof[seen])
    own, dof = family.given_totals(own, dof, ordinary * dof, data)
    if not (weight := ordinary * dof).any():
        return None
    typical, total = float(own @ weight / weight.sum()), float(weight.sum())
    if not scatter.is_given:
        typical = toward_nominal(family, typical, total)
    typical = max(typical, _least(family, data, dof))
    excess = np.maximum(if_wild / (typical or 1.0), 1)
    inflation = 1 / (ordinary + (1 - ordinary) / excess)
    least = float(family.counts_events and not scatter.is_given)
    return Within(typical, total, own, dof, inflation, least)


def _probability_ordinary(own: Floats, dof: Floats) -> Floats:
    """By expectation maximisation from the median, which wild groups cannot move far."""
    shape = 0.5 / (1 / dof + 1 / _ORDINARY_DOF)
    constant = shape * np.log(shape) - special.gammaln(shape) - np.log(_WILD_ODDS)
    order = np.argsort(own)
    below = np.cumsum(dof[order] * shape[order])
    typical = own[order[np.searchsorted(below, below[-1] / 2)]]
    for _ in steps(200):
        x = np.maximum(own / typical, 1)
        ordinary = special.expit(constant + (shape - 1) * np.log(x) - shape * x + 2 * np.log1p(x))
        typical, before = (ordinary * dof) @ own / (ordinary @ dof), typical
        if abs(typical / before - 1) < 1e-9:
            break
    return ordinary


def within_medians(
    family: BaseFamily, data: Pooled, scatter: Scatter, factor: float
) -> Within | None:
    """For medians, which no wild row moves, and whose error the variance fixes only roughly.

    A variance is `factor` times the dispersion if the rows follow the family.
    """
    within = robust_within(family, data, scatter)
    if within is None or not within.typical:
        return None
    dof, ones = min(within.dof, _MEDIAN_DOF), np.ones(len(within.own))
    return Within(within.typical / factor, dof, within.own / factor, within.own_dof, ones)
