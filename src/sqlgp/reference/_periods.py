"""The covariance of a table by period."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import _Array


def period_covariance(
    C: ArrayLike,
    same_place: ArrayLike,
    t_a: ArrayLike,
    t_b: ArrayLike,
    variances: Mapping[str, float],
    time_scale: float,
    trend_scale: float,
    roughness: float = 1.0,
) -> _Array:
    """Return the covariance between two lists of places in periods.

    Parameters
    ----------
    C : array_like of shape (a, b)
        The correlations of their places, as from `gram`.
    same_place : array_like of shape (a, b)
        Whether each pair shares a place's effects.
    t_a, t_b : array_like of shape (a,) and (b,)
    variances : mapping
        As ``SummaryGP.variances_``.
    time_scale, trend_scale : float
    roughness : float
        Of the moving terms, from 0 to 1. The trend's is 0.1.

    Examples
    --------
    >>> names = "field", "moving field", "place", "moving place", "place and period", "trend"
    >>> period_covariance([[1, 1]], [[1, 1]], [0], [0, 1e9], dict.fromkeys(names, 1.0), 2, 3)
    array([[6., 2.]])
    """
    C, same, v = np.asarray(C), np.asarray(same_place), variances
    gap = np.abs(np.subtract.outer(np.asarray(t_a, dtype=float), np.asarray(t_b, dtype=float)))

    def in_time(scale: float, rough: float) -> _Array:
        a = (2 - rough) * gap / scale
        return rough * np.exp(-a) + (1 - rough) * (1 + a) * np.exp(-a)

    R, of_trend = in_time(time_scale, roughness), in_time(trend_scale, 0.1)
    return (
        v["trend"] * of_trend
        + C * (v["field"] + v["moving field"] * R)
        + same * (v["place"] + v["moving place"] * R + v["place and period"] * (gap == 0))
    )
