from collections.abc import Iterable
from typing import TypeAlias

from sqlgp._runtime.types import Floats

_Pair: TypeAlias = tuple[Floats, Floats]

def newton_step(
    gradient: Floats, information: Floats, secants: Iterable[_Pair], low: Floats, high: Floats
) -> tuple[Floats, float]: ...
def match_sites(
    s: Floats, noise: Floats, cavity: _Pair, posterior: _Pair, matched: _Pair
) -> tuple[Floats, float, float, float, float]: ...
