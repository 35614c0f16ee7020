"""Choosing the prior on the level and the slopes, in the scale of a table."""

import numpy as np

from sqlgp._grouping import Groups
from sqlgp._likelihoods import Likelihood
from sqlgp._mean import Classes, Level, Mean
from sqlgp._problem.slope_prior import slope_prior

# The level's prior variance, in typical variances of a latent value. It is as good as flat, but
# keeps a lone group's cavity finite, and under a log link also its mean.
_VAGUE, _VAGUE_WITHOUT_UNITS = 1e4, 1e2
# That of a slope, for one unit of its column, on a scale without units: a factor of 12 either way.
# A class without events has little else to go by, and a vaguer prior would inflate its mean.
_SLOPE_WITHOUT_UNITS = 2.5**2


def prior_of_mean(
    likelihood: Likelihood, groups: Groups, level: float | None, learns_level: bool
) -> tuple[Mean, float]:
    """With a typical variance of f about that mean. `level` is the user's, if any."""
    level = likelihood.family.default_prior_mean(likelihood.data) if level is None else level
    natural = likelihood.family.natural_variance(level)
    spread = natural or likelihood.spread(level)
    variance = spread * (_VAGUE_WITHOUT_UNITS if natural else _VAGUE)
    if groups.covariates is None:
        return Mean((Level(level, variance * learns_level),)), spread
    s, weights = likelihood.plug_in.s, likelihood.weights
    table, of_classes = (groups.numbers(groups.covariates[: len(s)]), weights, learns_level), spread
    if natural:
        members = groups.member_covariates
        members = members and (groups.numbers(members[0]), members[1])
        slopes = slope_prior(*table, _SLOPE_WITHOUT_UNITS, None, members)
    else:
        level += learns_level * np.average(s - level, weights=weights)
        slopes = slope_prior(*table, variance, s - level)
        if (dof := len(s) - slopes.basis.shape[1] - learns_level) > 0:
            left = likelihood.spread(level, slopes.known(table[0])) * len(s) / dof
            of_classes = spread = max(left, 1e-20 * spread)
    classes = [Classes(factor, of_classes) for factor in groups.legend.factors]
    slopes = slopes.among(groups.legend, groups.covariates.shape[1])
    return Mean((Level(float(level), variance * learns_level), slopes, *classes)), spread
