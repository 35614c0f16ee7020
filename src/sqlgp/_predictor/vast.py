"""The covariance of targets that span thousands of places, in a time that is linear in those.

A part of a place counts as the whole place, plus a departure of its own. Among points, the members
nearest to each place, and about as far from it, count as one at their centroid.
"""

import numpy as np

from sqlgp._data.pooling import Runs, number_rows
from sqlgp._predictor.latent import Field
from sqlgp._predictor.pieces import Cutter, Members
from sqlgp._predictor.predictor import Predictor
from sqlgp._runtime.types import Floats
from sqlgp._support import Points


def vast_covariance(
    predictor: Predictor, cutter: Cutter, members: Members, tilt: Floats, covariates: Floats | None
) -> Floats:
    """`tilt` is as in `Cutter.cut`."""
    latent, places, runs, m = (
        predictor.gaussian,
        predictor.places,
        members.runs,
        len(predictor.places),
    )
    nugget, n = latent.posterior.covariance.nugget, len(runs.starts)
    weights, label = runs.shares(members.weights * tilt + 1e-300), cutter.labels(members.points)
    matrix, kriged = np.zeros((n, n)), np.zeros((latent.n_directions, n))
    is_loose = (label < 0) & places.is_extended
    if is_loose.any():  # what lies in no area is taken as independent of the rest, given the trend
        rows = np.flatnonzero(is_loose)
        at, number = np.unique(runs.number[rows], return_inverse=True)
        own = members.area[at], members.is_uniform[at], members.whole[rows]
        loose = Members(members.points.pick(rows), weights[rows], Runs(number), *own)
        share = loose.runs.sums(loose.weights)
        variance, taken, _ = latent.field_of_sums(*cutter.cut(loose, np.ones(len(rows))))
        matrix[at, at], kriged[:, at] = share**2 * variance, share * taken
    rows = np.flatnonzero(~is_loose)
    if len(rows):
        keys = [runs.number[rows], label[rows]]
        if not places.is_extended:  # one point would not do for a long strip at the data's edge
            keys.append(cutter.rings(members.points, label))
        first, piece = number_rows(np.column_stack(keys))
        order = np.argsort(piece, kind="stable")
        rows, first, pieces = rows[order], rows[first], Runs(piece[order])
        target, share = runs.number[first], pieces.sums(weights[rows])
        positions = members.points.positions[rows]
        offsets = positions - positions[pieces.starts][pieces.number]
        centres = pieces.means(offsets.T, weights[rows]).T
        if places.is_extended:
            heads = members.points.pick(first)
            assert heads.member_of is not None
            place, is_new = heads.member_of.astype(np.int64), heads.member_of < 0
            new, number = np.unique(label[first][is_new], return_index=True, return_inverse=True)[
                1:
            ]
            others, effect = places.holding(heads.pick(np.flatnonzero(is_new)[new])), nugget
            place[is_new] = m + number
            # Points all over a polygon only sample the cells that were not fitted.
            is_part = (members.whole[first] < 0) & ~(is_new & members.is_uniform[target])
            squares = pieces.means(np.sum(offsets**2, axis=1), weights[rows])
            radius = np.sqrt(np.maximum(squares - np.sum(centres**2, axis=1), 0))
            lost = np.maximum(1 - radius / np.sqrt(np.sum(places.reach**2) / 12), 0) * is_part
            apart = share**2 * lost * latent.inner.mean() / predictor.values.amplitude
        else:
            where = places.metric.location_of(positions[pieces.starts] + centres)
            new, number = number_rows(where)
            others, place, effect = Points(places.metric, where[new]), m + number, 0.0
            apart = nugget * pieces.sums(weights[rows] ** 2) * ~members.is_uniform[target]
        W = np.zeros((m + len(others), n))
        np.add.at(W, (place, target), share)
        matrix += latent.posterior.joint(others, effect).covariance(W)
        matrix += np.diag(np.bincount(target, apart, n))
        parts = [latent.fields(others)] if len(others) else []
        kriged += Field.joined([predictor.table.fitted, *parts]).kriged @ W
    loadings = latent.loadings(kriged, covariates)
    return predictor.values.amplitude * (matrix + loadings.T @ loadings)
