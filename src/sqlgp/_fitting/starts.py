"""What is to be learned, and from where.

Everything is scaled to the data, so a fit takes the same steps in any units.
"""

import numpy as np

from sqlgp._fitting.space import SearchSpace
from sqlgp._likelihoods import Sites
from sqlgp._model import Problem
from sqlgp._parameters import Scales
from sqlgp._runtime.types import Floats


def measure_scales(problem: Problem, sites: Sites, spread: float | None = None) -> Scales:
    """The sizes of a table, from its sites; `spread` keeps one that was measured before."""
    level, dispersion = problem.mean.level, problem.likelihood.known_dispersion
    squares, noise = (sites.s - level) ** 2, (dispersion or 0) * sites.v
    # Equal values leave only the noise to go by, and then only the size of the level.
    spread = spread or float(squares.mean()) or float(np.median(noise)) or (level**2 or 1) * 1e-6
    signal = spread
    if dispersion is not None:
        # Each square is weighted by the inverse of its own variance, so noisy groups count less.
        weights = (np.median(squares) + 1e-3 * spread + noise) ** -1.0
        weights = (weights / weights.max()) ** 2
        total = np.average(squares, weights=weights)
        # A tenth is kept even if noise could explain it all, since from 0 there is no slope.
        signal = float(max(total - np.average(noise, weights=weights), 0.1 * total)) or spread
    return Scales(spread, signal, float(np.quantile(noise, 0.1)))


def search_space(problem: Problem, scales: Scales) -> SearchSpace:
    settings, likelihood = problem.settings, problem.likelihood
    held, sites = dict(settings.held), likelihood.plug_in
    if likelihood.dispersion is not None:
        held["dispersion"] = likelihood.dispersion
    # Equal counts and no variances cannot tell a nugget from noise: call it all noise.
    like_noise = likelihood.known_dispersion is None and np.ptp(sites.v) == 0
    hidden = settings.refined and settings.family.hides_nugget(problem.groups.data)
    parameters = problem.parameters(scales, sites)
    if settings.refined:
        bound = likelihood.variance_bound(problem.mean.level) / scales.spread
        parameters = [
            p._replace(high=min(p.high, bound)) if p.name in ("amplitude", "nugget") else p
            for p in parameters
        ]
    least = like_noise or (hidden and "amplitude" not in held)
    return SearchSpace(parameters, held, problem.m, least_nugget=least)


def starts(problem: Problem, space: SearchSpace, scales: Scales, sites: Sites) -> list[Floats]:
    """One start for each that any learned hyperparameter offers."""
    offered = {p.name: p.starts for p in problem.parameters(scales, sites) if space.learns(p.name)}
    return [
        space.coordinates({name: each[min(i, len(each) - 1)] for name, each in offered.items()})
        for i in range(max(map(len, offered.values()), default=1))
    ]
