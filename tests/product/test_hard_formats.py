"""The containers and dtypes that tables arrive in, and the faults of published tables."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import Summary, SummaryGP, summarize
from tests.tables import (
    CALLS,
    HELD,
    QUERIES,
    SPACING,
    across_setups,
    answers,
    every_method,
    every_setup,
    make_table,
    mean_and_std,
)

every_frame = pytest.mark.parametrize("Frame", [pd.DataFrame, pl.DataFrame], ids=["pd", "pl"])


def memory_map(array, folder):
    path = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


FORMS = {
    "list": lambda a, _: a.tolist(),
    "int64": lambda a, _: a.astype(np.int64),
    "int16": lambda a, _: a.astype(np.int16),
    "float16": lambda a, _: a.astype(np.float16),
    "float32": lambda a, _: a.astype(np.float32),
    "long double": lambda a, _: a.astype(np.longdouble),
    "big-endian": lambda a, _: a.astype(">f8"),
    "Fortran": lambda a, _: np.asfortranarray(a),
    "strided": lambda a, _: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a, _: a[::-1].copy()[::-1],
    "unaligned": lambda a, _: unaligned(a),
    "memory map": memory_map,
    "nothing masked": lambda a, _: np.ma.array(a),
    "Decimal": lambda a, _: np.vectorize(Decimal)(a),
    "numerals": lambda a, _: a.astype(str),
    "pandas": lambda a, _: pd.DataFrame(a).astype("Int64").squeeze(axis=1),
    "polars": lambda a, _: pl.Series(a) if a.ndim == 1 else pl.DataFrame(a, orient="row"),
}


def whole_numbers():
    """A table that every dtype holds exactly."""
    table = make_table()
    return {**table, "y": np.round(10 * table["y"]), "variance": np.round(100 * table["variance"])}


@cache
def float64_result(setup):
    return answers(setup.fit(whole_numbers(), **HELD))


@across_setups("form", FORMS)
def test_every_container_and_dtype_gives_the_float64_result(setup, form, tmp_path):
    table = {name: FORMS[form](column, tmp_path) for name, column in whole_numbers().items()}
    queries = FORMS[form](QUERIES, tmp_path)
    assert_array_equal(answers(setup.fit(table, **HELD), queries), float64_result(setup))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_summarize_takes_every_container_and_dtype(form, tmp_path):
    table = whole_numbers()
    for grouping in ({"cell_size": 200}, {"groups": np.arange(28) % 3, "statistic": "median"}):
        expected = summarize(table["X"], table["y"], **grouping)
        summary = summarize(form(table["X"], tmp_path), form(table["y"], tmp_path), **grouping)
        for field in ("locations", "values", "count", "variance"):
            assert_array_equal(getattr(summary, field), getattr(expected, field))


@every_setup
def test_the_model_neither_changes_nor_shares_the_callers_arrays(setup):
    table, queries, lengths = make_table(), QUERIES.copy(), np.array([200.0, 300.0])
    spacing = np.full(2, SPACING)
    given = [*table.values(), queries, lengths, spacing]
    originals = [array.copy() for array in given]
    gp = setup.fit(table, spacing, length_scale=lengths)
    expected = answers(setup.fit(table, spacing, length_scale=lengths), queries)
    for array, original in zip(given, originals, strict=True):
        assert_array_equal(array, original)
        array[...] = -7
    assert_array_equal(answers(gp), expected)


@every_setup
def test_changing_results_does_not_change_the_model(setup):
    gp = setup.fit(make_table(), anisotropic=True, **HELD)
    expected = answers(gp)
    results = [part for call in CALLS.values() for part in call(gp, QUERIES)]
    results += [*gp.predict_groups(True), *gp.leave_one_out(), gp.theta_, gp.length_scale_]
    for result in results:
        result[...] = 7
    assert_array_equal(answers(gp), expected)


SUPPRESSED = {
    "NaN": np.array([1, 2, np.nan, np.nan]),
    "None": [1, 2, None, None],
    "NA in a list": [1, 2, pd.NA, 4],
    "Int64": pd.Series([1, 2, None, 4], dtype="Int64"),
    "Float64": pd.Series([1, 2, None, 4], dtype="Float64"),
    "boolean": pd.Series([True, True, None, True], dtype="boolean"),
    "string": pd.Series(["1", "2", None, "4"], dtype="string"),
    "category": pd.Series([1, 2, None, 4], dtype="category"),
    "polars": pl.Series([1, 2, None, 4]),
    "masked floats": np.ma.array([1.0, 2, 0, 4], mask=[0, 0, 1, 0]),
    "masked integers": np.ma.masked_equal([1, 2, -999, 4], -999),
    "masked text": np.ma.masked_equal(["1", "2", "*", "4"], "*"),
}
FOUR = np.arange(4.0)[:, None]


@every_method
@pytest.mark.parametrize("column", SUPPRESSED.values(), ids=SUPPRESSED)
def test_a_suppressed_entry_is_an_error_that_names_the_row_and_the_remedy(method, column):
    gp = SummaryGP(method=method)
    with pytest.raises(ValueError, match=r"^y is missing.* row 2\..*set its count to 0"):
        gp.fit(FOUR, column, count=5)
    with pytest.raises(ValueError, match=r"^values is missing.* row 2\..*set its count to 0"):
        Summary(FOUR, column, 5)
    with pytest.raises(ValueError, match=r"^count is missing.* row 2\. Drop the row"):
        gp.fit(FOUR, [1, 2, 3, 4], count=column)
    with pytest.raises(ValueError, match=r"^variance is missing.* row 2\..*Fill it in"):
        gp.fit(FOUR, [1, 2, 3, 4], count=5, variance=column)
    with pytest.raises(ValueError, match=r"^locations is missing.* row 2\. Drop the row"):
        Summary(column, [1, 2, 3, 4], 5)
    with pytest.raises(ValueError, match=r"^y is missing.* row 2\. Drop the row"):
        summarize(FOUR, column, cell_size=1)
    assert np.isfinite(gp.fit(FOUR, column, count=[5, 5, 0, 0]).predict_groups()).all()


@every_frame
@pytest.mark.parametrize("text", ["<5", "1,234", "", "12%", "*"])
def test_text_is_an_error_that_names_the_column_and_the_row(Frame, text):
    frame = Frame({"x": [0, 1, 2], "name": ["0", "1", "2"], "cases": ["7", text, "?"]})
    for attempt in (
        lambda: SummaryGP().fit(frame[["x"]], frame["cases"]),
        lambda: SummaryGP().fit(frame, [1, 2, 3]),
        lambda: Summary(frame["x"], [1, 2, 3], frame["cases"]),
        lambda: Summary(frame["x"], [1, 2, 3], 5, frame["cases"]),
        lambda: summarize(frame["x"], frame["cases"], cell_size=1),
        lambda: SummaryGP().fit(np.eye(3), [1, 2, 3]).predict(frame),
    ):
        with pytest.raises(ValueError, match="in column 'cases', row 1, which is not") as caught:
            attempt()
        assert repr(text) in str(caught.value)


@every_method
@pytest.mark.parametrize(
    ("family", "column", "entry", "message"),
    [
        ("gaussian", "count", -3, "count is -3 in row 5, but it cannot be negative"),
        ("gaussian", "count", np.inf, r"count is infinite \(inf\) in row 5"),
        ("gaussian", "count", 1e-320, "count is 1e-320 in row 5, but it must be 0 or at least"),
        ("gaussian", "variance", -1, "variance is -1 in row 5, but it cannot be negative"),
        ("gaussian", "y", -np.inf, r"y is infinite \(inf\) in row 5"),
        ("gaussian", "y", 1e200, r"y exceeds 1e\+100 in size in row 5. Use larger units"),
        ("gaussian", "X", np.nan, r"X is missing \(NaN\) in row 5"),
        ("poisson", "y", -0.5, "y is -0.5 in row 5, but .* cannot be negative"),
        ("gamma", "y", 0, "y is 0 in row 5, but .* positive"),
        ("bernoulli", "y", 37, "y is 37 in row 5, but .*percentages.*totals"),
        ("bernoulli", "y", 1.0000001, "y is 1.0000001 in row 5"),
        ("bernoulli", "y", -0.1, "y is -0.1 in row 5, but .* from 0 to 1"),
    ],
)
def test_an_impossible_entry_is_an_error_that_names_it(method, family, column, entry, message):
    table = make_table(family)
    table[column][[5, 20]] = entry
    with pytest.raises(ValueError, match=message):
        SummaryGP(family=family, method=method).fit(**table)


@every_method
def test_a_table_without_usable_information_is_an_error(method):
    with pytest.raises(ValueError, match="count is 0 in every row"):
        SummaryGP(method=method).fit(FOUR, [1, 2, 3, 4], count=0)
    with pytest.raises(ValueError, match="X has no rows"):
        SummaryGP(method=method).fit(np.empty((0, 2)), [])
    with pytest.raises(ValueError, match=r"No value exceeds 4e-200 in size\. Use smaller units"):
        SummaryGP(method=method).fit(FOUR, np.arange(1, 5) * 1e-200)


@every_method
@pytest.mark.parametrize("cell_size", [70, 200, 103, (100, 30), 1e6])
def test_a_cell_size_that_does_not_fit_is_an_error(method, cell_size):
    with pytest.raises(ValueError, match=r"cell_size \S+ does not fit the locations"):
        SummaryGP(method=method).fit(**make_table(), cell_size=cell_size)


@every_method
@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_centres_rounded_to_one_percent_of_a_cell_are_accepted(method, solver, rng):
    table, gp = make_table(), SummaryGP(method=method, solver=solver, **HELD)
    inside = QUERIES[:2]
    expected = mean_and_std(gp.fit(**table, cell_size=SPACING), inside)
    table["X"] += rng.choice([-0.01, 0, 0.01], (28, 2)) * SPACING
    assert_allclose(mean_and_std(gp.fit(**table, cell_size=SPACING), inside), expected, atol=0.01)


@every_method
@every_frame
def test_column_names_are_kept_and_checked(method, Frame):
    table = make_table()
    frame = Frame({"east": table["X"][:, 0], "north": table["X"][:, 1]})
    gp = SummaryGP(method=method, **HELD)
    for fit in (
        lambda: gp.fit(**{**table, "X": frame}),
        lambda: gp.fit(Summary(frame, table["y"], table["count"])),
        lambda: gp.fit(summarize(frame, table["y"], cell_size=200)),
        lambda: gp.fit(gp.summary_.merge(gp.summary_)),
    ):
        assert fit().feature_names_in_.tolist() == ["east", "north"]
        assert_array_equal(gp.predict(frame), gp.predict(table["X"]))
        for wrong in (frame[["north", "east"]], frame[["east"]], Frame({"a": [0], "b": [0]})):
            for call in CALLS.values():
                with pytest.raises(ValueError, match=r"fitted on \['east', 'north'\]"):
                    call(gp, wrong)
    assert not hasattr(gp.fit(**table), "feature_names_in_")


@every_frame
def test_latitude_before_longitude_is_noticed_from_the_column_names(Frame):
    europe = Frame({"Latitude": [48.9, 52.5], "Longitude": [2.4, 13.4]})
    with pytest.raises(ValueError, match="longitude"):
        SummaryGP(metric="lonlat").fit(europe, [1, 2])


@every_method
def test_a_vector_is_one_axis_for_summaries_but_not_for_the_estimator(method):
    x, y = np.arange(4.0), [1, 3, 2, 4]
    assert Summary(x, y, 1).locations.shape == (4, 1)
    gp = SummaryGP(method=method).fit(summarize(x, y, cell_size=1))
    assert gp.n_features_in_ == 1
    with pytest.raises(ValueError, match=r"Reshape your data: X.reshape\(-1, 1\)"):
        gp.predict(x)
    with pytest.raises(ValueError, match=r"Reshape your data: X.reshape\(-1, 1\)"):
        gp.fit(x, y)


@every_setup
@pytest.mark.parametrize(
    ("entry", "fault"), [(np.nan, "is missing"), (-np.inf, "is infinite"), (1e200, "exceeds")]
)
def test_a_query_that_is_not_finite_is_an_error_that_names_the_row(setup, entry, fault):
    gp, X = setup.fit(make_table(), **HELD), QUERIES.copy()
    X[[3, 5], 1] = entry
    for call in CALLS.values():
        with pytest.raises(ValueError, match=rf"^X {fault}.* in row 3\."):
            call(gp, X)


@every_method
def test_a_misspelt_choice_is_an_error_that_lists_the_choices(method):
    for name, wrong, choices in [
        ("kernel", "rbf", "'laplacian', 'gaussian', 'matern32', 'matern52'"),
        (
            "family",
            "Poisson",
            "'gaussian', 'poisson', 'bernoulli', 'gamma', 'laplace', 'tweedie' or a",
        ),
        ("family", None, "'gaussian', 'poisson'"),
        ("method", "SQL", "'refined', 'sql'"),
        ("metric", "haversine", "'euclidean', 'lonlat'"),
        ("solver", ["exact"], "'auto', 'exact', 'vecchia'"),
    ]:
        with pytest.raises(ValueError, match=f"{name} must be one of {choices}"):
            SummaryGP(**{"method": method, name: wrong}).fit(**make_table())
