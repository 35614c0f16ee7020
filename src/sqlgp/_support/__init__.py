"""The support part: over what is a value an average, and which place holds a point?

The same objects serve as the places of a fit and as the targets of a prediction.
"""

import numpy as np

from sqlgp._core import kernels
from sqlgp._data.grid import Grid
from sqlgp._data.summary import Summary, cell_sizes, varying_times
from sqlgp._runtime.types import Floats
from sqlgp._support.area_geometry import AreaGeometry
from sqlgp._support.area_places import AreaPlaces, Reduction
from sqlgp._support.axes import Axes, Scaling
from sqlgp._support.boxes import Boxes
from sqlgp._support.cells import Cells
from sqlgp._support.chart import Chart, chart_of, chart_under
from sqlgp._support.metrics import METRICS, Metric
from sqlgp._support.neighbors import (
    Nearest,
    Neighbors,
    central_members,
    median_spacing,
    spatial_order,
)
from sqlgp._support.nodes import MOST_NODES, Nodes, node_count, reduce
from sqlgp._support.overlaps import overlapping
from sqlgp._support.patches import Patches
from sqlgp._support.points import Interior, Points, Support, by_feature, padded
from sqlgp._support.stations import Stations

__all__ = [
    "METRICS",
    "MOST_NODES",
    "AreaGeometry",
    "AreaPlaces",
    "Axes",
    "Cells",
    "Chart",
    "Interior",
    "Metric",
    "Nearest",
    "Neighbors",
    "Nodes",
    "Points",
    "Reduction",
    "Scaling",
    "Support",
    "by_feature",
    "central_members",
    "chart_of",
    "chart_under",
    "median_spacing",
    "overlapping",
    "padded",
    "reduce",
    "spatial_order",
    "support_of",
]


def support_of(
    summary: Summary,
    metric: Metric,
    per_axis: bool = False,
    nodes: Nodes | None = None,
    centroids: Floats | None = None,
) -> Support:
    """The place of each row of a summary. The rest is as in `AreaGeometry` and `Reduction`."""
    if summary.areas is not None:
        area_set, index = summary.areas._area_set, summary.areas._index
        is_fitted = np.bincount(index, summary.count, len(area_set.labels)) > 0
        k = node_count(max(int(is_fitted.sum()), 1)) if nodes is None else nodes.weights.shape[1]
        return AreaPlaces(
            Reduction(AreaGeometry(area_set, metric, per_axis, is_fitted, centroids), k, nodes),
            index,
        )
    size = cell_sizes(summary)
    if size is None:
        return (Points if varying_times(summary) is None else Stations)(metric, summary.locations)
    grid = Grid.through(summary.locations, size)
    locations = metric.onto_grid(summary.locations, grid)
    if locations is not summary.locations:
        grid = Grid.through(locations, size)
    if not metric.is_flat:
        return Patches(metric, locations, grid)
    return (Boxes if len(size) <= kernels.BOX_DIM else Cells)(metric, locations, grid)
