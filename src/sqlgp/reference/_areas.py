"""Irregular areas as weighted sums of the field."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import _Array


def area_nodes(members: ArrayLike, weights: ArrayLike, k: int) -> tuple[_Array, _Array]:
    """Return at most k nodes P and weights w, such that the area's value is ``w @ f(P)``.

    As with `quadrature`, the correlation of two areas is ``w_a @ gram(P_a, P_b, ...) @ w_b``.

    Parameters
    ----------
    members : array_like of shape (n, d)
        On the sphere, their positions in three dimensions.
    weights : array_like of shape (n,)
        All positive.
    k : int

    Examples
    --------
    >>> P, w = area_nodes([[-3.0], [-1.0], [1.0], [3.0]], [1, 1, 1, 1], 2)
    >>> (w @ P**2).round(9)
    array([5.])
    """
    w = np.divide(weights, np.sum(weights))
    centre = w @ np.asarray(members, dtype=float)
    x, label = members - centre, np.zeros(len(w), dtype=int)

    def centroids() -> _Array:
        marks = (label == np.unique(label)[:, None]) * w
        return marks @ x / marks.sum(axis=1, keepdims=True)

    for new in range(1, k):  # halve the widest cluster across its longest axis
        offsets = x - centroids()[label]
        squares = np.bincount(label, w * np.sum(offsets**2, axis=1))
        if squares.max() <= 1e-20 * (w @ np.sum(x**2, axis=1)):
            break
        widest = label == np.argmax(squares)
        moments = (w * widest * offsets.T) @ offsets / squares.max()
        longest = np.argmax(np.diag(moments))
        axis = np.linalg.matrix_power(moments, 12)[longest]
        label[widest & (offsets @ axis > 0)] = new
    for _ in range(8):  # Lloyd's iteration
        nearest = np.argmin(np.sum((x[:, None] - centroids()) ** 2, axis=2), axis=1)
        label = np.unique(nearest, return_inverse=True)[1]
    P, shares = centroids(), np.asarray(np.bincount(label, w), dtype=float)
    kept = shares @ np.sum(P**2, axis=1)
    return centre + P * (np.sqrt(w @ np.sum(x**2, axis=1) / kept) if len(P) > 1 else 1), shares
