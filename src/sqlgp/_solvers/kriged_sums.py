"""Kriging sums of the field from noisy values: each from all the places around its pieces at once.

With weights W, the data explain W K + K' W' - W A W', which leaves a valid covariance for any W.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Sums
from sqlgp._data.pooling import Runs
from sqlgp._runtime import limits
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers.observed import Observed

_MOST_PLACES = 400  # in one solve; a sum with more is kriged in parts
BLOCK_PAIRS = 1 << 26  # correlations between points, in about a tenth of a second
_MOST_DENSE = 256  # rows of W, up to which a dense product costs less than making A
_RIDGE = 1e-12


def _distinct(places: Indices) -> Indices:
    places = np.sort(places, axis=None)
    is_new = np.ones(len(places), dtype=bool)
    is_new[1:] = places[1:] != places[:-1]
    return places[is_new]


def _halved(items: Integers, fits: Callable[[Integers], bool]) -> Iterator[Integers]:
    if len(items) == 1 or fits(items):
        yield items
    else:
        for half in np.array_split(items, 2):
            yield from _halved(half, fits)


def _check_area(n_places: int) -> None:
    if n_places > limits.JOINT_PLACES:
        raise ValueError(
            f"Under solver='vecchia', the variance of an area can draw on {limits.JOINT_PLACES:,} "
            f"places, and one has {n_places:,} around it. Ask for its parts, or its mean alone."
        )


class KrigedSums:
    def __init__(self, noisy: Observed, sums: Sums, near: Indices) -> None:
        """`near` has a row of places for each piece."""
        self._noisy, self._covariance, self._sums = noisy, noisy.covariance, sums
        self._pair_cost, self._rank = (
            pair_cost(noisy),
            near.mean(axis=1),
        )  # the places are in spatial order
        self._parts: list[tuple[int, Integers, Indices]] = []  # a sum, some pieces, their places
        for at, (begin, size) in enumerate(zip(sums.runs.starts, sums.runs.sizes, strict=True)):
            if size * near.shape[1] > limits.JOINT_PLACES:
                _check_area(len(_distinct(near[begin : begin + size])))
            pieces = begin + np.argsort(self._rank[begin : begin + size], kind="stable")
            for part in _halved(pieces, lambda some: len(_distinct(near[some])) <= _MOST_PLACES):
                self._parts.append((at, part, _distinct(near[part])))

    def _solve(self) -> list[tuple[Floats, float]]:
        """Each part's weights and what they explain of it. Parts that lie together share one A."""
        parts, solved = self._parts, dict[int, tuple[Floats, float]]()

        def places_of(batch: Integers) -> Indices:
            return _distinct(np.concatenate([parts[at][2] for at in batch]))

        def pays(batch: Integers) -> bool:
            apart, n = sum(len(parts[at][2]) ** 2 for at in batch), len(places_of(batch))
            return n**2 <= min(apart, BLOCK_PAIRS / max(self._pair_cost, 64)) and len(batch) <= 256

        def work(number: int, _: int) -> None:
            batch = batches[number]
            places, pieces = places_of(batch), [parts[at][1] for at in batch]
            runs = Runs.of_sizes(np.array([len(some) for some in pieces]))
            A = _matrix(self._noisy, places, places)
            A[np.diag_indices(len(A))] += _RIDGE
            sums = self._sums.of_pieces(np.concatenate(pieces), runs)
            for at, K in zip(batch, self._covariance.cross_of_sums(sums, places), strict=True):
                own = np.searchsorted(places, parts[at][2])
                weights = np.linalg.solve(A.take(own, axis=0).take(own, axis=1), K[own])
                solved[at] = weights, float(weights @ K[own])

        order = np.argsort([self._rank[pieces[0]] for _, pieces, _ in parts], kind="stable")
        batches = list(_halved(order, pays))
        run_blocks(work, len(batches), 1)
        return [solved[at] for at in range(len(parts))]

    def each(self) -> tuple[Floats, Floats]:
        """As a posterior's `explain`."""
        sums, solved = self._sums, self._solve()
        of_sum = Runs(np.array([at for at, _, _ in self._parts]))
        means, explained = self._means(solved), np.empty(sums.n)
        for at, (begin, size) in enumerate(zip(of_sum.starts, of_sum.sizes, strict=True)):
            explained[at] = solved[begin][1]
            if size > 1:
                _, places, weights = self._entries(solved, range(begin, begin + size))
                one = sums.take(np.array([at]))
                explained[at] = explained_by(self._noisy, one, 0 * places, places, weights)[0, 0]
        return means, explained

    def jointly(self) -> tuple[Floats, Floats]:
        solved = self._solve()
        entries = self._entries(solved, range(len(solved)))
        return self._means(solved), explained_by(self._noisy, self._sums, *entries)

    def _entries(self, solved: list[tuple[Floats, float]], parts: range) -> tuple[Any, Any, Floats]:
        """The rows, places and weights of some parts in W."""
        rows, _, places = zip(*(self._parts[at] for at in parts), strict=True)
        rows_of_places = np.repeat(rows, [len(some) for some in places])
        return rows_of_places, np.concatenate(places), np.concatenate([solved[i][0] for i in parts])

    def _means(self, solved: list[tuple[Floats, float]]) -> Floats:
        rows, places, weights = self._entries(solved, range(len(solved)))
        return Runs(rows).sums(self._noisy.columns[:, places] * weights)


def explained_by(
    noisy: Observed, sums: Sums, rows: Integers, at: Indices, weights: Floats
) -> Floats:
    """The covariance that a W with these entries explains."""
    places, n, covariance = _distinct(at), sums.n, noisy.covariance
    limits.refuse_above(
        limits.JOINT_PLACES,
        len(places),
        "Under solver='vecchia', a joint covariance of points whose neighbours are {} places",
        8 * len(places) ** 2,
        "Ask for fewer or closer points, or use return_std=True.",
    )
    columns, shape = np.searchsorted(places, at), (n, len(places))
    W: Any
    if n <= _MOST_DENSE:
        W = np.bincount(rows * len(places) + columns, weights, n * len(places)).reshape(shape)
    else:
        W = imported("scipy.sparse").csr_array((weights, (rows, columns)), shape=shape)
    step = min((1 << 23) // max(shape), BLOCK_PAIRS // (pair_cost(noisy) * len(places)))
    half, step = np.zeros((n, n)), max(step, kernels.PAD)
    for begin in range(0, len(places), step):
        some = places[begin : begin + step]
        WA = W @ _matrix(noisy, places, some)
        half += W[:, begin : begin + step] @ (covariance.cross_of_sums(sums, some) - WA / 2).T
    return half + half.T


def pair_cost(observed: Observed) -> int:
    """How many correlations between points one between two places takes."""
    nodes = observed.covariance.places.take(slice(1)).nodes()
    return 1 if nodes is None else nodes.weights.shape[1] ** 2


def _matrix(noisy: Observed, rows: Indices, columns: Indices) -> Floats:
    """Some of A, where the columns are among the rows."""
    A = noisy.covariance.between(rows, columns)
    A[np.searchsorted(rows, columns), np.arange(len(columns))] += noisy.diagonal[columns]
    return A
