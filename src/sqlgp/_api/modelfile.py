"""The model file; docs/format.md gives its layout.

It holds a fit and, unless it is compact, the arrays of the predictor that follows from that.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sqlgp._api import config
from sqlgp._api.arguments import check_arguments, checked_threads
from sqlgp._api.container import FORMAT, Parts, blaming, flag, invalid, read_parts, write_parts
from sqlgp._api.saved_fit import decode_fit, encode_fit
from sqlgp._api.saved_summary import decode_summary, encode_summary
from sqlgp._data.summary import Summary
from sqlgp._likelihoods import Family
from sqlgp._model import Fit, Model
from sqlgp._runtime.files import FilePath
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.saved import Saved, under
from sqlgp._runtime.threads import limit_threads
from sqlgp._settings import Settings, check_table
from sqlgp._solvers import SOLVERS

_ARGUMENTS = (
    *("kernel", "family", "method", "amplitude", "length_scale", "nugget", "dispersion"),
    *("prior_mean", "anisotropic", "metric", "solver", "n_neighbors", "n_threads", "verbose"),
)


def write_model(path: FilePath, model: Model, given: Mapping[str, Any], compact: bool) -> None:
    """`given` are the estimator's arguments."""
    arguments = {name: given[name] for name in _ARGUMENTS}
    if isinstance(arguments["family"], Family):
        arguments["family"] = None
    (entries, columns, arrays), (fitted, of_fit) = (
        encode_summary(model.fit.summary),
        encode_fit(model.fit),
    )
    header = {
        "written_by": f"sqlgp {config.version()}",
        "arguments": arguments,
        "summary": entries,
        "fitted": fitted,
    }
    write_parts(
        path,
        header,
        columns,
        arrays | of_fit | under("predictor", {} if compact else model.arrays()),
    )


def read_model(
    path: FilePath, family: Family | None, allow_large: bool
) -> tuple[Model, dict[str, Any]]:
    """With the estimator's arguments."""
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"family must be a sqlgp.Family or None, not {family!r}.")
    parts = read_parts(path)
    with blaming(invalid(path)):
        arguments = {name: parts.header["arguments"][name] for name in _ARGUMENTS}
        summary, make_fit = _split(parts)
    arguments["family"] = _family(path, arguments["family"], family)
    with blaming(invalid(path)):
        settings, n_threads = (
            check_arguments(arguments, summary.locations.shape[1]),
            arguments["n_threads"],
        )
        flag(arguments, "verbose")
    other_family = f"Cannot load {path}: family is not the one that the model was fitted with"
    if family is not None and not (unused := (summary.count == 0) | np.isnan(summary.values)).all():
        with blaming(other_family):
            settings.form.family.check(summary.values, unused, "values")
    with blaming(invalid(path)), limit_threads(checked_threads(n_threads)):
        fit = make_fit(settings)
    if family is not None:
        with blaming(other_family):
            _require_same_sites(fit)
    saved = Saved(parts.arrays)
    if not allow_large:
        _refuse_heavy_work(path, fit, "predictor" in saved)
    with blaming(invalid(path)), limit_threads(checked_threads(n_threads)):
        if np.abs(np.log10(fit.values.length_scale / fit.covariance.extent)).max() > 100:
            raise ValueError("A length scale is out of all proportion to the locations.")
        model = Model(fit, saved=saved.part("predictor") if "predictor" in saved else None)
        if not model.predictor.is_finite():
            raise ValueError("Its predictions are not finite.")
    return model, arguments


def _split(parts: Parts) -> tuple[Summary, Callable[[Settings], Fit]]:
    """The summary, and what makes the fit given the settings."""
    if parts.version < FORMAT:
        return imported("sqlgp._api.migration").split(parts)
    summary = decode_summary(parts.header["summary"], parts.entries, parts.arrays)
    return summary, partial(_fit, parts, summary)


def _fit(parts: Parts, summary: Summary, settings: Settings) -> Fit:
    check_table(summary, settings.form, "values")
    return decode_fit(parts.header["fitted"], Saved(parts.arrays), summary, settings.form)


def _family(path: FilePath, named: Any, given: Family | None) -> Any:
    if named is None and given is None:
        raise ValueError(
            f"Cannot load {path}: it was fitted with a custom Family, and a model file holds no "
            "code. Pass the same one again: load(path, family=...)."
        )
    if named is not None and given is not None:
        raise ValueError(
            f"Cannot load {path}: it was fitted with family={named!r}, so load takes no family."
        )
    return named if given is None else given


def _refuse_heavy_work(path: FilePath, fit: Fit, is_whole: bool) -> None:
    """A whole file's size shows the exact solver's work, but not what neighbours cost a call."""
    for each in filter(None, (fit, fit.noise)):
        m, solver = each.grouping.m, SOLVERS[each.form.solver]
        work = solver.heavy_work(m, min(each.form.n_neighbors, m))
        if work and not (is_whole and solver.is_exact):
            raise ValueError(
                f"Loading {path} {work}, which can take gigabytes and minutes. If you expect "
                "that, pass allow_large=True."
            )


def _require_same_sites(fit: Fit) -> None:
    """The tolerance allows for another machine's maths library, and no more."""
    given, seen = fit.evidence.likelihood.plug_in, fit.evidence.groups.seen
    slack = 1e-12 * np.abs(given.s[seen]).max(initial=0), 0
    for name, ours, theirs, atol in zip(
        ("link", "variance"), given[:2], fit.sites[:2], slack, strict=True
    ):
        same = np.isclose(ours, theirs, rtol=1e-9, atol=atol) | ~seen
        if not same.all():
            row = np.argmax(np.isin(fit.grouping.of_row, np.flatnonzero(~same)))
            raise ValueError(f"Its {name} gives another result in row {row}.")
