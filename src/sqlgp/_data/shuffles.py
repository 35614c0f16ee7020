"""Whether a Dask collection gives its rows in the same order whenever it is computed.

A shuffle, which is behind most merges, sorts and set_index, leaves rows in the order in which they
arrive. An array keeps no trace of the frame that it came from, so this reads the names of tasks.
"""

import re
import sys
from typing import Any

_SHUFFLE = re.compile(
    r"(disk|task|simple|p2p)shuffle|shuffle[-_](partition|transfer|p2p)|zpartd|hash-?join"
)
# These follow the partitions, and Dask cuts Parquet files by the columns that it reads.
_BY_PARTITION = re.compile(r"\b(sample|blockwisemerge|broadcastjoin)\b")


def is_lazy(data: Any) -> bool:
    if not hasattr(type(data), "__dask_graph__") or (dask := sys.modules.get("dask")) is None:
        return False
    # Dask's own test would build the graph of a frame.
    return hasattr(type(data), "map_partitions") or bool(dask.is_dask_collection(data))


def shuffles_of(data: Any) -> frozenset[str]:
    """The names of the tasks that leave the order of the rows open."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in data.__dask_graph__()}
    found = set(filter(_SHUFFLE.search, names))
    if any("parquet" in name for name in names):
        found.update(filter(_BY_PARTITION.search, names))
    return frozenset(found)
