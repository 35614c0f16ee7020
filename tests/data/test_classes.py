"""Reading text and categories as classes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import sqlgp
from tests.dense import held_gp
from tests.tolerance import assert_close

X, Y = np.arange(6.0)[:, None] // 2, np.array([1.0, 3, 2, 7, 4, 5])
TEXT, CODES, SIZE = list("bacabb"), [20, 10, 30, 10, 20, 20], [0.5, 1, 4, 2, 3, 1]
BOTH = {"size": SIZE, "kind": TEXT}


def fit(covariates, count=1):
    return held_gp().fit(X, Y, count=count, covariates=covariates)


ONE_COLUMN = {
    "list": TEXT,
    "numpy": np.array(TEXT),
    "bytes": np.array(TEXT, "S"),
    "objects": np.array(TEXT, object)[:, None],
    "StringDType": np.array(TEXT, "T" if hasattr(np.dtypes, "StringDType") else "U"),
    "pandas": pd.Series(TEXT),
    "pandas string": pd.Series(TEXT, dtype="string"),
    "unused category": pd.Series(pd.Categorical(TEXT, list("zcba"))),
    "integer series": pd.Series(CODES, dtype="category"),
    "Categorical": pd.Categorical(CODES),
    "CategoricalIndex": pd.CategoricalIndex(CODES),
    "cut": pd.cut(pd.Series(CODES), [5, 15, 25, 35]).cat.rename_categories(list("abc")),
    "intervals": pd.cut(CODES, [1, 15, 25, 35]),
    "polars": pl.Series(TEXT),
    "polars categorical": pl.Series(TEXT, dtype=pl.Categorical),
    "polars enum": pl.Series(TEXT, dtype=pl.Enum(list("cba"))),
    "arrow": pa.array(TEXT),
    "arrow dictionary": pa.array(CODES).dictionary_encode(),
    "dict of integer categories": {"kind": pd.Series(CODES, dtype="category")},
    "dict of intervals": {"kind": pd.cut(CODES, [1, 15, 25, 35])},
}
TWO_COLUMNS = {
    "dict": BOTH,
    "pandas": pd.DataFrame(BOTH),
    "polars": pl.DataFrame(BOTH),
    "arrow": pa.table(BOTH),
    "rows": list(zip(SIZE, TEXT, strict=True)),
    "objects": pd.DataFrame(BOTH).to_numpy(),
}


@pytest.mark.parametrize("form", [*ONE_COLUMN, *(f"two: {name}" for name in TWO_COLUMNS)])
def test_every_form_gives_the_same_model(form):
    is_one = form in ONE_COLUMN
    given, plain = (ONE_COLUMN[form], TEXT) if is_one else (TWO_COLUMNS[form[5:]], BOTH)
    gp, expected = fit(given), fit(plain)
    assert_close(gp.coef_, expected.coef_)
    for asked in given, gp.summary_.covariates:
        assert_close(gp.predict(X, covariates=asked), expected.predict(X, covariates=plain))


def test_each_class_is_named_where_its_column_stands():
    gp = fit(pd.DataFrame({"kind": TEXT, "size": SIZE, "code": pd.Categorical(CODES[::-1])}))
    names = ["kind=a", "kind=b", "kind=c", "size", "code=10", "code=20", "code=30"]
    assert gp.covariate_names_in_.tolist() == names
    assert list(gp.variances_) == ["field", "place", "class:kind", "class:code"]
    assert gp.summary_.covariates[0].tolist() == ["b", 0.5, 20]


@pytest.mark.parametrize(
    "row",
    [
        [4, "c"],
        [[4, "c"]],
        {"size": 4, "kind": "c"},
        {"size": [4] * 6, "kind": "c"},
        pd.DataFrame(BOTH).iloc[2],
        pd.DataFrame(BOTH).iloc[[2]],
    ],
)
def test_one_row_serves_for_all_points(row):
    gp = fit(BOTH)
    expected = gp.predict(X, True, covariates=[[4, "c"]] * 6)
    assert_close(gp.predict(X, True, covariates=row), expected)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"size": SIZE, "kind": list("abcxab")}, "'kind'.*class 'x' in row 3"),
        ({"size": SIZE, "kind": [*"abcab", None]}, "'kind'.*row 5"),
        ({"size": 1, "kind": None}, "'kind'"),
        ({"size": TEXT, "kind": TEXT}, "'size'.*fitted as numbers"),
        ({"size": SIZE[:2], "kind": TEXT}, "same length"),
        (np.zeros((6, 4)), "has 4 columns"),
    ],
)
def test_rows_that_the_model_cannot_answer_for(asked, message):
    with pytest.raises(ValueError, match=message):
        fit(BOTH).predict(X, covariates=asked)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kind": [1, 2, "n/a", 4, 5, 6]}, "text and numbers, such as 'n/a' in row 2"),
        ({"kind": [*"abcab", None]}, "'kind'.*row 5"),
        (pd.Series([*CODES[:5], None], dtype="category", name="kind"), "'kind'.*row 5"),
        ({"kind": TEXT, "day": np.arange(6).astype("datetime64[ns]")}, "date"),
        ({"day": np.arange(6).astype("datetime64[ns]")}, "date"),
        (pd.DataFrame({"kind": TEXT, "day": pd.date_range("2020", periods=6)}), "date"),
        ({}, "no columns"),
        ({"kind": np.ones((6, 2))}, "one entry a row"),
        ({"size": np.ma.masked_greater(SIZE, 3)}, "row 2"),
    ],
)
def test_tables_that_cannot_be_fitted(given, message):
    with pytest.raises(ValueError, match=message):
        fit(given)


def test_text_that_looks_like_numbers_warns_but_codes_do_not():
    with pytest.warns(sqlgp.SqlgpWarning, match="look like numbers"):
        fit(["1.5", "2.5", "<1", "1.5", "2.5", "3"])
    assert len(fit(["01", "02", "03"] * 2).coef_) == 3


def test_rows_of_count_0_may_lack_a_class_or_bring_a_new_one():
    gp = fit([*"abab", None, "new"], [1, 1, 1, 1, 0, 0])
    assert abs(gp.coef_[2]) < 1e-12
    assert_close(gp.coef_std_[2] ** 2, gp.variances_["class:0"])
    assert_close(*gp.predict_groups()[4:])
    assert gp.summary_.covariates[4, 0] is None


@pytest.fixture
def rows(rng):
    kind = np.concatenate([rng.choice(list(some), 40) for some in ("cd", "ac", "b")])
    columns = {"x": rng.uniform(0, 4, 120), "y": rng.normal(size=120), "size": rng.random(120)}
    return pd.DataFrame(columns).assign(kind=kind, code=lambda f: f.kind.map(ord))


def summarized(rows, how=sqlgp.summarize, column="kind"):
    return how(rows[["x"]], rows["y"], cell_size=1, covariates=rows[["size", column]])


def assert_has_the_groups_of(summary, rows, column="kind"):
    expected = rows.groupby([rows.x // 1, column], observed=True)[["y", "size"]].mean()
    assert_array_equal(summary.covariates[:, 1], expected.index.get_level_values(1))
    assert_close(summary.values, expected["y"].to_numpy())
    assert_close(summary.covariates[:, 0].astype(float), expected["size"].to_numpy())


def test_summaries_are_split_by_class_and_merge_across_different_classes(rows):
    assert_has_the_groups_of(summarized(rows), rows)
    merged = summarized(rows[80:]).merge(summarized(rows[:40])).merge(summarized(rows[40:80]))
    assert_has_the_groups_of(merged, rows)
    assert_close(merged.variance, summarized(rows).variance)
    with pytest.raises(ValueError, match="class"):
        merged.merge(summarized(rows.assign(kind=1.0)))


@pytest.mark.parametrize("column", ["kind", "code"])
def test_dask_partitions_may_have_different_classes_or_no_rows(rows, column):
    lazy = dd.from_pandas(rows, npartitions=6)
    lazy = lazy.assign(code=lazy["code"].astype("category"), at=lazy.index.to_series())
    lazy, rows = lazy[lazy["at"] >= 20], rows[20:]
    summary = summarized(lazy, sqlgp.dask.summarize, column)
    assert_has_the_groups_of(summary, rows, column)
    gp, names = held_gp().fit(summary), ["size", column]
    for asked, same in (lazy[names], rows[names]), ([1, rows[column].iloc[0]],) * 2:
        found = sqlgp.dask.predict(gp, lazy[["x"]], covariates=asked).compute()
        assert_close(np.asarray(found), gp.predict(rows[["x"]], covariates=same))


@pytest.mark.parametrize("row", ["long", ["long"], {"kind": "long"}])
def test_dask_takes_one_class_for_all_points(row):
    gp, lazy = fit(["long", "short"] * 3), dd.from_array(X, chunksize=4).values
    found = sqlgp.dask.predict(gp, lazy, covariates=row).compute()
    assert_close(found, gp.predict(X, covariates=["long"] * 6))


def test_a_dict_may_be_in_any_order_but_a_list_of_records_is_refused():
    gp = held_gp().fit(X, Y, covariates={"kind": TEXT, "size": SIZE})
    expected = gp.predict(X, covariates=pd.DataFrame({"kind": ["a"] * 6, "size": 2.0}))
    assert_close(gp.predict(X, covariates={"size": 2, "kind": "a"}), expected)
    with pytest.raises(TypeError, match="list of records"):
        gp.predict(X[:1], covariates=[{"kind": "a", "size": 2}])


def test_labels_in_place_of_areas_are_told_how_to_choose_them():
    gp = held_gp().fit(sqlgp.Areas.from_points(X + Y[:, None] / 99, X[:, 0])[[0, 1, 2]], Y[:3])
    with pytest.raises(ValueError, match=r"summary_.areas\[labels\]"):
        gp.predict([0, 1])
