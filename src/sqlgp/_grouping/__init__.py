"""From the rows of a summary to its groups, and to the places where those lie."""

from sqlgp._grouping.groups import Grouping, Groups, informative_counts, pool_groups
from sqlgp._grouping.sorting import Numbering, count_places, make_groups, number_places

__all__ = [
    "Grouping",
    "Groups",
    "Numbering",
    "count_places",
    "informative_counts",
    "make_groups",
    "number_places",
    "pool_groups",
]
