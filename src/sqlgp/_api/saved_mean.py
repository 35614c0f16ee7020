"""The mean in a model file, and the nodes of any areas."""

from typing import Any

import numpy as np

from sqlgp._data import checks
from sqlgp._data.classes import NO_CLASS
from sqlgp._data.summary import Summary
from sqlgp._mean import Classes, Level, Mean, Slopes, Tangent, Term
from sqlgp._runtime.saved import Arrays, Saved, under
from sqlgp._settings import Form
from sqlgp._support import Nodes

_SLOPES = "centre", "start", "basis", "unseen"
_MOST_NODES = 96


def encode_mean(mean: Mean) -> tuple[dict[str, Any], Arrays]:
    entries, arrays = {"level": mean.level.mean, "level_variance": mean.level.variance}, {}
    if (slopes := mean.slopes) is not None:
        entries["slope_variance"] = slopes.variance
        arrays = {name: getattr(slopes, name) for name in _SLOPES}
    if mean.classes:
        arrays["class_scales"] = np.array([term.variance for term in mean.classes])
    return entries, arrays | under("tangent", mean.tangent._asdict() if mean.tangent else {})


def decode_mean(entries: dict[str, Any], saved: Saved, summary: Summary, form: Form) -> Mean:
    level = Level(*(checks.real(entries[name], name) for name in ("level", "level_variance")))
    if level.variance < 0:
        raise ValueError("level_variance cannot be negative.")
    if summary._covariates is None:
        return Mean((level,))
    variance, p = (
        checks.real(entries["slope_variance"], "slope_variance"),
        summary._covariates.shape[1],
    )
    centre, start, basis = (
        saved.floats("centre", p),
        saved.floats("start", p),
        saved.floats("basis", p, None),
    )
    saved.require(basis.shape[1] <= p, "basis", "has more directions than covariates")
    if variance <= 0:
        raise ValueError("The prior variance of the slopes must be positive.")
    if start.any() and form.family.natural_variance(0.0):
        raise ValueError("In this family, the prior mean of every slope is 0.")
    slopes = Slopes(centre, start, basis, variance, saved.floats("unseen", p, least=0))
    legend, terms = summary._provenance.legend, list[Term]((level, slopes))
    if legend.classes:
        scales = saved.floats("class_scales", len(legend.factors), least=1e-300)
        terms += map(Classes, legend.factors, scales.tolist())
        own = centre[~legend.are_numbers(p)] == (0 if legend.is_spread else NO_CLASS)
        saved.require(own.all(), "centre", "is that of a class")
    area_set = None if summary.areas is None else summary.areas._area_set
    if area_set is None or area_set.covariates is None or not form.averages:
        return Mean(tuple(terms))
    own = saved.unchecked("tangent.covariates", len(area_set.labels), p)
    fits = (np.isfinite(own) != area_set.is_uniform[:, None]).all() and not np.isinf(own).any()
    saved.require(fits, "tangent.covariates", "does not fit the areas")
    return Mean(tuple(terms), Tangent(own, saved.floats("tangent.offsets", len(own))))


def decode_nodes(saved: Saved, summary: Summary, form: Form) -> Nodes | None:
    if summary.areas is None or not form.averages:
        return None
    n, dim = (
        len(summary.areas._area_set.labels),
        summary.locations.shape[1] + (not form.metric.is_flat),
    )
    weights = saved.floats("nodes.weights", n, None, least=0)
    fits = 2 <= (k := weights.shape[1]) <= _MOST_NODES and np.allclose(weights.sum(axis=1), 1)
    saved.require(fits, "nodes.weights", "does not fit the areas")
    return Nodes(
        saved.floats("nodes.centres", n, dim), saved.floats("nodes.offsets", n, k, dim), weights
    )
