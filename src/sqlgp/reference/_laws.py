"""The families and the numerical tools of `default_fit`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqlgp.reference._paper import _Array

_Function = Callable[..., Any]
_erfc, _log_gamma = np.vectorize(math.erfc, otypes="d"), np.vectorize(math.lgamma, otypes="d")


def _normal(z: Any) -> _Array:
    return np.maximum(_erfc(-z / math.sqrt(2)) / 2, 1e-300)


def _probit(p: _Array) -> _Array:
    return np.asarray(_root(lambda z: _normal(z) - p, -9.0, 9.0))


def _scaled_bessel(order: int, z: _Array) -> _Array:
    """exp(-z) I(z), from its integral over an angle."""
    angle = (np.arange(500) + 0.5) * np.pi / 500
    return np.mean(np.exp(z[..., None] * (np.cos(angle) - 1)) * np.cos(order * angle), axis=-1)


def _gamma(y: _Array, a: _Array, f: _Array) -> _Array:
    return a * (np.log(a * y) - f - y * np.exp(-f)) - _log_gamma(a)


def _tweedie(y: _Array, a: _Array, f: _Array) -> _Array:
    bessel = np.where(y > 0, a * _scaled_bessel(1, 4 * a * np.sqrt(y)), 1)
    return np.log(bessel) - 2 * a * (np.sqrt(y) - np.exp(f / 2)) ** 2 * np.exp(-f / 2)


class _Law(NamedTuple):
    link: _Function
    inverse_link: _Function
    variance: _Function  # of one observation with this mean, at unit dispersion
    # Of a mean y at f, for `a` the count over the dispersion, less what is free of both. Without
    # one, y is normal.
    log_likelihood: _Function | None = None
    counts_events: bool = False

    def slope(self, f: _Array) -> _Array:
        return (self.inverse_link(f + 1e-5) - self.inverse_link(f - 1e-5)) / 2e-5


_LAWS = {
    "gaussian": _Law(np.asarray, np.asarray, np.ones_like),
    "laplace": _Law(np.asarray, np.asarray, np.ones_like),
    "poisson": _Law(np.log, np.exp, np.asarray, lambda y, a, f: a * (y * f - np.exp(f)), True),
    "bernoulli": _Law(
        _probit,
        _normal,
        lambda p: p * (1 - p),
        lambda y, a, f: a * (y * np.log(_normal(f)) + (1 - y) * np.log(_normal(-f))),
        True,
    ),
    "gamma": _Law(np.log, np.exp, np.square, _gamma),
    "tweedie": _Law(np.log, np.exp, lambda mean: mean**1.5, _tweedie),
}


def _moments(law: _Law, mu: _Array, variance: _Array, ceiling: float) -> tuple[_Array, _Array]:
    """The mean and the standard deviation of g(min(f, cap)), for normal f."""
    z, std = np.linspace(-9, 9, 1201)[:, None], np.sqrt(variance)
    g = law.inverse_link(np.minimum(mu + z * std, np.maximum(ceiling, mu + 1 / std)))
    weights = np.exp(-(z[:, 0] ** 2) / 2)
    mean = np.average(g, axis=0, weights=weights)
    return mean, np.sqrt(np.average((g - mean) ** 2, axis=0, weights=weights))


def _root(increasing: _Function, low: Any, high: Any) -> Any:
    for _ in range(40):
        is_low = increasing(middle := (low + high) / 2) < 0
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return middle


def _maximise(objective: Callable[[_Array], float], starts: list[_Array]) -> _Array:
    """Newton's method on differences, from the best start."""
    x, steps = max(starts, key=objective), 1e-2 * np.eye(len(starts[0]))

    def slope(x: _Array) -> _Array:
        return np.array([objective(x + step) - objective(x - step) for step in steps]) / 2e-2

    for _ in range(60):
        here, gradient = objective(x), slope(x)
        sizes, axes = np.linalg.eigh([(slope(x + step) - gradient) / 1e-2 for step in steps])
        move = axes @ np.clip(gradient @ axes / np.maximum(np.abs(sizes), 1e-3), -1, 1)
        while (gain := objective(x + move) - here) < -1e-7:
            move /= 2
        x = x + move
        if gain < 1e-6:
            break
    return x
