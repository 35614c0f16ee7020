"""Quantiles of log-concave densities that are known at some nodes."""

import numpy as np

from sqlgp._core import distributions
from sqlgp._runtime.types import Floats

# In standard deviations about the mean. Such a density has under 1e-5 beyond the last.
NODES = 3 * np.sinh(np.linspace(-2.1, 2.1, 129))


def quantiles_at(z: Floats, nodes: Floats, log_density: Floats) -> Floats:
    """(n, len(z)) those at normal scores z, from a row of sorted nodes for each density.

    The log density is taken as linear between nodes, and the quantile as linear in its score.
    """
    logs = np.maximum(log_density - log_density.max(axis=1, keepdims=True), -80)
    fall = np.maximum(np.abs(np.diff(logs, axis=1)), 1e-12)
    mass = np.exp(np.maximum(logs[:, 1:], logs[:, :-1])) * -np.expm1(-fall) / fall
    mass *= np.diff(nodes, axis=1)
    mass /= mass.sum(axis=1, keepdims=True)
    below, above = np.zeros((2, *nodes.shape))
    below[:, 1:], above[:, :-1] = mass.cumsum(axis=1), mass[:, ::-1].cumsum(axis=1)[:, ::-1]
    scores = distributions.normal_quantile(np.maximum(np.minimum(below, above), 1e-40))
    scores[below > above] *= -1
    after = np.column_stack([(scores < score).sum(axis=1) for score in z])
    after = after.clip(1, nodes.shape[1] - 1)
    (low, high), (first, second) = (
        [np.take_along_axis(x, at, axis=1) for at in (after - 1, after)] for x in (nodes, scores)
    )
    return low + (high - low) * (z - first) / np.maximum(second - first, 1e-300)
