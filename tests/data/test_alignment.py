"""Values from outside the frame must meet the right rows."""

import copy

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from crcmodels import GCRC, PCIV, TSLS
from crcmodels.exceptions import DataError, MissingValueWarning
from tests.support import FORMULAS, assert_same, fit


def test_a_shuffled_series_beside_data_without_an_index_is_refused(model, data):
    shuffled = data.sort_values("x")
    with pytest.raises(DataError, match="to_numpy"):
        fit(model, pl.DataFrame(shuffled.to_dict("list")), weights=shuffled["size"])
    with pytest.raises(DataError, match="to_numpy"):
        PCIV(shuffled.y.to_numpy(), shuffled.x.to_numpy(), unit=shuffled.unit)


def test_a_filtered_series_beside_arrays_goes_by_position(data):
    part = data[data.year > 2001]
    arrays = PCIV(part.y.to_numpy(), part.x.to_numpy(), unit=part.unit)
    assert_same(arrays.fit(), PCIV.from_formula("y ~ x | unit", part).fit())


def test_a_series_indexed_by_any_column(model, data):
    by_region = data.groupby("region")["size"].first()
    expected = fit(model, data, weights=data.region.map(by_region))
    assert_same(fit(model, data, weights=by_region), expected)


@pytest.mark.parametrize("term", ["I(0 * v + frame['w'])", "I(matrix[:, 1])", "added(0 * v)"])
def test_the_callers_tables_and_closures_follow_the_rows(model, data, term):
    frame = data.sample(frac=1, random_state=0)
    matrix = frame[["v", "w"]].to_numpy()

    def added(values):
        return values + matrix[:, 1]

    built = model.from_formula(FORMULAS[model].replace("+ w +", f"+ {term} +"), frame)
    assert_same(built.fit("analytic"), model.from_formula(FORMULAS[model], data).fit("analytic"))


def test_lambdas_see_the_callers_variables_and_later_changes_do_not_count(data):
    factor, scores = 3, {"a": 1, "b": 2, "c": 5}
    results = TSLS.from_formula("y ~ I(w.apply(lambda q: q * factor)) + I(kind.map(scores))", data)
    results = results.fit()
    computed = data.assign(a=factor * data.w, b=data.kind.map(scores))
    scores["a"] = 100
    assert_same(results, fit(TSLS, computed, "y ~ a + b"))
    assert_allclose(results.predict(data), results.fitted_values)


@pytest.mark.parametrize("instrumented", [GCRC, TSLS])
def test_design_matrices_with_constants_and_dropped_rows(data, instrumented):
    data.loc[3, "w"] = np.nan
    exog, instruments = (patsy.dmatrix(f, data, return_type="dataframe") for f in ("w", "z"))
    with pytest.warns(MissingValueWarning):
        results = instrumented(data.y, exog, data.x, instruments).fit("analytic")
    assert_same(
        results, instrumented.from_formula("y ~ w + [x ~ z]", data.dropna()).fit("analytic")
    )


def test_other_containers(data):
    expected, values = fit(TSLS, data, "y ~ 0 + x + w"), data[["x", "w"]]
    for exog in (sparse.csr_matrix(values), values.to_records(index=False), values.values.tolist()):
        assert_same(TSLS(data.y, exog).fit(), expected)
    with pytest.raises(DataError, match="differ in length"):
        TSLS([1, 2], [[1, 2], [3]])


def test_a_copied_model_keeps_its_columns(model, data):
    built = model.from_formula(FORMULAS[model], data)
    first, second = (m.fit("analytic", clusters="region") for m in (built, copy.deepcopy(built)))
    pd.testing.assert_frame_equal(first.tidy(), second.tidy())
