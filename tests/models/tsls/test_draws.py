"""Quick draws against the row-wise fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import TSLS
from crcmodels.inference.resampling import replicate
from crcmodels.models.tsls import core
from tests.support import panel


def compare(monkeypatch, results):
    """Check the draws, and return the row-wise ones and how many of ours were row-wise too."""
    estimator, plan, width = results._estimator(), results._plan, len(results.params)
    expected, calls, solve = replicate(estimator.whole, plan, width), [], core.solve
    monkeypatch.setattr(core, "solve", lambda *a: calls.append(a) or solve(*a))
    draws = replicate(estimator, plan, width)
    assert_allclose(draws, results._inference.draws, rtol=1e-12)
    assert_allclose(draws, expected, rtol=1e-8, atol=1e-11)
    return expected, len(calls)


@pytest.mark.parametrize("weights", [None, "heft"])
@pytest.mark.parametrize(
    ("formula", "clusters"),
    [
        ("y ~ w + year + [x + x2 ~ z + z2 + z3]", None),
        ("y ~ w + [x ~ z + z2]", "year"),
        ("y ~ 0 + [x ~ z]", "region"),
        ("y ~ w + x", None),
        ("y ~ 1", "unit"),
        ("y ~ w + [x ~ z + z2] | unit", "region"),
        ("y ~ w + [x ~ z + z2] | unit + year", "unit"),
        ("y ~ x | unit + kind + year", "region"),
        ("y ~ w + [x ~ z] | unit + year + unit[year]", "unit"),
    ],
)
def test_draws_equal_row_wise_fits(monkeypatch, formula, clusters, weights):
    data = panel(missing=0.1).assign(heft=lambda d: np.exp(d.v))
    model = TSLS.from_formula(formula, data, weights=weights)
    results = model.fit("bootstrap", clusters=clusters, reps=8, seed=0)
    expected, by_rows = compare(monkeypatch, results)
    assert np.isfinite(expected).all()
    assert by_rows == 0


def test_clusters_that_cut_across_units_are_fitted_row_by_row(monkeypatch):
    model = TSLS.from_formula("y ~ w + [x ~ z] | unit", panel())
    assert compare(monkeypatch, model.fit("jackknife", clusters="year"))[1] == 14


@pytest.mark.parametrize(
    "formula",
    ["y ~ rare + [x ~ z]", "y ~ w + [x ~ rare] | unit + year", "y ~ w + [rare ~ z] | unit"],
)
def test_only_the_singular_draw_is_fitted_row_by_row(monkeypatch, formula):
    data = panel().assign(rare=lambda d: (d.z + d.v) * (d.unit == 3))
    results = TSLS.from_formula(formula, data).fit("jackknife", clusters="unit")
    expected, by_rows = compare(monkeypatch, results)
    assert np.isnan(expected).any(axis=1).tolist() == [unit == 3 for unit in range(24)]
    assert by_rows == 1


def test_a_draw_drops_a_nearly_collinear_regressor_when_the_rows_would(monkeypatch):
    data = panel().assign(twin=lambda d: d.w + d.v * np.where(d.unit == 3, 5e-5, 5e-8))
    results = TSLS.from_formula("y ~ w + twin + [x ~ z]", data).fit("jackknife", clusters="unit")
    estimator, plan = results._estimator(), results._plan
    expected = replicate(estimator.whole, plan, 4)
    assert np.isnan(expected[3, 1:3]).all()
    assert_allclose(replicate(estimator, plan, 4), expected, rtol=1e-6)
