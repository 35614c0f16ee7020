"""The model file; docs/production.md gives its layout.

It holds a model's statistical content, in the order of the summary's rows, and nothing that
depends on how a solver arranges its work. Loading factors the covariance again.
"""

import dataclasses
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sqlgp._api import config
from sqlgp._api.arguments import check_arguments, checked_threads
from sqlgp._api.container import flag, read_parts, split_numbers, write_parts
from sqlgp._api.migration import FITTED_COLUMNS, migrate
from sqlgp._api.saved_summary import decode_summary, encode_summary
from sqlgp._data import checks
from sqlgp._data.summary import Summary
from sqlgp._fitting import make_model
from sqlgp._likelihoods import Family, Sites
from sqlgp._model import Calibration, Groups, Mean, Model, Problem, Saved, Settings, Slopes, Tangent
from sqlgp._parameters import Values
from sqlgp._runtime.files import FilePath
from sqlgp._runtime.threads import limit_threads
from sqlgp._runtime.types import Floats, Integers
from sqlgp._solvers import SOLVERS
from sqlgp._support import AreaPlaces, Nodes

_ARGUMENTS = (
    *("kernel", "family", "method", "amplitude", "length_scale", "nugget", "dispersion"),
    *("prior_mean", "anisotropic", "metric", "solver", "n_neighbors", "n_threads", "verbose"),
)
_SLOPES = "centre", "start", "basis", "unseen"


def write_model(path: FilePath, model: Model, n_threads: int | None, verbose: bool) -> None:
    arguments = {name: model.settings.arguments[name] for name in _ARGUMENTS}
    arguments.update(n_threads=checked_threads(n_threads), verbose=bool(verbose))
    if isinstance(arguments["family"], Family):
        arguments["family"] = None
    entries, columns, arrays = encode_summary(model.summary)
    fitted = {
        **model.values,
        "prior_mean": model.far_mean[0],
        "level": model.mean.level,
        "level_variance": model.mean.variance,
        "ceiling": None if math.isinf(model.family.ceiling) else model.family.ceiling,
        "tilt": model.calibration.tilt,
        "slope_error": model.slope_error,
        "early": model.settings.is_early,
        "solver": model.solver_name,
        "converged": bool(model.converged),
    }
    if (slopes := model.mean.slopes) is not None:
        fitted["slope_variance"] = slopes.variance
        arrays |= {name: getattr(slopes, name) for name in _SLOPES}
    if isinstance(places := model.problem.support, AreaPlaces):
        arrays |= {f"nodes.{name}": x for name, x in places.reduction.nodes._asdict().items()}
    if model.mean.tangent is not None:
        arrays |= {f"tangent.{name}": x for name, x in model.mean.tangent._asdict().items()}
    header = {
        "written_by": f"sqlgp {config.version()}",
        "arguments": arguments,
        "summary": entries,
        "fitted": fitted,
    }
    groups = model.groups
    calm = np.append(model.problem.calm, np.ones(len(groups.place_of)))[groups.of_row]
    columns += [*_by_row(groups, model.sites), groups.place_of[groups.of_row], calm]
    write_parts(path, header, columns, arrays)


def read_model(path: FilePath, family: Family | None, allow_large: bool) -> Model:
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"family must be a sqlgp.Family or None, not {family!r}.")
    version, text, numbers = read_parts(path)
    invalid = f"Cannot load {path}: its contents are not a valid model"
    with _blaming(invalid):
        header = json.loads(text)
        arguments = {name: header["arguments"][name] for name in _ARGUMENTS}
        table, arrays = split_numbers(header, numbers)
        summary, saved = decode_summary(header["summary"], table, arrays, FITTED_COLUMNS[version])
        fitted, saved = migrate(version, header["fitted"], saved, summary, arguments["family"])
        saved_sites, place, calm = saved[:3], _decode_groups(saved[3]), saved[4]
        if not ((calm >= 0) & (calm <= 1)).all():
            raise ValueError("How calm a row's neighbours are must lie between 0 and 1.")
    if arguments["family"] is None and family is None:
        raise ValueError(
            f"Cannot load {path}: it was fitted with a custom Family, and a model file holds no "
            "code. Pass the same one again: load(path, family=...)."
        )
    if family is not None:
        if arguments["family"] is not None:
            raise ValueError(
                f"Cannot load {path}: it was fitted with family={arguments['family']!r}, so load "
                "takes no family."
            )
        arguments["family"] = family
    with _blaming(invalid):
        # What "auto" and None resolve to may change between releases; the saved answers stand.
        settings = dataclasses.replace(
            check_arguments(arguments, summary.locations.shape[1]),
            solver=checks.choice(fitted["solver"], "solver", SOLVERS),
            is_early=flag(fitted, "early"),
        )
        mean = _decode_mean(fitted, arrays, summary)
        if mean.slopes and mean.slopes.start.any() and settings.family.natural_variance(0.0):
            raise ValueError("In this family, the prior mean of every slope is 0.")
        if not mean.variance:
            held = checks.real(fitted["prior_mean"], "prior_mean")
            settings = dataclasses.replace(settings, prior_mean=held)
        values = _decode_values(fitted, settings, summary.locations.shape[1])
        converged, calibration = flag(fitted, "converged"), _decode_calibration(fitted)
        flag(arguments, "verbose")

    other_family = f"Cannot load {path}: family is not the one that the model was fitted with"
    if family is not None:
        with _blaming(other_family):
            if not (unused := (summary.count == 0) | np.isnan(summary.values)).all():
                settings.family.check(summary.values, unused, "values")
    with _blaming(invalid):
        nodes = _decode_nodes(arrays, summary, settings)
        problem = Problem(summary, settings, saved=Saved(place, calm, nodes, values["dispersion"]))
        problem = problem.with_mean(
            mean._replace(tangent=_decode_tangent(arrays, problem.mean.tangent))
        )
    if family is not None:
        with _blaming(other_family):
            given, seen = (
                _by_row(problem.groups, problem.likelihood.plug_in),
                ~np.isnan(summary.values),
            )
            _require_same_sites(
                np.where(seen, given[:2], np.nan), np.where(seen, saved[:2], np.nan)
            )
    if not allow_large and (work := problem.heavy_work()):
        raise ValueError(
            f"Loading {path} {work}, which can take gigabytes and minutes. If you expect that, "
            "pass allow_large=True."
        )
    with _blaming(invalid), limit_threads(checked_threads(arguments["n_threads"])):
        sites = _by_group(problem.groups, saved_sites)
        error = checks.real(fitted["slope_error"], "slope_error")
        model = make_model(problem, sites, values, converged, calibration, error)
        if not model.is_finite():
            raise ValueError("Its predictions are not finite.")
    return model


def _decode_groups(column: Floats) -> Integers:
    if not np.isin(column, np.arange(len(column))).all():
        raise ValueError("A row's place is not a whole number under the number of rows.")
    return np.unique(column, return_inverse=True)[1]


@contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """A right checksum does not make the contents right, so they pass the checks of a fit."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except KeyError as error:
        raise ValueError(f"{cause}. The entry {error} is missing.") from error
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{cause}. {error}") from error


def _decode_mean(fitted: dict[str, Any], arrays: dict[str, Floats], summary: Summary) -> Mean:
    mean = Mean(
        checks.real(fitted["level"], "level"),
        checks.real(fitted["level_variance"], "level_variance"),
    )
    if mean.variance < 0:
        raise ValueError("level_variance cannot be negative.")
    if summary.covariates is None:
        return mean
    variance, p = (
        checks.real(fitted["slope_variance"], "slope_variance"),
        summary.covariates.shape[1],
    )
    centre, start, basis, unseen = parts = [arrays[name] for name in _SLOPES]
    shapes = [centre.shape, start.shape, unseen.shape, basis.shape[:-1]]
    if shapes != [(p,)] * 4 or basis.shape[1] > p or not all(np.isfinite(x).all() for x in parts):
        raise ValueError("The prior on the slopes does not fit the covariates.")
    if variance <= 0 or unseen.min() < 0:
        raise ValueError("The prior variance of the slopes must be positive.")
    return mean._replace(
        slopes=Slopes(centre.copy(), start.copy(), basis.copy(), variance, unseen.copy())
    )


def _decode_calibration(fitted: dict[str, Any]) -> Calibration:
    ceiling = math.inf if fitted["ceiling"] is None else checks.real(fitted["ceiling"], "ceiling")
    return Calibration(ceiling, checks.real(fitted["tilt"], "tilt"))


def _decode_nodes(arrays: dict[str, Floats], summary: Summary, settings: Settings) -> Nodes | None:
    if summary.areas is None or not settings.refined:
        return None
    nodes = Nodes(*(arrays[f"nodes.{name}"].copy() for name in Nodes._fields))
    n, dim = (
        len(summary.areas._area_set.labels),
        summary.locations.shape[1] + (not settings.metric.is_flat),
    )
    k = nodes.weights.shape[-1] if nodes.weights.ndim else 0
    usable = [part.shape for part in nodes] == [(n, dim), (n, k, dim), (n, k)] and 2 <= k <= 96
    if not (
        usable
        and all(np.isfinite(x).all() for x in nodes)
        and np.allclose(nodes.weights.sum(axis=1), 1)
    ):
        raise ValueError("The nodes do not fit the areas.")
    return nodes


def _decode_tangent(arrays: dict[str, Floats], like: Tangent | None) -> Tangent | None:
    if like is None:
        return None
    tangent = Tangent(*(arrays[f"tangent.{name}"].copy() for name in Tangent._fields))
    if not all(
        np.array_equal(np.isfinite(a), np.isfinite(b)) for a, b in zip(tangent, like, strict=True)
    ):
        raise ValueError("The tangent does not fit the areas.")
    return tangent


def _decode_values(fitted: dict[str, Any], settings: Settings, dim: int) -> Values:
    def number(value: object, zero_allowed: bool = False) -> float:
        if (checked := checks.real(value, "A hyperparameter")) < 0 or not (checked or zero_allowed):
            raise ValueError("The hyperparameters must be positive.")
        return checked

    lengths = np.array([number(length) for length in fitted["length_scale"]])
    if len(lengths) != (dim if settings.anisotropic or settings.is_rotated else 1):
        raise ValueError("The number of length scales does not fit the arguments.")
    return {
        "amplitude": number(fitted["amplitude"]),
        "length_scale": lengths,
        "nugget": number(fitted["nugget"], zero_allowed=True),
        "dispersion": number(fitted["dispersion"]),
    } | ({"angle": number(fitted["angle"], zero_allowed=True)} if settings.is_rotated else {})


def _by_row(groups: Groups, sites: Sites) -> Floats:
    """s, v and the outlying variance of each row's group, as rows; NaN where it has no data."""
    outlying = 0 * sites.v if sites.outlying is None else groups.by_place.spread(sites.outlying)
    unfitted = np.full((3, len(groups.place_of) - len(sites.s)), np.nan)
    return np.hstack([[sites.s, sites.v, outlying], unfitted])[:, groups.of_row]


def _by_group(groups: Groups, by_row: Floats) -> Sites:
    of_row, n = groups.of_row, len(groups.data.values)
    fitted = of_row < n
    sites = np.empty((3, n))
    sites[:, of_row[fitted]] = by_row[:, fitted]
    if not (np.isfinite(sites).all() and (sites[1:] >= 0).all()):
        raise ValueError("A site is not finite, or has a negative variance.")
    if not np.array_equal(sites[:, of_row[fitted]], by_row[:, fitted]):
        raise ValueError("Rows of one group have different sites.")
    outlying = sites[2, groups.by_place.starts]
    return Sites(sites[0], sites[1], outlying if outlying.any() else None)


def _require_same_sites(given: Floats, saved: Floats) -> None:
    """The tolerance allows for another machine's maths library, and no more."""
    slack = 1e-12 * np.abs(np.nan_to_num(given[0])).max(), 0
    for name, ours, theirs, atol in zip(("link", "variance"), given, saved, slack, strict=True):
        same = np.isclose(ours, theirs, rtol=1e-9, atol=atol, equal_nan=True)
        if not same.all():
            raise ValueError(f"Its {name} gives another result in row {np.argmin(same)}.")
