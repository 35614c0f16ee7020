"""What is to be learned, and from where.

Everything is scaled to the data, so a fit takes the same steps in any units.
"""

import numpy as np

from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Sites
from sqlgp._parameters import Scales
from sqlgp._problem import Problem
from sqlgp._runtime.ranks import median, quantile
from sqlgp._runtime.types import Floats


def measure_scales(problem: Problem, sites: Sites) -> Scales:
    """The sizes of a table, from its sites."""
    sites = problem.by_place(sites)
    level, dispersion = problem.mean.level.mean, problem.likelihood.known_dispersion
    squares, noise = (sites.s - level) ** 2, (dispersion or 0) * sites.v
    least_noise = float(quantile(noise, 0.1))
    if natural := problem.method.has_priors and problem.form.family.natural_variance(level):
        # Moments, in which a site weighs by its precision and the prior as two exact ones.
        total = natural + noise + (0 if sites.outlying is None else sites.outlying)
        weights = (natural / total) ** 2
        signal = float((weights @ (squares - noise) + 2 * natural) / (weights.sum() + 2))
        return Scales(natural + max(signal, 0), max(signal, 0.1 * natural), least_noise)
    if sites.outlying is not None:  # those groups would swamp every moment
        ordinary = sites.outlying == 0
        if ordinary.any():
            s, noise = sites.s[ordinary], noise[ordinary]
            squares = (s - (s.mean() if problem.mean.level.variance else level)) ** 2
    # Equal values leave only the noise to go by, and then only the size of the level.
    spread = float(squares.mean()) or float(median(noise)) or (level**2 or 1) * 1e-6
    signal = spread
    if dispersion is not None:
        # Each square is weighted by the inverse of its own variance, so noisy groups count less.
        weights = (median(squares) + 1e-3 * spread + noise) ** -1.0
        weights = (weights / weights.max()) ** 2
        overall = float(np.average(squares, weights=weights))
        # A tenth is kept even if noise could explain it all, since from 0 there is no slope.
        signal = float(max(overall - np.average(noise, weights=weights), 0.1 * overall)) or spread
        if problem.method.has_priors and dispersion:
            spread = max(overall, len(noise) / float(np.sum(1 / noise)))
    return Scales(spread, signal, least_noise)


def search_space(problem: Problem, scales: Scales) -> tuple[SearchSpace, list[Floats]]:
    """The space, and one start in it for each that any learned hyperparameter offers."""
    likelihood, held = problem.likelihood, problem.held.by_name()
    if likelihood.dispersion is not None:
        held["dispersion"] = likelihood.dispersion
    # Equal counts and no variances cannot tell a nugget from noise. The published method has no
    # prior to decide, so it calls it all noise.
    like_noise = likelihood.known_dispersion is None and not np.ptp(likelihood.plug_in.v)
    like_noise &= not problem.design.n_extra
    count = problem.groups.by_place.sums(problem.groups.data.count)
    is_hidden = (
        not likelihood.family.shows_effects(count) if problem.method.has_priors else like_noise
    )
    if is_hidden and problem.has_periods:  # the other effects show over the periods
        held["passing"], is_hidden = 0.0, False
    parameters = problem.parameters(scales)
    space = SearchSpace(parameters, held, is_hidden)
    offered = {p.name: p.starts for p in parameters if space.learns(p.name)}
    return space, [
        space.coordinates({name: each[min(i, len(each) - 1)] for name, each in offered.items()})
        for i in range(max(map(len, offered.values()), default=1))
    ]
