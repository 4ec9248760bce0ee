import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skincr._model.grid import build_grid


def grid_of(starts, horizon, time_grid="auto"):
    starts = np.asarray(starts, dtype=float)
    return build_grid(time_grid, starts, np.ones(len(starts), bool), horizon)


def test_few_distinct_times_are_the_edges_and_the_nodes():
    grid = grid_of([0, 0, 1, 3, 3], horizon=4)
    assert_array_equal(grid.edges, [0, 0, 1, 4])
    assert_array_equal(grid.nodes, [0, 1, 3])
    bins = grid.bin_of(np.array([0, 1, 3, 4, 4]), np.array([1, 1, 1, 1, 0], bool))
    assert_array_equal(bins, [0, 1, 2, 2, 3])


@pytest.mark.parametrize(("n", "n_bins"), [(2000, 32), (10_000, 40), (100_000, 72)])
def test_edges_take_equal_steps_in_the_share_treated_plus_the_share_of_time(n, n_bins):
    starts = 2 * np.linspace(0, 1, n) ** 2
    edges = grid_of(starts, horizon=2).edges
    level = (np.sqrt(edges / 2) + edges / 2) / 2
    assert_allclose(level, np.linspace(0, 1, n_bins + 1), atol=1 / n)


def test_empty_bins_join_the_next_or_at_the_end_the_one_before():
    grid = grid_of([0.5, 2.5, 2.7], horizon=5, time_grid=[0, 1, 2, 3, 4, 5])
    assert_array_equal(grid.edges, [0, 1, 5])
    assert_allclose(grid.nodes, [0.5, 2.6])


def test_the_node_of_tied_times_does_not_round_into_the_next_bin():
    times = np.arange(1, 13) / 6
    assert_array_equal(grid_of(np.repeat(times, 997), horizon=2).nodes, times)


def test_edges_a_rounding_error_below_tied_times_keep_them():
    times = np.arange(1, 11) / 10
    edges = np.append(0, np.nextafter(times, 0))
    assert_array_equal(grid_of(times, 1, edges).nodes, times)


@pytest.mark.parametrize("unit", [1 / 365.25, 7.0, 86_400.0, 1e-9])
def test_the_unit_of_time_moves_no_one_to_another_bin(unit):
    days = np.repeat(np.arange(1, 65), 2)  # levels fall exactly on the steps
    assert_array_equal(grid_of(days * unit, 64 * unit).bounds, grid_of(days, 64).bounds)


@pytest.mark.parametrize(
    "time_grid",
    ["fine", 0, 2.5, True, [0, 1], [1, 2], [0, 1.5, 1, 2], [0, np.nan, 2], [], None],
)
def test_a_bad_grid_is_an_error(time_grid):
    with pytest.raises(ValueError, match="time_grid"):
        grid_of([0.5, 1], 2, time_grid)
