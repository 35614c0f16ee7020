"""What each candidate cell size would cost in accuracy, for those who publish summaries."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.summarize import summarize
from sqlgp._runtime.types import Floats, Integers


@dataclass(frozen=True, kw_only=True, eq=False)
class CellSizeComparison:
    """What `compare_cell_sizes` returns, one entry a cell size. Print it for a table.

    Attributes
    ----------
    cell_size : tuple
        The sizes, in the order given.
    n_groups : ndarray of int
        The number of cells that hold any row.
    small_share : ndarray
        The share of all rows that lie in a cell of fewer than `threshold` rows.
    rmse : ndarray
        The root mean squared error on the held-out rows.
    flat_rmse : float
        The same error for a prediction that is the training rows' mean everywhere.
    threshold : float
        As given.
    """

    cell_size: tuple[Any, ...]
    n_groups: Integers
    small_share: Floats
    rmse: Floats
    flat_rmse: float
    threshold: float

    def __str__(self) -> str:
        sizes = (" x ".join(f"{side:g}" for side in np.ravel(size)) for size in self.cell_size)
        columns = [
            ["cell size", *sizes, "no model"],
            ["groups", *(f"{m:,}" for m in self.n_groups), ""],
            [f"rows in groups < {self.threshold:g}", *(f"{p:.1%}" for p in self.small_share), ""],
            ["held-out RMSE", *(f"{e:#.4g}" for e in (*self.rmse, self.flat_rmse))],
        ]
        padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def compare_cell_sizes(
    X: ArrayLike,
    y: ArrayLike,
    cell_sizes: Iterable[ArrayLike],
    *,
    origin: ArrayLike = 0,
    statistic: str = "mean",
    threshold: float = 5,
    test_fraction: float = 0.25,
    random_state: int | np.random.Generator | None = 0,
    **options: Any,
) -> CellSizeComparison:
    """Set the held-out error of each cell size against how much its table would disclose.

    The rows are split once, at random. For each size the training rows are summarized, and a
    `SummaryGP` fitted to them predicts the rest. Groups are counted over all the rows, as they
    would be published.

    Parameters
    ----------
    X : array_like of shape (n, d)
    y : array_like of shape (n,)
        The raw rows.
    cell_sizes : iterable
        The candidates. Each is a number, or one number per axis.
    origin, statistic
        As in `summarize`.
    threshold : float, default 5
        A group of fewer rows than this counts as small.
    test_fraction : float, default 0.25
        The share of the rows to hold out.
    random_state : int, Generator or None, default 0
        Seeds the split.
    **options
        Passed to `SummaryGP`, such as `kernel` and `family`.

    Returns
    -------
    CellSizeComparison

    Examples
    --------
    >>> import numpy as np
    >>> from sqlgp.diagnostics import compare_cell_sizes
    >>> X = np.random.default_rng(0).uniform(0, 12, (400, 1))
    >>> comparison = compare_cell_sizes(X, np.sin(X[:, 0]), [4.0, 0.5])
    >>> comparison.n_groups
    array([ 3, 24])
    >>> bool(comparison.rmse[1] < comparison.rmse[0])
    True
    """
    gp = SummaryGP(**options)
    X = checks.matrix(X, "X", vector_is_column=True)
    y = checks.vector(y, "y", len(X))
    checks.require_finite(y, "y")
    sizes = tuple(cell_sizes) if np.iterable(cell_sizes) else ()
    if not sizes:
        raise ValueError(f"cell_sizes must list the sizes to compare, not {cell_sizes!r}.")
    threshold = checks.real(threshold, "threshold")
    test_fraction = checks.real(test_fraction, "test_fraction")
    n_test = round(test_fraction * len(y))
    if not 0 < n_test < len(y):
        raise ValueError(
            f"test_fraction is {test_fraction}; pass a share between 0 and 1 that leaves at least "
            f"one of the {len(y)} rows on each side."
        )
    test, train = np.split(np.random.default_rng(random_state).permutation(len(y)), [n_test])

    # First, so that a bad size is refused before any time goes into fitting.
    counts = [summarize(X, y, cell_size=size, origin=origin).count for size in sizes]

    def rmse(prediction: Floats | float) -> float:
        return float(np.sqrt(np.mean((y[test] - prediction) ** 2)))

    errors = []
    for size in sizes:
        summary = summarize(X[train], y[train], cell_size=size, origin=origin, statistic=statistic)
        errors.append(rmse(gp.fit(summary).predict(X[test])))
    return CellSizeComparison(
        cell_size=sizes,
        n_groups=np.array([len(count) for count in counts]),
        small_share=np.array([count[count < threshold].sum() / len(y) for count in counts]),
        rmse=np.array(errors),
        flat_rmse=rmse(y[train].mean()),
        threshold=threshold,
    )
