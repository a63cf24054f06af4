import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.exceptions import OptionError
from crcmodels.models.pciv.persistence import inflation
from crcmodels.numerics import effects, oblique
from crcmodels.numerics.groups import Groups
from tests.literal.pciv import corrected
from tests.models.pciv.test_estimator import CASES
from tests.support import assert_same, assert_scores_are_derivatives, finite_differences, panel

FORMULA = "y ~ w + [x ~ z] | unit + year"
INSTRUMENTED = [formula for formula, roles in CASES.items() if roles.get("endog") != []]


def fit(formula, data, weights=None, **options):
    return PCIV.from_formula(formula, data, weights=weights).fit(bias_correction=True, **options)


def weakened(data):
    """Make the units weak enough for step 4 to matter."""
    return data.assign(z=data.z + 2 * np.random.default_rng(5).standard_normal(len(data)))


@pytest.mark.parametrize("formula", INSTRUMENTED)
@pytest.mark.parametrize(("seed", "weights"), [(0, None), (1, "size")])
def test_estimates_equal_the_literal_ones(formula, seed, weights):
    data = weakened(panel(seed, units=10, missing=0.15)).sample(frac=1, random_state=seed)
    results = fit(formula, data, weights)
    roles = {"endog": ["x"], "instruments": ["z"], **CASES[formula], "weights": weights}
    roles["kappa"] = results._coefficients.method.kappa
    params, unit_slopes = corrected(data, **roles)
    assert_allclose(results.params.drop("Intercept", errors="ignore"), params, rtol=1e-8)
    assert_allclose(results.unit_params.drop(columns="Intercept", errors="ignore"), unit_slopes)

    counts = np.array([2.0, 0, 1, 3, 1, 1, 0, 1, 2, 1])
    drawn = results._estimator()(counts, False).params[-len(params) :]
    assert_allclose(drawn, corrected(data, **roles, counts=counts)[0], rtol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        *CASES,
        "y ~ w + [v] + [x ~ z] | unit",
        "y ~ 0 + w + [x ~ z] | unit",
        "y ~ C(year) + [x ~ z] | unit",
        "y ~ w + [x ~ z] | unit + year + unit[year]",
    ],
)
def test_scores_are_derivatives(formula):
    data = weakened(panel(units=8, periods=18, missing=0.05))
    results = PCIV.from_formula(formula, data, weights="size", time="year").fit(
        bias_correction=True
    )
    assert_scores_are_derivatives(results._estimator(), 8)


def test_scores_allow_for_units_too_short_for_step_4():
    data = weakened(panel(units=8))
    results = fit(FORMULA, data[(data.unit > 1) | (data.year < 2003)])
    assert results.n_units == 8
    assert_scores_are_derivatives(results._estimator(), 8)


def test_dummies_give_the_slopes_of_absorbed_effects():
    data = panel(missing=0.1).sample(frac=1, random_state=0)
    data["z"] = data.z + 3 * np.sin(data.unit * 7 + data.year / 3)
    data["x"] = data.x + np.cos(data.unit * 5 + data.year / 3)
    absorbed, dummies = fit(FORMULA, data), fit("y ~ w + C(year) + [x ~ z] | unit", data)
    assert absorbed._coefficients.method.kappa > 1.05
    assert_allclose(dummies.cov.loc[["x", "w"], ["x", "w"]], absorbed.cov)
    assert_allclose(dummies.fitted_values, absorbed.fitted_values)


def test_the_iterative_solvers_equal_the_direct_one(monkeypatch):
    formula, data = f"{FORMULA} + kind:region", panel(missing=0.1)
    direct = fit(formula, data)
    monkeypatch.setattr(oblique, "DIRECT_LEVELS", 0)
    monkeypatch.setattr(oblique, "_DENSE_CELLS", 0)
    assert_same(fit(formula, data), direct, rtol=1e-7)
    monkeypatch.setattr(effects, "DIRECT_LEVELS", 0)
    assert_same(fit(formula, data), direct, rtol=1e-7)


@pytest.mark.parametrize("formula", CASES)
def test_predictions_are_the_fitted_values(formula):
    data = panel(missing=0.1)
    results = fit(formula, data)
    assert_allclose(results.predict(data), results.fitted_values, atol=1e-9)


def test_an_exogenous_regressor_as_its_own_instrument_gives_the_mean_group_estimate():
    data = panel().assign(same=lambda d: d.x)
    plain = PCIV.from_formula("y ~ w + [x] | unit + year", data).fit()
    assert_same(fit("y ~ w + [x ~ same] | unit + year", data), plain)


def test_averaging_over_some_units_keeps_their_slopes():
    results = fit(FORMULA, weakened(panel()))
    late = results.late(2, refit=False)
    assert late.n_units < results.n_units
    pd.testing.assert_frame_equal(late.unit_params, results.unit_params.loc[late.unit_params.index])


def test_the_papers_covariance_is_refused():
    with pytest.raises(OptionError, match="paper's formula"):
        fit(FORMULA, panel(), cov_type="bates-kim")


def test_the_robust_interval_ends_where_the_test_of_the_product_just_rejects():
    data = weakened(panel(units=10))
    results = fit(FORMULA, data, debiased=False)
    roles = {"common": ["w"], "effects": ["year"], "kappa": results._coefficients.method.kappa}

    def both(counts):
        first = smf.wls("x ~ z + w + C(unit) + C(year)", data, weights=counts[data.unit]).fit()
        slope = corrected(data, ["x"], ["z"], **roles, counts=counts)[0][0]
        return first.params["z"] * np.array([slope, 1])

    (interval,), scores = results.weak_iv_interval(0.9), finite_differences(both, 10)
    for end in interval:
        statistic = both(np.ones(10)) @ [1, -end] / np.linalg.norm([1, -end] @ scores)
        assert abs(statistic) == pytest.approx(1.6448536, rel=1e-5)


@pytest.mark.parametrize("formula", ["y ~ [x ~ z + z2] | unit", "y ~ [x + x2 ~ z + z2] | unit"])
def test_there_is_no_robust_interval_for_several_instruments(formula):
    results = PCIV.from_formula(formula, panel()).fit()
    with pytest.raises(OptionError, match="one endogenous regressor and one instrument"):
        results.weak_iv_interval()
    summary = " ".join(str(results.summary).split())
    assert "no weak-instrument-robust interval" in summary
    assert f"{fit(formula, panel()).params['x']:.4f}" in summary


def test_kappa_counts_what_rows_of_one_period_share():
    rng, groups = np.random.default_rng(0), Groups(np.full(200, 30))
    series, times = rng.standard_normal((2, 1, 6000)), np.tile(np.arange(30), 200)
    assert inflation(groups, times // 3, *series) == pytest.approx(1, abs=0.05)
    copies = np.repeat(series[..., :2000], 3, axis=-1)
    assert inflation(groups, times // 3, *copies) == pytest.approx(3, abs=0.05)


def test_the_reduced_form_of_a_corrected_fit_is_the_plain_one():
    model = PCIV.from_formula(FORMULA, panel())
    assert_same(model.fit(bias_correction=True).reduced_form, model.fit().reduced_form)


def test_a_corrected_fit_comes_back_from_a_pickle():
    results = fit(FORMULA, weakened(panel()))
    again = pickle.loads(pickle.dumps(results))
    assert again.bias_correction
    assert_same(again.late(1), results.late(1))
    assert_allclose(again.hausman().stat, results.hausman().stat)
