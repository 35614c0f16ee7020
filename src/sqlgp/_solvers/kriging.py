"""The Vecchia solver's posterior: kriging each target from the groups that surround it."""

from typing import Any

import numpy as np
import scipy.sparse

from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._runtime import limits
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import MIN_PIVOT, Trend, with_least_jitter, with_trend_left_out
from sqlgp._support import Neighbors, Support

_LOUD = 100.0  # a noise that would magnify the error of conjugate gradients as many times


def _cost(k: int) -> float:
    """Roughly the nanoseconds of one regression on k neighbours."""
    return 100 + k * k * (0.7 + k / 100)


def block_size(k: int) -> int:
    """Regressions in a block of about a millisecond's work."""
    return max(int(1e6 / _cost(k)) // kernels.PAD, 1) * kernels.PAD


class Observed:
    """(c, m) columns that observe the groups with (m,) variances `noise`."""

    def __init__(self, covariance: Covariance, noise: Floats, columns: Floats) -> None:
        self.covariance, self.noise, self.columns = covariance, noise, columns
        self.diagonal = covariance.effects + noise

    def regress(
        self,
        responses: Support | Indices,
        near: Indices,
        jitter: float = 0.0,
        n_columns: int | None = None,
        **results: Any,
    ) -> bool:
        """`Covariance.regress` on the first columns, by default all."""
        diagonal = self.diagonal + jitter if jitter else self.diagonal
        columns = self.columns[:n_columns]
        return self.covariance.regress(responses, near, diagonal, columns, MIN_PIVOT, **results)

    def krige(
        self, responses: Support | Indices, near: Indices, n_columns: int, *wanted: str
    ) -> dict[str, Floats]:
        """The "means", "explained" and any `wanted` results of `regress`, a row a response.

        Each response gets the least jitter that works for it, whatever else is in the batch.
        """
        n = len(near)
        shapes = {
            "means": (n_columns, n),
            "explained": (n,),
            "squares": (n,),
            "weights": near.shape,
        }
        results = {name: np.empty(shapes[name]) for name in ("means", "explained", *wanted)}

        def attempt(jitter: float) -> dict[str, Floats] | None:
            if not jitter:
                return results if self.regress(responses, near, 0, n_columns, **results) else None
            failed = np.flatnonzero(np.isnan(results["explained"]))
            some = (
                responses[failed] if isinstance(responses, np.ndarray) else responses.pick(failed)
            )
            again = {name: np.ascontiguousarray(_rows(results, name)[failed]) for name in results}
            again["means"] = np.empty((n_columns, len(failed)))
            ok = self.regress(some, near[failed], jitter, n_columns, **again)
            for name in results:
                _rows(results, name)[failed] = _rows(again, name)
            return results if ok else None

        return with_least_jitter(attempt)[0]


def _rows(results: dict[str, Floats], name: str) -> Floats:
    return results[name].T if name == "means" else results[name]


class VecchiaPosterior:
    """Kriging from k groups: of their `latent` means for means, of `noisy` values for variances.

    Without noise the two are the same, and `latent` is None.
    """

    def __init__(
        self,
        noisy: Observed,
        latent: Observed | None,
        solution: Floats,
        trend: Trend,
        jitter: float,
        converged: bool,
        search: Neighbors,
        k: int,
    ) -> None:
        self.covariance, self.solution, self.trend = noisy.covariance, solution, trend
        self.jitter, self.converged = jitter, converged
        self._noisy, self._latent = noisy, latent
        self._search, self._k = search, min(k, self.covariance.m)

    def cost(self, with_variance: bool) -> float:
        return 100 * self._k + _cost(self._k) * (1 + with_variance)

    def _near(self, targets: Support) -> Indices:
        near, holder = self._search.of_positions(targets.positions, self._k), targets.member_of
        if holder is not None:
            # With very oblong cells, a point's own cell need not be among the nearest.
            lacking = (holder >= 0) & (near != holder[:, None]).all(axis=1)
            near[lacking, self._k // 2] = holder[lacking]
        return near

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        near, c = self._near(targets), len(self.solution) if with_variance else 1
        found = (self._latent or self._noisy).krige(targets, near, c)
        if not with_variance:
            return found["means"], None
        noisy = found if self._latent is None else self._noisy.krige(targets, near, 0)
        return found["means"], noisy["explained"]

    def explained_covariance(self, targets: Support) -> Floats:
        """W K + K' W' - W A W' for the kriging weights W, which leaves a valid covariance."""
        near = self._near(targets)
        n, covariance = len(near), self.covariance
        groups, columns = np.unique(np.maximum(near, 0).ravel(), return_inverse=True)
        limits.refuse_above(
            limits.JOINT_GROUPS,
            len(groups),
            "Under solver='vecchia', a joint covariance of points whose neighbours are {} groups",
            8 * len(groups) ** 2,
            "Ask for fewer or closer points, or use return_std=True.",
        )
        weights = self._noisy.krige(targets, near, 0, "weights")["weights"]
        places = covariance.groups.take(groups)
        starts = np.arange(n + 1) * self._k
        W = scipy.sparse.csr_array((weights.ravel(), columns, starts), shape=(n, len(groups)))
        half, step = np.zeros((n, n)), max((1 << 23) // max(len(groups), n), 1)
        for begin in range(0, len(groups), step):
            some = groups[begin : begin + step]
            A = covariance.cross(places, some)
            A[begin + np.arange(len(some)), np.arange(len(some))] += self._noisy.diagonal[some]
            half += W[:, begin : begin + step] @ (covariance.cross(targets, some) - W @ A / 2).T
        return half + half.T

    def cavities(self, around: Indices | None = None) -> tuple[Floats, Floats]:
        noisy, covariance = self._noisy, self.covariance
        explained = np.empty(covariance.m)

        def work(begin: int, end: int) -> None:
            groups = np.arange(begin, end, dtype=np.int32)
            near = self._search.of_groups(groups, self._k) if around is None else around[begin:end]
            explained[begin:end] = noisy.krige(groups, near, 0)["explained"]

        run_blocks(work, covariance.m, 4 * block_size(self._k))
        variance, latent = (
            np.maximum(covariance.own_correlations - explained, 0),
            self._latent or noisy,
        )
        total = variance + noisy.diagonal
        # The two are equal, but the first subtracts the noise, which may be too large for that.
        mean = np.where(
            noisy.noise < _LOUD,
            noisy.columns[0] - self.solution[0] * total,
            latent.columns[0] - self.solution[0] * (variance + latent.diagonal),
        )
        return with_trend_left_out(mean, variance, total, self.solution, self.trend)
