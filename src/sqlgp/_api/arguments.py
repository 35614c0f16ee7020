"""The estimator's arguments, checked."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from sqlgp._covariance import KERNELS
from sqlgp._data import checks
from sqlgp._likelihoods import FAMILIES, BaseFamily, get_family
from sqlgp._parameters import Held
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._settings import Form, Settings
from sqlgp._solvers import SOLVERS
from sqlgp._support import METRICS


def checked_threads(n_threads: object) -> int | None:
    return None if n_threads is None else checks.positive_integer(n_threads, "n_threads")


def _variance(value: object, name: str, *, zero_allowed: bool = False) -> float:
    number = checks.real(value, name)
    if number < 0 or (number == 0 and not zero_allowed):
        least = "0 or more" if zero_allowed else "positive"
        raise ValueError(f"{name} is a variance and must be {least}, or None to learn it: {value}.")
    return number


def _prior_mean(value: object, family: BaseFamily) -> float | None:
    if value is None:
        return None
    number = checks.real(value, "prior_mean")
    with np.errstate(all="ignore"):
        on_data_scale = family.inverse_link(np.array([number]))[0]
    if not abs(on_data_scale) <= LARGEST_NUMBER:
        raise ValueError(
            f"prior_mean is on the latent scale, where {number:g} stands for a value of "
            f"{on_data_scale:g}. Pass the link of the value, such as the logarithm of a rate."
        )
    return number


def check_arguments(arguments: Mapping[str, Any], dim: int) -> Settings:
    """The settings for locations with `dim` axes."""
    given, held = dict(arguments), dict[str, Any]()
    checked_threads(given["n_threads"])
    is_rotated = isinstance(given["anisotropic"], str) and given["anisotropic"] == "rotated"
    if not (is_rotated or isinstance(given["anisotropic"], bool | np.bool_)):
        raise ValueError(
            f"anisotropic must be True or False, or 'rotated', not {given['anisotropic']!r}."
        )
    anisotropic = bool(given["anisotropic"]) and not is_rotated
    if given["length_scale"] is not None:
        lengths = checks.per_axis(given["length_scale"], "length_scale", dim, positive=True)
        if is_rotated:
            held["length_scale"] = -np.sort(-lengths)
        else:
            anisotropic |= np.size(given["length_scale"]) > 1
            held["length_scale"] = lengths if anisotropic else lengths[:1]
        if np.ndim(given["length_scale"]):
            given["length_scale"] = copy.copy(given["length_scale"])
    for name in "amplitude", "nugget", "dispersion":
        if given[name] is not None:
            held[name] = _variance(given[name], name, zero_allowed=name == "nugget")
    family = get_family(given["family"])
    hint = " (pass a family as family=)" * (str(given["kernel"]) in FAMILIES)
    method = checks.choice(given["method"], "method", ("refined", "sql"))
    form = Form(
        kernel=KERNELS[checks.choice(given["kernel"], "kernel", KERNELS, hint)],
        family=family,
        metric=METRICS[checks.choice(given["metric"], "metric", METRICS)],
        averages=method == "refined",
        anisotropic=anisotropic,
        is_rotated=is_rotated,
        solver=checks.choice(given["solver"], "solver", ("auto", *SOLVERS)),
        n_neighbors=checks.positive_integer(given["n_neighbors"], "n_neighbors"),
    )
    return Settings(given, form, method, Held(**held), _prior_mean(given["prior_mean"], family))
