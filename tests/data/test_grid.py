from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import SummaryGP, summarize
from sqlgp._data.grid import CellIndex, Grid

GRIDS = [("32.54", "0.4"), ("-124.35", "0.05"), ("0", "0.1"), ("4500000.3", "0.1"), ("1e13", "100")]


def edges(origin, size, steps):
    """The edges as they would be written in a file, each rounded on its own."""
    return np.array([[float(Decimal(origin) + int(i) * Decimal(size))] for i in steps])


@pytest.mark.parametrize(("origin", "size"), GRIDS)
def test_edges_go_up_both_on_a_given_grid_and_on_one_found_from_its_centres(origin, size):
    steps = np.arange(-500, 500)
    X, given = edges(origin, size, steps), Grid(np.array([float(origin)]), np.array([float(size)]))
    found = Grid.through(given.centres(steps[:, None]), given.size)
    for grid, expected in ((given, steps), (found, steps + 500)):
        assert_array_equal(grid.cells(X).ravel(), expected)
        assert_array_equal(grid.cells(X - 1e-3 * given.size).ravel(), expected - 1)


@pytest.mark.parametrize(("origin", "size"), GRIDS)
def test_prediction_puts_an_edge_in_the_cell_that_summarize_did(origin, size):
    X, y = edges(origin, size, range(40)), np.arange(40.0)
    summary = summarize(X, y, cell_size=float(size), origin=float(origin))
    # All the signal is in the effect of the cell, so a prediction tells which cell it was.
    gp = SummaryGP(amplitude=1e-6, length_scale=float(size), nugget=1, dispersion=1e-6)
    assert_allclose(gp.fit(summary).predict(X), y, atol=0.01)


def test_a_grid_is_found_from_sparse_rounded_centres(rng):
    cells, size = rng.integers(-2000, 2000, (50, 2)), np.array([1 / 120, 1 / 60])
    centres = (cells + 0.5) * size + (10, -70)
    grid = Grid.through(centres.round(4), size)
    assert_array_equal(grid.cells(centres), cells - cells.min(axis=0))
    assert np.abs((grid.centres(grid.cells(centres)) - centres) / size).max() < 0.01


@pytest.mark.parametrize("row", [0, 3, 9])
def test_the_one_centre_that_is_off_the_grid_is_named(row):
    centres = np.column_stack([np.zeros(10), np.arange(10.0)])
    centres[row, 1] -= 0.2
    with pytest.raises(ValueError, match=rf"row {row} is 20\.0% of a cell off the grid on axis 1"):
        Grid.through(centres, np.ones(2))


def test_a_cell_size_in_the_wrong_units_does_not_pool_the_whole_table():
    with pytest.raises(ValueError, match=r"span only 9\. Give it in the units of the locations"):
        Grid.through(np.arange(10.0)[:, None], np.array([1000.0]))


def test_cells_finer_than_float64_can_resolve_are_refused():
    with pytest.raises(ValueError, match=r"too small for float64.*near 1e\+15.*Subtract an offset"):
        Grid.through(np.array([[-1e15], [0]]), np.ones(1))


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_index_finds_the_cell_of_each_point_or_none(rng, dim):
    cells = rng.permutation(np.unique(rng.integers(-2, 3, (3**dim, dim)), axis=0))
    X = np.vstack([rng.uniform(-3, 4, (2000, dim)), np.full((2, dim), [[1e100], [-1e100]])])
    place = {tuple(cell): i for i, cell in enumerate(cells)}
    expected = [place.get(tuple(cell), -1) for cell in np.floor(X)]
    assert max(expected) >= 0
    assert_array_equal(CellIndex(Grid(np.zeros(dim), np.ones(dim)), cells).find(X), expected)
