"""The estimator's arguments, checked."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sqlgp import _checks
from sqlgp._covariance import KERNELS, METRICS, Metric
from sqlgp._families import BaseFamily, get_family
from sqlgp._limits import LARGEST_NUMBER
from sqlgp._solvers import SOLVERS
from sqlgp._types import Floats


def checked_threads(n_threads: object) -> int | None:
    return None if n_threads is None else _checks.positive_integer(n_threads, "n_threads")


def _variance(value: object, name: str, *, zero_allowed: bool = False) -> float:
    if value is None:
        return np.nan
    number = _checks.real(value, name)
    if number < 0 or (number == 0 and not zero_allowed):
        least = "0 or more" if zero_allowed else "positive"
        raise ValueError(f"{name} is a variance and must be {least}, or None to learn it: {value}.")
    return number


def _prior_mean(value: object, family: BaseFamily) -> float | None:
    if value is None:
        return None
    number = _checks.real(value, "prior_mean")
    with np.errstate(all="ignore"):
        on_data_scale = family.inverse_link(np.array([number]))[0]
    if not abs(on_data_scale) <= LARGEST_NUMBER:
        raise ValueError(
            f"prior_mean is on the latent scale, where {number:g} stands for a value of "
            f"{on_data_scale:g}. Pass the link of the value, such as the logarithm of a rate."
        )
    return number


@dataclass(frozen=True, eq=False)
class Settings:
    arguments: Mapping[str, Any]  # as they were given
    kernel: str
    family: BaseFamily
    metric: Metric
    refined: bool
    anisotropic: bool
    held: Floats  # amplitude, length scales, nugget, dispersion; NaN where not given
    prior_mean: float | None
    solver: str
    n_neighbors: int

    @classmethod
    def check(cls, arguments: Mapping[str, Any], dim: int) -> Self:
        """The settings for locations with `dim` axes."""
        given = dict(arguments)
        checked_threads(given["n_threads"])
        if not isinstance(given["anisotropic"], bool | np.bool_):
            raise ValueError(f"anisotropic must be True or False, not {given['anisotropic']!r}.")
        anisotropic = bool(given["anisotropic"])
        lengths = np.full(dim, np.nan)
        if given["length_scale"] is not None:
            lengths = _checks.per_axis(given["length_scale"], "length_scale", dim, positive=True)
            anisotropic |= np.size(given["length_scale"]) > 1
            if np.ndim(given["length_scale"]):
                given["length_scale"] = copy.copy(given["length_scale"])
        held = [
            _variance(given["amplitude"], "amplitude"),
            *(lengths if anisotropic else lengths[:1]),
            _variance(given["nugget"], "nugget", zero_allowed=True),
            _variance(given["dispersion"], "dispersion"),
        ]
        family = get_family(given["family"])
        return cls(
            arguments=given,
            kernel=_checks.choice(given["kernel"], "kernel", KERNELS),
            family=family,
            metric=METRICS[_checks.choice(given["metric"], "metric", METRICS)],
            refined=_checks.choice(given["method"], "method", ("refined", "sql")) == "refined",
            anisotropic=anisotropic,
            held=np.array(held),
            prior_mean=_prior_mean(given["prior_mean"], family),
            solver=_checks.choice(given["solver"], "solver", SOLVERS),
            n_neighbors=_checks.positive_integer(given["n_neighbors"], "n_neighbors"),
        )
