"""Small random problems, and their answers worked out with `sqlgp.reference` alone."""

from functools import cached_property

import numpy as np
from scipy import stats

import sqlgp
from sqlgp import reference
from sqlgp._covariance import KERNELS as PROFILES
from sqlgp._covariance import CovarianceModel
from sqlgp._parameters import Values
from sqlgp._support import METRICS, support_of

KERNELS = list(PROFILES)
FAMILIES = ["gaussian", "poisson", "bernoulli", "gamma", "laplace"]
SUPPORTS = ["point", "box", "sphere", "patch"]  # points and cells, on the plane and on the sphere
SIDES = np.array([0.5, 0.37, 0.61, 0.43, 0.55])


def places(rng, m, support, dim=2, across=None):
    """The locations of m groups, their cell size, and the estimator's arguments that suit them."""
    across = across or int((1.3 * m) ** (1 / dim)) + 1
    cells = np.column_stack(np.unravel_index(rng.choice(across**dim, m, False), [across] * dim))
    size, has_cells = SIDES[:dim], support in ("box", "patch")
    locations = (cells + (0.5 if has_cells else rng.random(cells.shape))) * size
    arguments = {"length_scale": 0.9}
    if support in ("sphere", "patch"):
        locations, size = 3 * (locations + 20 * size), 3 * size
        arguments = {"length_scale": 300.0, "metric": "lonlat"}
    return locations, size if has_cells else None, arguments


def covariance_of(locations, cell_size, kernel, length_scale, nugget=0.0):
    """The covariance of points or cells on the plane, in the order given, at unit amplitude."""
    table = sqlgp.Summary(locations, np.zeros(len(locations)), 1, cell_size=cell_size)
    groups, lengths = support_of(table, METRICS["euclidean"]), np.atleast_1d(length_scale)
    model = CovarianceModel(PROFILES[kernel], groups, len(lengths) > 1)
    return model.at(Values(1.0, lengths, nugget, 1.0))


def with_every_group(covariance, X):
    return covariance.cross(covariance.places.locate(X), np.arange(covariance.m, dtype=np.int32))


def statistics(rng, m, family):
    """Values and counts. Those of events are never on the boundary."""
    count = rng.integers(3, 12, m)
    if family in ("poisson", "bernoulli"):
        return rng.integers(1, count) / count, count
    return (rng.gamma(3, size=m) if family == "gamma" else rng.normal(1, 1, m)), count


def held_gp(**arguments):
    """An estimator with well-conditioned hyperparameters, all held apart from the level."""
    held = {"amplitude": 1.7, "length_scale": 0.9, "nugget": 0.2, "dispersion": 0.8}
    return sqlgp.SummaryGP(**(held | arguments))


def fitted(rng, m, support="point", dim=2, *, across=None, empty=0, per_axis=False, **arguments):
    """A `held_gp` on m random groups, which are followed by `empty` rows of count 0."""
    locations, size, suited = places(rng, m + empty, support, dim, across)
    values, count = statistics(rng, m + empty, arguments.get("family"))
    count[m:] = 0
    if per_axis:
        suited |= {"length_scale": np.linspace(0.7, 1.6, dim), "anisotropic": True}
    return held_gp(**(suited | arguments)).fit(sqlgp.Summary(locations, values, count, None, size))


def queries(rng, gp, n=11):
    """Points inside and just outside the data. The first two share a fitted cell, if any."""
    locations = gp.summary_.locations
    size = SIDES[: locations.shape[1]]
    X = rng.uniform(locations.min(axis=0) - size, locations.max(axis=0) + size, (n, len(size)))
    X[:2] = locations[0] + rng.uniform(-0.4, 0.4, X[:2].shape) * size
    return X


def plug_in(family, y):
    """The paper's s, and v for one observation at unit dispersion."""
    if family == "bernoulli":
        return stats.norm.ppf(y), y * (1 - y) / stats.norm.pdf(stats.norm.ppf(y)) ** 2
    s = np.log(y) if family in ("poisson", "gamma") else y
    return s, 1 / y if family == "poisson" else np.ones_like(y)


class Dense:
    """A fitted estimator's model as dense matrices, from its public attributes.

    The sites `s` (centred) and `v` are the plug-in ones; a test may replace them. A level that is
    learned has the prior N(`level`, `level_variance`), which is part of every K.
    """

    def __init__(self, gp):
        self.gp, summary = gp, gp.summary_
        self.used = summary.count > 0
        self.locations, self.count = summary.locations[self.used], summary.count[self.used]
        self.cell_size = summary.cell_size if gp.method == "refined" else None
        self.groups = self.cells(self.locations)
        s, v = plug_in(gp.family, summary.values[self.used])
        self.level, self.level_variance = gp._model.fit.mean.level
        self.s, self.v = s - self.level, gp.dispersion_ * v / self.count

    def points(self, X):
        return reference.quadrature(X, None, self.gp.metric)

    def cells(self, X):
        size = self.cell_size if X.shape[1] <= 3 else None
        return reference.quadrature(X, size, self.gp.metric)

    def field(self, a, b, gram=reference.gram):
        (P_a, W_a), (P_b, W_b), gp = a, b, self.gp
        if gp.angle_ is not None:
            P_a, P_b = (reference.turn(P, gp.theta_[-1]) for P in (P_a, P_b))
        return gp.amplitude_ * W_a @ gram(P_a, P_b, gp.kernel, gp.length_scale_) @ W_b.T

    @cached_property
    def K_uu(self):
        return self.K_known_level + self.level_variance

    @cached_property
    def K_known_level(self):
        return self.field(self.groups, self.groups) + self.gp.nugget_ * np.eye(len(self.s))

    def dA(self):
        nugget = self.gp.nugget_ * np.eye(len(self.s))
        lengths = self.field(self.groups, self.groups, reference.gram_gradient)
        return [self.K_known_level - nugget, *lengths, nugget, np.diag(self.v)]

    def objective(self):
        problem = self.K_uu, self.v, self.s
        return reference.Q(*problem), reference.gradient(*problem, self.dA())

    def prior(self, X, as_groups=False):
        """K_su and K_ss."""
        targets = self.cells(X) if as_groups else self.points(X)
        shared_su, shared_ss = 0, np.eye(len(X))
        if self.cell_size is not None:
            grid = self.cell_size, self.locations[0] - np.divide(self.cell_size, 2)
            shared_su, shared_ss = (reference.cell_effect(X, B, *grid) for B in (self.locations, X))
        return (
            self.field(targets, self.groups) + self.gp.nugget_ * shared_su + self.level_variance,
            self.field(targets, targets) + self.gp.nugget_ * shared_ss + self.level_variance,
        )

    def posterior(self, K_su, K_ss):
        mean, covariance = reference.posterior(self.K_uu, self.v, self.s, K_su, K_ss)
        return self.level + mean, covariance

    def latent(self, X, as_groups=False):
        return self.posterior(*self.prior(X, as_groups))

    def leave_one_out(self):
        mean, variance = reference.leave_one_out(self.K_uu, self.v, self.s)
        return self.level + mean, np.sqrt(variance)


def with_std(mean, covariance):
    return mean, np.sqrt(np.diag(covariance))
