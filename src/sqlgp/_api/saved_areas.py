"""The areas in a model file. Each array's name starts with a prefix."""

import dataclasses
from typing import Any

import numpy as np

from sqlgp._api.saved_labels import (
    decode_labels,
    decode_legend,
    decode_names,
    encode_labels,
    encode_legend,
)
from sqlgp._data import checks
from sqlgp._data.area_set import AreaSet
from sqlgp._data.geometry import Crs
from sqlgp._data.outlines import Outlines
from sqlgp._data.pooling import Runs
from sqlgp._runtime.types import Floats, Integers


def encode_area_set(
    area_set: AreaSet, prefix: str = "areas."
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its entries in the header, and its arrays."""
    try:
        labels = encode_labels(area_set.labels)
    except TypeError as error:
        raise ValueError(f"{error} Give the areas other labels to save the model.") from error
    entries = {
        "labels": labels,
        "names": area_set.names,
        **encode_legend(area_set.legend),
    }
    arrays = {
        name: getattr(area_set, name) for name in ("sizes", "members", "weights", "is_uniform")
    }
    if area_set.covariates is not None:
        arrays["covariates"] = area_set.covariates
    if area_set.outlines is not None:
        arrays |= area_set.outlines._asdict()
    arrays = {prefix + name: array for name, array in arrays.items()}
    if area_set.on_sphere is not None:
        arrays |= encode_area_set(area_set.on_sphere, f"{prefix}sphere.")[1]
    return entries, arrays


def whole_numbers(array: Floats, end: int, name: str) -> Integers:
    if array.ndim != 1 or not ((array >= 0) & (array < end) & (array == np.floor(array))).all():
        raise ValueError(f"{name} must be whole numbers under {end:,}.")
    return array.astype(np.int64)


def _numbering(array: Floats, n: int) -> Integers:
    number = whole_numbers(array, n, "The outlines' numbers")
    if len(number) != n or number[0] or not np.isin(np.diff(number), (0, 1)).all():
        raise ValueError("The outlines are not numbered in order.")
    return number


def _decode_outlines(arrays: dict[str, Floats], n_areas: int) -> Outlines:
    vertices = checks.matrix(arrays["vertices"], "vertices", vector_is_column=False).copy()
    checks.require_finite(vertices, "vertices")
    ring = _numbering(arrays["ring"], len(vertices))
    part = _numbering(arrays["part"], ring[-1] + 1)
    outlines = Outlines(vertices, ring, part, _numbering(arrays["area"], part[-1] + 1))
    usable = (
        vertices.shape[1] == 2 and outlines.area[-1] + 1 == n_areas and Runs(ring).sizes.min() > 3
    )
    if not (usable and (np.diff(outlines.boxes().reshape(-1, 2, 2), axis=1) > 0).all()):
        raise ValueError("The outlines are not polygons of these areas.")
    return outlines


def decode_area_set(
    entries: dict[str, Any], arrays: dict[str, Floats], crs: Crs | None, prefix: str = "areas."
) -> AreaSet:
    own = {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    members = checks.matrix(own["members"], "members", vector_is_column=False).copy()
    checks.require_finite(members, "members")
    n, dim = members.shape
    sizes = whole_numbers(own["sizes"], n + 1, "The areas' sizes")
    is_uniform = whole_numbers(own["is_uniform"], 2, "is_uniform") > 0
    if sizes.sum() != n or not sizes.all() or len(is_uniform) != len(sizes) or not n:
        raise ValueError("The areas' sizes do not fit their members.")
    weights, runs = checks.vector(own["weights"], "weights", n).copy(), Runs.of_sizes(sizes)
    if not ((weights >= 0).all() and np.allclose(runs.sums(weights), 1)):
        raise ValueError("The weights of an area do not add up to 1.")
    labels, names = (
        decode_labels(entries["labels"], len(sizes)),
        decode_names(entries["names"], dim, "axis"),
    )
    area_set = AreaSet(labels, sizes, members, weights, is_uniform, names=names, crs=crs)
    changes: dict[str, Any] = {}
    if "covariates" in own:
        covariates = checks.matrix(own["covariates"], "covariates", vector_is_column=False).copy()
        if len(covariates) != n:
            raise ValueError("The covariates do not fit the members.")
        checks.require_finite(covariates[~is_uniform[runs.number]], "covariates")
        changes |= {"covariates": covariates, "legend": decode_legend(entries, covariates, True)}
    if "vertices" in own:
        changes["outlines"] = _decode_outlines(own, len(sizes))
    if "sphere.members" in own:
        changes["on_sphere"] = decode_area_set(entries, own, crs, "sphere.")
    return dataclasses.replace(area_set, **changes)
