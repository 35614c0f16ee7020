"""Small tables by period."""

import numpy as np
from scipy.special import expit, ndtr

from sqlgp import Areas

TIMES = np.array([0, 1, 2, 4.5, 5, 7])
SUPPORTS = "points", "cells", "members", "members' covariates", "polygons"


def observed(rng, family, f, count):
    """Means of `count` rows with the latent value f."""
    if family == "poisson":
        return rng.poisson(count * np.exp(f)) / count
    if family == "bernoulli":
        return rng.binomial(count.astype(int), ndtr(f)) / count
    if family == "gamma":
        return rng.gamma(count, np.exp(f) / count)
    if family == "tweedie":
        return rng.gamma(rng.poisson(count * np.exp(f / 2)), np.exp(f / 2)) / count
    y = f + rng.normal(size=len(f)) / np.sqrt(count)
    return y if isinstance(family, str) else expit(y)


class Panel:
    """Places that come and go in uneven periods. `columns` are the arguments of `fit`."""

    def __init__(self, rng, support="points", family="gaussian", m=10, times=TIMES, dim=2):
        side = int(np.ceil((1.5 * m) ** (1 / dim)))
        cells = np.unravel_index(rng.permutation(side**dim)[:m], (side,) * dim)
        self.centres = self.places = np.column_stack(cells) + 0.5
        self.members = self.centres.repeat(3, axis=0) + rng.uniform(-0.3, 0.3, (3 * m, dim))
        self.of_members = rng.normal(size=3 * m) if support == "members' covariates" else None
        if support.startswith("members"):
            labels = np.arange(3 * m) // 3
            self.places = Areas.from_points(self.members, labels, covariates=self.of_members)
        elif support == "polygons":
            import shapely

            self.places = Areas.from_polygons(
                shapely.box(*(self.centres - 0.5).T, *(self.centres + 0.5).T)
            )
        n = round(0.85 * m * len(times))
        self.place, period = np.divmod(rng.permutation(m * len(times))[:n], len(times))
        t, count = times[period], rng.integers(5, 40, n) * 1.0
        f = np.sin(self.centres[self.place].sum(axis=1) / 2 + t / 5) + np.cos(t)
        self.f = 0.5 * f + rng.normal(0, 0.2, m)[self.place] + rng.normal(0, 0.1, n)
        self.X, self.t = self.places[self.place], t
        self.columns = {
            "X": self.X,
            "y": observed(rng, family, self.f, count),
            "count": count,
            "cell_size": 1 if support == "cells" else None,
            "period": t,
        }
