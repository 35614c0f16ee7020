from collections.abc import Sequence
from typing import TypeAlias

from sqlgp._runtime.types import Floats, Indices, Integers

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
def add_trend(
    covariates: Floats,
    centre: Floats,
    slopes: Floats,
    limit: float,
    mean: Floats,
    variance: Floats | None = ...,
    kriged: Floats | None = ...,
    index: Integers | None = ...,
    at_centre: Floats | None = ...,
    gains: Floats | None = ...,
    unit: float = ...,
) -> bool: ...
def over_lattice(cells: Integers, places: Integers, alpha: Floats, table: Floats) -> Floats: ...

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
        turn: tuple[float, float] | None = ...,
    ) -> None: ...
    def fill(self, A: Floats, begin: int, end: int) -> None: ...
    def fill_slopes(self, A: Floats, begin: int, end: int) -> None: ...
    def contract(
        self, inverse: Floats, alpha: Floats, begin: int, end: int, sums: Floats, products: Floats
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
        sums: Floats | None = ...,
        directions: Floats | None = ...,
        information: Floats | None = ...,
        own_column: Floats | None = ...,
        occasions: tuple[Indices, Floats, float, float, float, float, float, bool] | None = ...,
    ) -> bool: ...
    def regress_runs(
        self,
        neighbors: Indices,
        starts: Indices,
        targets: Targets,
        diagonal: Floats,
        columns: Floats,
        min_pivot: float,
        means: Floats,
        explained: Floats | None = ...,
    ) -> None: ...

class Tiling:
    nbytes: int
    def __init__(
        self,
        correlations: Correlations,
        origin: Floats,
        low: Floats,
        high: Floats,
        cell: Floats,
        radius: float,
        shared_by: int = ...,
        saved: tuple[Floats, Floats] | None = ...,
    ) -> None: ...
    def arrays(self) -> tuple[Floats, Floats]: ...
    def evaluate(
        self, locations: Floats, orders: Indices, coefficients: Floats
    ) -> tuple[Indices, Floats]: ...
    def find(self, locations: Floats, out: Indices) -> None: ...
    def centres(self, tiles: Indices, out: Floats) -> None: ...
    def __len__(self) -> int: ...
    def tile(self, index: int) -> tuple[list[float], list[float], int, tuple[int, ...]]: ...

class Expansion:
    nbytes: int
    most_terms: int
    coarse_share: float
    def __init__(
        self,
        tiling: Tiling,
        order: int,
        columns: Floats,
        rounding: Sequence[float],
        most_bytes: float,
        effects: Floats | None = ...,
        nugget: float = ...,
    ) -> None: ...
    def arrays(self) -> tuple[int, Floats, Floats]: ...
    def restore(self, terms: Floats, blocks: Floats) -> None: ...
    def expand(
        self, index: int, to_leaves: bool, inverse: Floats | None = ...
    ) -> tuple[int, ...]: ...
    def score(
        self,
        locations: Floats,
        targets: Targets,
        means: Floats,
        rest: Expansion | None = ...,
        explained: Floats | None = ...,
    ) -> int: ...

def invert(m: int, packed: Floats, block: int, inverse: Floats) -> None: ...
