"""Learning the field from blocks of groups, when a group and its neighbours say next to nothing.

Vecchia's likelihood only compares a group with its neighbours. If all of them together hardly
measure the field, as with rare events in small cells, nearly all the evidence lies farther out.
Blocks of groups bring it within reach.
"""

import dataclasses

import numpy as np

from sqlgp._covariance import axes_of
from sqlgp._data.pooling import pool
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import FAMILIES, Sites
from sqlgp._parameters import Values
from sqlgp._problem import Problem
from sqlgp._runtime.types import Integers
from sqlgp._support import central_members

_ENOUGH = 0.5  # a block's precision times the amplitude, at which twenty of them fix the field
_FEWEST = 400  # blocks; so many cost next to nothing even with the exact solver


def find_blocks(problem: Problem, sites: Sites, values: Values) -> Integers | None:
    """Each group's block, or None if blocks would not have several groups each."""
    v = problem.design.collapse(sites).v
    information = np.sum(1 / (1 + values.dispersion * v / values.amplitude))
    n = max(int(information / _ENOUGH), _FEWEST)
    if n > problem.m / 3:
        return None
    search = problem.covariance.neighbors(axes_of(values))
    n = max(n, int(np.sum(search.gaps() > 1 / 4)))  # a block is small beside the length scale
    return None if n > problem.m / 3 else search.clusters(n)


def block_problem(problem: Problem, block: Integers, sites: Sites, values: Values) -> Problem:
    """The weighted mean of each block's sites, at its centre, with only the field left to learn."""
    sites = problem.by_place(sites)
    variance = values.dispersion * sites.v + values.nugget
    precision = 1 / (variance if sites.outlying is None else variance + sites.outlying)
    means, settings = pool(block, sites.s, precision), problem.settings
    centres = central_members(problem.covariance.positions, block, precision)
    table = Summary(problem.support.locations[centres], means.values, means.count)
    solver = "exact" if len(table) <= _FEWEST else "vecchia"
    settings = dataclasses.replace(
        settings,
        form=settings.form._replace(family=FAMILIES["gaussian"], solver=solver),
        held=settings.held._replace(nugget=0.0, dispersion=1.0),
    )
    return Problem(table, settings).standing_in_for(problem)
