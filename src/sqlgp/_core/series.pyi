from sqlgp._runtime.types import Floats, Indices

def neighbors(
    starts: Indices,
    time: Floats,
    around: Indices,
    template: Indices,
    place: Indices,
    when: Floats,
    out: Indices,
) -> None: ...
def times_memory(X: Floats, steps: Floats, smooth: float, is_root: bool) -> Floats: ...
def add_gram(bins: Indices, weights: Floats, gram: Floats) -> None: ...
def times_matrix(bins: Indices, weights: Floats, matrix: Floats) -> Floats: ...
