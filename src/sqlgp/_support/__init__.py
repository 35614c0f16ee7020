"""The support part: over what is a value an average, and which group holds a point?

The same objects serve as the groups of a fit and as the targets of a prediction.
"""

from sqlgp._core import kernels
from sqlgp._data.grid import Grid
from sqlgp._data.summary import Summary, cell_sizes
from sqlgp._support.axes import Axes, Scaling
from sqlgp._support.boxes import Boxes
from sqlgp._support.cells import Cells
from sqlgp._support.chart import chart_of
from sqlgp._support.metrics import METRICS, Metric
from sqlgp._support.neighbors import Neighbors, central_members, median_spacing, spatial_order
from sqlgp._support.patches import Patches
from sqlgp._support.points import Interior, Points, Support, by_feature, padded

__all__ = [
    "METRICS",
    "Axes",
    "Cells",
    "Interior",
    "Metric",
    "Neighbors",
    "Points",
    "Scaling",
    "Support",
    "by_feature",
    "central_members",
    "chart_of",
    "median_spacing",
    "padded",
    "spatial_order",
    "support_of",
]


def support_of(summary: Summary, metric: Metric) -> Support:
    """The place of each row of a summary."""
    size = cell_sizes(summary)
    if size is None:
        return Points(metric, summary.locations)
    grid = Grid.through(summary.locations, size)
    locations = metric.onto_grid(summary.locations, grid)
    if locations is not summary.locations:
        grid = Grid.through(locations, size)
    if not metric.is_flat:
        return Patches(metric, locations, grid)
    return (Boxes if len(size) <= kernels.BOX_DIM else Cells)(metric, locations, grid)
