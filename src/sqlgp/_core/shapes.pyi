from sqlgp._runtime.types import Floats, Integers

class PolygonIndex:
    def __init__(
        self,
        frame: Floats,
        side: int,
        cell_starts: Integers,
        listed: Integers,
        boxes: Floats,
        ranks: Integers,
        slab_gain: Floats,
        first_slab: Integers,
        slab_starts: Integers,
        edges: Floats,
    ) -> None: ...
    def find(self, X: Floats, out: Integers, after: Integers | None = ...) -> None: ...

def scatter(edges: Floats, edge_starts: Integers, point_starts: Integers, out: Floats) -> None: ...
def cluster(
    offsets: Floats, weights: Floats, starts: Integers, rounds: int, out: Floats
) -> None: ...
