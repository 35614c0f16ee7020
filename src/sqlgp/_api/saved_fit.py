"""A fit in a model file: entries for its header, and arrays."""

import math
from typing import Any

import numpy as np

from sqlgp._api.container import flag
from sqlgp._api.saved_mean import decode_mean, decode_nodes, encode_mean
from sqlgp._covariance import KERNELS
from sqlgp._data import checks
from sqlgp._data.summary import Summary, hidden_rows, varying_times
from sqlgp._grouping import Grouping, informative_counts
from sqlgp._likelihoods import FAMILIES, Reading, Sites
from sqlgp._model import Fit
from sqlgp._parameters import PRIORS, EachOffZero, LogNormal, Prior, Values
from sqlgp._predictor import Calibration, Rules
from sqlgp._runtime.saved import Arrays, Saved, under
from sqlgp._settings import Form
from sqlgp._solvers import SOLVERS
from sqlgp._support import AreaPlaces, Support, support_of

_KINDS = {kind: name for name, kind in PRIORS.items()}


def encode_fit(fit: Fit) -> tuple[dict[str, Any], Arrays]:
    (entries, arrays), rules, grouping = encode_mean(fit.mean), fit.rules, fit.grouping
    ceiling, tilt = rules.calibration
    entries |= fit.values.by_name() | {
        "solver": fit.form.solver,
        "tiled": fit.form.is_tiled,
        "converged": fit.converged,
        "likelihood": {name: x for name, x in fit.reading._asdict().items() if name != "inflation"},
        "priors": {name: [_KINDS[type(prior)], *prior] for name, prior in fit.priors.items()},
        "ceiling": None if math.isinf(ceiling) else ceiling,
        "tilt": tilt,
        "held_level": rules.held_level,
        "slope_error": rules.slope_error,
        "discrete": rules.is_discrete,
        "scales_cells": rules.scales_cells,
        "least_dispersion": rules.least_dispersion,
    }
    arrays |= {"group_of_row": grouping.of_row, "s": fit.sites.s, "v": fit.sites.v}
    if len(grouping.leaders) < len(grouping.of_row):  # or else each row is a place
        arrays |= {"place_of_group": grouping.place_of, "row_of_place": grouping.leaders}
    optional = {"outlying": fit.sites.outlying, "inflation": fit.reading.inflation}
    optional["covariate_ranges"] = rules.covariate_ranges
    arrays |= {name: array for name, array in optional.items() if array is not None}
    if isinstance(fit.places, AreaPlaces):
        arrays["centroids"] = fit.places.geometry.locations
        arrays |= under("nodes", fit.places.reduction.nodes._asdict() if fit.form.averages else {})
    if (noise := fit.noise) is not None:
        of_noise, its_arrays = encode_fit(noise)
        form = {"kernel": noise.form.kernel.name, "n_neighbors": noise.form.n_neighbors}
        table = {"values": noise.summary.values, "count": noise.summary.count}
        entries["noise"], arrays = of_noise | form, arrays | under("noise", its_arrays | table)
    return entries, arrays


def decode_fit(entries: dict[str, Any], saved: Saved, summary: Summary, form: Form) -> Fit:
    """The form's solver and tiles are the file's own."""
    form = form._replace(solver=decode_solver(entries), is_tiled=flag(entries, "tiled"))
    grouping, values = _decode_grouping(saved, summary), decode_values(entries, summary, form)
    n, m = grouping.n_fitted, grouping.m
    SOLVERS[form.solver].check_size(m, min(form.n_neighbors, m))
    nodes, centroids = decode_nodes(saved, summary, form), None
    if summary.areas is not None:
        centroids = saved.floats(
            "centroids", len(summary.areas._area_set.labels), summary.locations.shape[1]
        )
        form.metric.check(centroids, "centroids")
    places, empty = grouping.places(
        support_of(summary, form.metric, form.anisotropic, nodes, centroids)
    )
    outlying = saved.floats("outlying", m, least=0) if "outlying" in saved else None
    mean, rules = decode_mean(entries, saved, summary, form), _decode_rules(entries, saved, summary)
    if mean.slopes is not None and (ranges := rules.covariate_ranges) is not None:
        is_inside = np.abs(mean.slopes.centre) <= 1.001 * np.abs(ranges).max(axis=0)
        is_inside |= ~summary._provenance.legend.are_numbers(len(is_inside))
        saved.require(is_inside.all(), "centre", "lies outside the covariates")
    reading = _decode_reading(entries["likelihood"], saved, summary, n)
    if reading.dispersion and not 0.5 < reading.dispersion / values.dispersion < 2:
        raise ValueError("The likelihood's dispersion is not that of the fit.")
    return Fit(
        *(summary, form, grouping, places, empty),
        reading,
        mean,
        {name: _decode_prior(x, values.by_name()[name]) for name, x in entries["priors"].items()},
        Sites(saved.floats("s", n), saved.floats("v", n, least=0), outlying),
        values,
        flag(entries, "converged"),
        rules,
        _decode_noise(entries["noise"], saved.part("noise"), _distinct(places, summary), form)
        if "noise" in entries
        else None,
    )


def _distinct(places: Support, summary: Summary) -> Any:
    """The locations of the fitted places, each of which may have several periods."""
    if varying_times(summary) is None:
        return places.locations
    return places.locations[np.append(True, np.diff(places.keys(), axis=0).any(axis=1))]


def decode_solver(entries: dict[str, Any]) -> str:
    return checks.choice(entries["solver"], "solver", SOLVERS)


def _size(value: object, name: str, zero_allowed: bool = False) -> float:
    if (number := checks.real(value, name)) < 0 or not (number or zero_allowed):
        raise ValueError(f"{name} must be positive.")
    if number > 1e280:
        raise ValueError(f"{name} is too large for any fit.")
    return number


def decode_values(entries: dict[str, Any], summary: Summary, form: Form) -> Values:
    lengths = np.array([_size(length, "length_scale") for length in entries["length_scale"]])
    if len(lengths) != (summary.locations.shape[1] if form.anisotropic or form.is_rotated else 1):
        raise ValueError("The number of length scales does not fit the arguments.")
    classes = np.array([_size(x, "The variance of classes") for x in entries.get("classes", ())])
    if len(classes) != len(summary._provenance.legend.factors):
        raise ValueError("The variances of classes do not fit the covariates.")
    return Values(
        _size(entries["amplitude"], "amplitude"),
        lengths,
        _size(entries["nugget"], "nugget", zero_allowed=True),
        _size(entries["dispersion"], "dispersion"),
        _size(entries["angle"], "angle", zero_allowed=True) if form.is_rotated else None,
        classes=classes if len(classes) else None,
        **_decode_time(entries) if varying_times(summary) is not None else {},
    )


def _decode_time(entries: dict[str, Any]) -> dict[str, Any]:
    first, second = (_size(x, "A time scale") for x in entries["time_scales"])
    if (roughness := _size(entries["roughness"], "roughness")) > 1:
        raise ValueError("roughness must be at most 1.")
    return {
        name: _size(entries[name], name, zero_allowed=name in ("moving_place", "passing"))
        for name in ("moving_field", "moving_place", "passing", "trend")
    } | {"time_scales": np.array([first, second]), "roughness": roughness}


def _decode_grouping(saved: Saved, summary: Summary) -> Grouping:
    rows = len(summary)
    of_row = saved.integers("group_of_row", rows, rows)
    if "place_of_group" in saved:
        leaders = saved.integers("row_of_place", rows, None)
        place_of = saved.integers("place_of_group", len(leaders), None)
    else:
        place_of, leaders = np.arange(rows), np.zeros(rows, dtype=np.int64)
        leaders[of_row] = place_of
    sizes = np.bincount(of_row)
    saved.require(len(sizes) == len(place_of) and sizes.all(), "group_of_row", "leaves out a group")
    is_fitted = np.bincount(of_row, informative_counts(summary)) > 0
    n = int(is_fitted.sum())
    saved.require(n and is_fitted[:n].all(), "group_of_row", "does not put the fitted groups first")
    steps = np.diff(place_of[:n], prepend=-1)
    in_order = steps[0] == 1 and steps.min() >= 0 and steps.max() == 1
    is_led = np.array_equal(place_of[of_row[leaders]], np.arange(len(leaders)))
    saved.require(in_order and is_led, "place_of_group", "does not number the places in order")
    if (time := varying_times(summary)) is not None:
        is_one = np.array_equal(time, time[leaders[place_of[of_row]]])
        saved.require(is_one, "group_of_row", "joins rows that differ in their period")
    return Grouping(of_row, place_of, leaders, n)


def _decode_reading(entries: dict[str, Any], saved: Saved, summary: Summary, n: int) -> Reading:
    dispersion, is_propagated = entries["dispersion"], flag(entries, "is_propagated")
    if not is_propagated and (hidden_rows(summary) & (informative_counts(summary) > 0)).any():
        raise ValueError("Bounded rows need expectation propagation.")
    return Reading(
        None if dispersion is None else _size(dispersion, "dispersion"),
        saved.floats("inflation", n, least=0.5) if "inflation" in saved else None,
        _size(entries["dof"], "dof", zero_allowed=True),
        _size(entries["typical"], "typical", zero_allowed=True),
        checks.real(entries["log_counts"], "log_counts"),
        is_propagated,
        flag(entries, "has_level_prior"),
    )


def _decode_prior(entry: list[Any], value: Any) -> Prior:
    kind, first, *rest = entry
    is_for_many = PRIORS[checks.choice(kind, "A prior", PRIORS)] in (LogNormal, EachOffZero)
    if is_for_many != bool(np.ndim(value)):
        raise ValueError("A prior does not suit its hyperparameter.")
    if np.ndim(value):
        first = np.array([_size(x, "A prior's median") for x in first])
        if len(first) not in (1, len(value)):
            raise ValueError("A prior does not suit its hyperparameter.")
    else:
        first = _size(first, "A prior's scale")
    return PRIORS[kind](first, *(_size(x, "A prior's deviation") for x in rest))


def _decode_rules(entries: dict[str, Any], saved: Saved, summary: Summary) -> Rules:
    ceiling, level, covariates = entries["ceiling"], entries["held_level"], summary._covariates
    ceiling = math.inf if ceiling is None else checks.real(ceiling, "ceiling")
    return Rules(
        Calibration(ceiling, checks.real(entries["tilt"], "tilt")),
        None if level is None else checks.real(level, "held_level"),
        checks.real(entries["slope_error"], "slope_error"),
        flag(entries, "discrete"),
        flag(entries, "scales_cells"),
        _size(entries["least_dispersion"], "least_dispersion", zero_allowed=True),
        None if covariates is None else saved.floats("covariate_ranges", 2, covariates.shape[1]),
    )


def _decode_noise(entries: dict[str, Any], saved: Saved, locations: Any, form: Form) -> Fit:
    if "noise" in entries:
        raise ValueError("The local noise cannot have a local noise.")
    columns = (
        saved.floats("values", len(locations), least=1e-300),
        saved.floats("count", len(locations)),
    )
    form = form._replace(
        kernel=KERNELS[checks.choice(entries["kernel"], "kernel", KERNELS)],
        family=FAMILIES["gamma"],
        n_neighbors=checks.positive_integer(entries["n_neighbors"], "n_neighbors"),
    )
    return decode_fit(entries, saved, Summary(locations, *columns), form)
