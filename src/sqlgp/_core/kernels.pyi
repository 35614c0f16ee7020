from collections.abc import Sequence

from sqlgp._types import Floats, Indices

PAD: int
PANEL: int
BOX_DIM: int
SLOPES: int
POINT: int
BOX: int
PATCH: int
INSTRUCTION_SETS: tuple[str, ...]

def available() -> tuple[str, ...]: ...
def selected() -> str: ...
def select(name: str) -> None: ...
def decay(x: Floats) -> None: ...

class Field:
    def __init__(
        self,
        kernel: int,
        support: int,
        slopes: int,
        m: int,
        features: Floats,
        centre: Floats,
        scale: Floats,
        step: Sequence[float] = ...,
        table: Floats | None = ...,
        table_shape: Sequence[int] = ...,
        ticks: tuple[Floats, Indices, Indices] | None = ...,
    ) -> None: ...
    def fill(self, A: Floats, begin: int, end: int) -> None: ...
    def contract(
        self, inverse: Floats, alpha: Floats, begin: int, end: int, sums: Floats
    ) -> None: ...
    def gram(self, others: Floats, are_points: bool, out: Floats) -> None: ...
    def tabulate(self, stride: int, out: Floats) -> None: ...
    def diagonal(self, out: Floats) -> None: ...
    def predict(
        self,
        others: Floats,
        are_points: bool,
        own: Indices | None,
        nugget: float,
        alpha: Floats,
        packed: Floats | None,
        mean: Floats,
        explained: Floats | None,
    ) -> None: ...
    def regress(
        self,
        neighbors: Indices,
        nugget: float,
        noise: Floats,
        values: Floats,
        min_pivot: float,
        *,
        targets: Indices | None = ...,
        others: Floats | None = ...,
        are_points: bool = ...,
        own: Indices | None = ...,
        mean: Floats | None = ...,
        explained: Floats | None = ...,
        weights: Floats | None = ...,
        sums: Floats | None = ...,
        with_gradient: bool = ...,
    ) -> bool: ...
