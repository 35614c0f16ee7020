"""A set of labelled areas, each some weighted points."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.classes import Legend
from sqlgp._data.geometry import Crs
from sqlgp._data.labels import read_labels
from sqlgp._data.outlines import Outlines
from sqlgp._data.pooling import Runs
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Flags, Floats, Integers


class UnknownLabelError(KeyError, ValueError):
    """No area has this label."""

    def __str__(self) -> str:
        return str(self.args[0])


def plain(labels: NDArray[Any]) -> list[Any]:
    """Labels as Python's own objects, but dates as they are, since those would lose their unit."""
    return list(labels) if labels.dtype.kind in "Mm" else labels.tolist()


@dataclass(frozen=True, eq=False)
class AreaSet:
    """Immutable apart from caches. Members are sorted by area, and each area has some."""

    labels: NDArray[Any]
    sizes: Integers  # how many members each area has
    members: Floats
    weights: Floats  # which add up to 1 in each area
    is_uniform: Flags  # whether an area's members only stand for its polygon, on a plane
    covariates: Floats | None = None  # NaN in a uniform area
    legend: Legend = Legend()  # noqa: RUF009  # it is immutable
    names: tuple[str, ...] | None = None  # of the axes
    outlines: Outlines | None = None
    crs: Crs | None = None
    on_sphere: "AreaSet | None" = None  # what they mean as degrees, if that differs and is open

    def __post_init__(self) -> None:
        """A member without weight takes the covariates of its area's first member with any."""
        if self.covariates is not None and (idle := self.weights == 0).any():
            weighty = np.flatnonzero(~idle)
            first = weighty[np.searchsorted(weighty, self.runs.starts)]
            source = np.where(idle, self.runs.spread(first), np.arange(len(idle)))
            object.__setattr__(self, "covariates", self.covariates[source])

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def runs(self) -> Runs:
        return Runs.of_sizes(self.sizes)

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(self.sizes.tobytes())
        for array in self.members, self.weights:
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def has_the_areas_of(self, other: "AreaSet") -> bool:
        """Whether they have the same members, in the same order."""
        same_size = self.members.shape == other.members.shape
        return self is other or (same_size and self._digest == other._digest)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {label: at for at, label in enumerate(plain(self.labels))}

    def find(self, labels: Any, name: str, n: int | None = None) -> Integers:
        """The number of the area of each label."""
        distinct, number = read_labels(labels, name, n)
        if any(isinstance(x, bool | np.bool_) for x in distinct[:2]) and len(self.labels) > 2:
            raise ValueError(f"{name} cannot be True and False. For a mask, pass labels[mask].")
        found = np.array([self._numbers.get(x, -1) for x in plain(distinct)], dtype=np.int64)
        if (found < 0).any():
            row, unknown = int(np.argmax(found[number] < 0)), plain(distinct[found < 0])
            label = plain(distinct)[number[row]]
            listed = ", ".join(map(repr, unknown[:5])) + ", ..." * (len(unknown) > 5)
            raise UnknownLabelError(
                f"No area has the label {label!r}, in row {row} of {name}. "
                + f"{len(unknown):,} are unknown: {listed}. " * (len(unknown) > 1)
                + f"The areas have labels such as {plain(self.labels[:1])[0]!r}. "
                + self._remedy(label)
                + " Or score them without area=, so that their locations decide." * (name == "area")
            )
        return found[number]

    def _remedy(self, unknown: Any) -> str:
        labels, code = plain(self.labels), str(unknown).lstrip("0")
        if self.outlines is not None and labels == list(range(len(labels))):
            return "Those are row numbers; to label polygons by a column, use set_index first."
        for label in (label for label in labels if str(label).lstrip("0") == code):
            made = (
                f".astype(str).str.zfill({len(label)})"
                if isinstance(label, str)
                else ".astype(int)"
            )
            return f"One is {label!r}, so convert the codes, as with {made}."
        return "See whether the codes have changed; if not, drop the rows that have no area."

    def means(self, columns: Floats, weights: Floats | None = None) -> Floats:
        """(areas, k) of (members, k). An offset costs no digits."""
        runs, weights = self.runs, self.weights if weights is None else weights
        firsts = columns[runs.starts]
        return firsts + np.column_stack(
            [
                runs.sums(weights * (x - runs.spread(first)))
                for x, first in zip(columns.T, firsts.T, strict=True)
            ]
        )

    @cached_property
    def centroids(self) -> Floats:
        """In the plane, except that a geographic system's longitudes have no seam."""
        if not (self.crs and self.crs.is_geographic):
            return self.means(self.members)
        east = self.members[:, :1] - self.members[self.runs.starts, :1][self.runs.number]
        turns = np.round(east / 360)
        given, joined = (
            np.maximum.reduceat(x, self.runs.starts) - np.minimum.reduceat(x, self.runs.starts)
            for x in (east, east - 360 * turns)
        )
        # An area that joining leaves about as wide goes round the globe, and has no side to join.
        return self.means(
            self.members - turns * (joined < 0.9 * given)[self.runs.number] * [360, 0]
        )

    @cached_property
    def mean_covariates(self) -> Floats | None:
        return None if self.covariates is None else self.means(self.covariates)
