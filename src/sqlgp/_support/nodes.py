"""A few weighted nodes that stand for many members."""

import math
from typing import NamedTuple

import numpy as np

from sqlgp._core import shapes
from sqlgp._data.pooling import Runs
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats

FEWEST_NODES, MOST_NODES = 4, 16
_ROUNDS = 8  # of Lloyd's iteration
_BLOCK = 1 << 15  # members


class Nodes(NamedTuple):
    """k nodes for each of n places, in the space that the kernels measure."""

    centres: Floats  # (n, dim)
    offsets: Floats  # (n, k, dim)
    weights: Floats  # (n, k), of which some may be 0

    @property
    def spreads(self) -> Floats:
        """(n, dim) the variance along each axis."""
        return np.einsum("nk,nkd->nd", self.weights, self.offsets**2)


def node_count(m: int) -> int:
    """For a fit on m areas. With more of them, each is smaller beside the field's pattern."""
    return min(max(round(350 / math.sqrt(m)), FEWEST_NODES), MOST_NODES)


def reduce(positions: Floats, weights: Floats, runs: Runs, k: int, unit: Floats) -> Nodes:
    """By k-means, with the axes in these units. The weights add up to 1 in each run.

    The clusters' centroids lack the spread within the clusters, so they are moved apart until they
    have it. A run of at most k distinct members keeps them as they are.
    """
    n, dim, edges = len(runs.starts), positions.shape[1], runs.edges
    centres, out = np.empty((n, dim)), np.empty((n, k, dim + 1))

    def work(begin: int, end: int) -> None:
        rows = slice(edges[begin], edges[end])
        some, w, first = Runs(runs.number[rows] - begin), weights[rows], positions[edges[begin:end]]
        offsets = positions[rows] - first[some.number]
        means = some.sums(w * offsets.T).T
        offsets = np.ascontiguousarray((offsets - means[some.number]) / unit)
        nodes, centres[begin:end] = out[begin:end], first + means
        shapes.cluster(offsets, w, some.edges, _ROUNDS, nodes)
        total = some.sums(w * np.sum(offsets**2, axis=1))
        kept = np.sum(nodes[..., -1] * np.sum(nodes[..., :-1] ** 2, axis=2), axis=1)
        gain = np.sqrt(np.divide(total, kept, out=np.ones(len(kept)), where=kept > total / 100))
        nodes[..., :-1] *= gain[:, None, None] * unit

    run_blocks(work, n, max(_BLOCK * n // len(weights), 1))
    return Nodes(centres, out[..., :-1], out[..., -1])
