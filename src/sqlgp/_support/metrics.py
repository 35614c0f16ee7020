"""Where locations stand in the Euclidean space that the kernels measure."""

import numpy as np

from sqlgp._data.grid import Grid
from sqlgp._runtime.types import Flags, Floats

EARTH_RADIUS = 6371.0088  # km, the mean radius


class Metric:
    """The plane, in any dimension: locations are their own positions."""

    is_flat = True

    def check_places(self, locations: Floats, cell_size: Floats | None, anisotropic: bool) -> None:
        """Raise unless a model can be fitted on these locations."""

    def check_names(self, names: tuple[str, ...]) -> None:
        """Raise if the names of the columns show that they are in the wrong order."""

    def check(self, X: Floats, name: str, first_row: int = 0, slack: float = 0) -> None:
        """Raise unless the rows of X are valid locations."""

    def embed(self, X: Floats) -> Floats:
        return X

    def location_of(self, positions: Floats) -> Floats:
        """The locations that are nearest to these positions."""
        return positions

    def onto_grid(self, X: Floats, grid: Grid) -> Floats:
        """The same places, in the coordinates that the grid uses for them."""
        return X

    def cell_sides(self, cell_size: Floats) -> Floats:
        """The sides of a cell, at most, in units of distance."""
        return cell_size

    def area(self, X: Floats) -> Floats:
        """The area that a unit of the coordinates covers at each row, up to one factor."""
        return np.ones(len(X))

    def on_many_cells(self, X: Floats) -> Flags | None:
        """The points, if there can be any, that no one cell can claim."""
        return None


class LonLat(Metric):
    """Longitude and latitude in degrees, as points of a sphere in three dimensions.

    The straight-line (chordal) distance keeps every kernel positive definite, which the
    great-circle distance does not. It is shorter by 0.1% at 1,000 km.
    """

    is_flat = False

    def check_places(self, locations: Floats, cell_size: Floats | None, anisotropic: bool) -> None:
        if locations.shape[1] != 2:
            raise ValueError(
                "metric='lonlat' needs two columns, longitude and latitude in degrees, but the "
                f"locations have {locations.shape[1]}."
            )
        if anisotropic:
            raise ValueError("metric='lonlat' has one length scale; set anisotropic=False.")
        # The cell that holds a point at the north pole has its centre beyond it.
        self.check(locations, "locations", slack=0 if cell_size is None else cell_size[1] / 2)

    def check_names(self, names: tuple[str, ...]) -> None:
        if [name.lower()[:3] for name in names] in (["lat", "lon"], ["lat", "lng"]):
            raise ValueError(
                f"The columns {list(names)} look swapped: metric='lonlat' takes longitude, then "
                "latitude."
            )

    def check(self, X: Floats, name: str, first_row: int = 0, slack: float = 0) -> None:
        beyond = np.abs(X) > (720, 90 + slack + 1e-9)
        if beyond.any():
            row, axis = np.argwhere(beyond)[0]
            fault = ("longitude", "Are these degrees?"), ("latitude", "Are the columns swapped?")
            raise ValueError(
                f"{name} has {fault[axis][0]} {X[row, axis]:g} in row {first_row + row}. "
                f"{fault[axis][1]} metric='lonlat' takes longitude, then latitude, in degrees."
            )

    def embed(self, X: Floats) -> Floats:
        lon, lat = np.radians(X[:, 0]), np.radians(np.clip(X[:, 1], -90, 90))
        ring = EARTH_RADIUS * np.cos(lat)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), EARTH_RADIUS * np.sin(lat)])

    def location_of(self, positions: Floats) -> Floats:
        x, y, z = positions.T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def onto_grid(self, X: Floats, grid: Grid) -> Floats:
        west, (lon, lat) = grid.origin[0], X.T
        turns = np.floor((lon - west + 1e-9 * grid.size[0]) / 360)
        cells_round = 360 / grid.size[0]
        if abs(cells_round - round(cells_round)) > 0.01:
            # The cells at the two ends overlap instead of meeting, and each keeps its own side.
            turns[(turns == 1) & (lon < west + 360 + 2 * grid.size[0])] = 0
        return np.column_stack([lon - 360 * turns, lat])

    def cell_sides(self, cell_size: Floats) -> Floats:
        return np.radians(np.minimum(cell_size, 180)) * EARTH_RADIUS

    def area(self, X: Floats) -> Floats:
        return np.maximum(np.cos(np.radians(X[:, 1])), 1e-12)

    def on_many_cells(self, X: Floats) -> Flags:
        return np.abs(X[:, 1]) >= 90


METRICS = {"euclidean": Metric(), "lonlat": LonLat()}
