from collections.abc import Sequence
from typing import TypeAlias

from sqlgp._runtime.types import Floats, Indices

Targets: TypeAlias = tuple[int, Floats, Indices | None, Floats | None]

PAD: int
PANEL: int
BOX_DIM: int
POINT: int
BOX: int
PATCH: int
INSTRUCTION_SETS: tuple[str, ...]

def available() -> tuple[str, ...]: ...
def selected() -> str: ...
def select(name: str) -> None: ...
def decay(x: Floats) -> None: ...

class Correlations:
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
        grid_lines: tuple[Floats, Indices, Indices] | None = ...,
    ) -> None: ...
    def fill(self, A: Floats, begin: int, end: int) -> None: ...
    def contract(
        self, inverse: Floats, alpha: Floats, begin: int, end: int, sums: Floats
    ) -> None: ...
    def gram(self, targets: Targets, out: Floats) -> None: ...
    def tabulate(self, stride: int, out: Floats) -> None: ...
    def diagonal(self, out: Floats) -> None: ...
    def predict(
        self,
        targets: Targets,
        alpha: Floats,
        means: Floats,
        packed: Floats | None = ...,
        explained: Floats | None = ...,
    ) -> None: ...
    def regress(
        self,
        neighbors: Indices,
        responses: Targets | Indices,
        diagonal: Floats,
        columns: Floats,
        min_pivot: float,
        *,
        means: Floats | None = ...,
        explained: Floats | None = ...,
        weights: Floats | None = ...,
        squares: Floats | None = ...,
        sums: Floats | None = ...,
        directions: Floats | None = ...,
    ) -> bool: ...
