"""What must not change a result: row order, units, shifts, merging and batching."""

from functools import cache, reduce

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import Summary, summarize
from tests.tables import (
    BLOCKED_CALLS,
    FAMILIES,
    HELD,
    KERNELS,
    QUERIES,
    SETUPS,
    SPACING,
    across_setups,
    make_table,
    mean_and_std,
    take,
)

quick = settings(max_examples=10, derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 2**32 - 1)
setups, families, kernels = map(st.sampled_from, (SETUPS, FAMILIES, KERNELS))
factors = st.floats(-8, 8).map(lambda power: 10**power)
# Two fits agree on their hyperparameters only as far as the optimiser's tolerance.
LEARNED = {"rtol": 1e-4, "atol": 1e-4}
EXACT = {"rtol": 1e-7, "atol": 1e-7}
# Where no two groups tie for a place among the neighbours.
OFF_LATTICE = np.add(QUERIES, (0.37, 0.11))


@quick
@given(setups, families, kernels, seeds, st.permutations(range(31)))
def test_row_order_changes_nothing(setup, family, kernel, seed, order):
    table = take(make_table(family, seed), [*range(28), 3, 3, 17])
    table["y"][28:] = table["y"][:3]
    gp, shuffled = (
        setup.fit(rows, family=family, kernel=kernel) for rows in (table, take(table, order))
    )
    assert_allclose(mean_and_std(shuffled), mean_and_std(gp), **EXACT)
    assert_allclose(shuffled.predict_groups(), gp.predict_groups()[order], **EXACT)
    assert_allclose(shuffled.leave_one_out(), np.array(gp.leave_one_out())[:, order], **EXACT)


@quick
@given(setups, families, kernels, seeds, factors, st.floats(-1e4, 1e4), st.floats(-1e4, 1e4))
def test_units_and_origin_of_the_locations_change_nothing(setup, family, kernel, seed, unit, x, y):
    table, shift = make_table(family, seed), np.array([x, y])
    gp = setup.fit(table, family=family, kernel=kernel)
    moved = {**table, "X": (table["X"] + shift) * unit}
    other = setup.fit(moved, SPACING * unit, family=family, kernel=kernel)
    X = OFF_LATTICE
    assert_allclose(mean_and_std(other, (X + shift) * unit), mean_and_std(gp, X), **LEARNED)
    assert_allclose(other.length_scale_, gp.length_scale_ * unit, rtol=1e-2)


@quick
@given(setups, kernels, seeds, factors, factors)
def test_each_axis_may_have_its_own_unit_when_anisotropic(setup, kernel, seed, first, second):
    table, units = make_table(seed=seed), np.array([first, second])
    gp = setup.fit(table, kernel=kernel, anisotropic=True)
    moved = {**table, "X": table["X"] * units}
    other = setup.fit(moved, SPACING * units, kernel=kernel, anisotropic=True)
    X = OFF_LATTICE
    assert_allclose(mean_and_std(other, X * units), mean_and_std(gp, X), **LEARNED)


@quick
@given(setups, st.sampled_from(["gaussian", "laplace"]), seeds, factors, st.floats(-1e4, 1e4))
def test_means_and_medians_follow_the_unit_and_origin_of_the_values(setup, family, seed, a, b):
    table = make_table(family, seed)
    moved = {**table, "y": (table["y"] + b) * a}
    if "variance" in table:
        moved["variance"] = table["variance"] * a**2
    gp, other = setup.fit(table, family=family), setup.fit(moved, family=family)
    assert_allclose(mean_and_std(other) / a - [[b], [0]], mean_and_std(gp), **LEARNED)
    interval = np.array(other.predict_interval(QUERIES, count=2)) / a - b
    assert_allclose(interval, gp.predict_interval(QUERIES, count=2), rtol=1e-3, atol=1e-3)


@quick
@given(setups, st.sampled_from(["poisson", "gamma"]), seeds, factors)
def test_rates_and_positive_means_follow_the_unit_of_the_values(setup, family, seed, unit):
    table = make_table(family, seed)
    moved = {**table, "y": table["y"] * unit}
    if family == "poisson":  # the same events, per 1,000 people rather than per person
        moved["count"] = table["count"] / unit
    gp, other = setup.fit(table, family=family), setup.fit(moved, family=family)
    assert_allclose(mean_and_std(other) / unit, mean_and_std(gp), **LEARNED)


@quick
@given(setups, seeds)
def test_swapping_success_and_failure_mirrors_the_proportions(setup, seed):
    table = make_table("bernoulli", seed)
    mean, std = mean_and_std(setup.fit({**table, "y": 1 - table["y"]}, family="bernoulli"))
    assert_allclose([1 - mean, std], mean_and_std(setup.fit(table, family="bernoulli")), **LEARNED)


@quick
@given(
    setups,
    seeds,
    st.sets(st.integers(1, 299), min_size=1, max_size=4),
    st.booleans(),
    st.floats(-1e6, 1e6),
)
def test_merging_parts_equals_summarizing_the_whole(setup, seed, cuts, by_label, offset):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 500, (300, 2))
    y, labels = offset + np.sin(X[:, 0] / 100) + rng.normal(0, 0.3, 300), X[:, 0] // 20

    def of(rows):
        grouping = {"groups": labels[rows]} if by_label else {"cell_size": 100, "origin": 7}
        return summarize(X[rows], y[rows], **grouping)

    whole = of(slice(None))
    merged = reduce(Summary.merge, map(of, np.split(np.arange(300), sorted(cuts))))
    assert_array_equal(merged.count, whole.count)
    for field in ("locations", "values", "variance"):
        assert_allclose(getattr(merged, field), getattr(whole, field), rtol=1e-12, atol=1e-9)
    results = [mean_and_std(setup.estimator().fit(s)) - [[offset], [0]] for s in (merged, whole)]
    assert_allclose(*results, **LEARNED)


@across_setups("family", ["gaussian", "poisson"])
def test_a_table_large_enough_for_a_pilot_search_keeps_these_invariances(setup, family, rng):
    X = (np.indices((20, 16)).reshape(2, -1).T + 0.5) * SPACING
    count = rng.integers(20, 60, len(X))
    y = rng.poisson(count * np.exp(np.sin(X[:, 0] / 300) * np.cos(X[:, 1] / 200))) / count
    gp = setup.fit({"X": X, "y": y, "count": count}, family=family)
    moved = take({"X": X * 0.3048 + 5e5, "y": y * 1e5, "count": count / 1e5}, rng.permutation(320))
    other = setup.fit(moved, SPACING * 0.3048, family=family)
    results = mean_and_std(other, OFF_LATTICE * 0.3048 + 5e5) / 1e5
    assert_allclose(results, mean_and_std(gp, OFF_LATTICE), **LEARNED)


@cache
def fitted(setup, family, kernel):
    return setup.fit(make_table(family), family=family, kernel=kernel, **HELD)


@quick
@given(setups, families, kernels, seeds, st.integers(1, 300))
def test_a_row_gets_the_same_answer_alone_as_in_a_batch(setup, family, kernel, seed, n):
    gp, rng = fitted(setup, family, kernel), np.random.default_rng(seed)
    X = rng.uniform(-200, 800, (n, 2))
    for name, call in BLOCKED_CALLS.items():
        batch = np.array(call(gp, X))
        for row in {0, n // 2, n - 1}:
            alone = call(gp, X[[row]])
            assert_allclose(alone, batch[:, [row]], rtol=1e-12, atol=1e-12, err_msg=name)
