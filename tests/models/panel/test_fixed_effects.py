import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import ICRC, PCIV, TSLS
from tests.literal.pciv import pciv
from tests.models.panel.simulated import EXOGENOUS, FORMULA
from tests.support import finite_differences, panel


@pytest.mark.parametrize("weights", [None, "volume"])
def test_implicit_weights_average_noiseless_slopes_to_fixed_effects_iv(real_data, weights):
    data, formula = real_data("gasoline.csv"), "logsales ~ [logprice ~ logtax] | state + year"
    results = PCIV.from_formula(formula, data, weights=weights).fit()
    slopes = results.unit_params["logprice"].rank() / 24
    clean = data.assign(logsales=data.state.map(slopes) * data.logprice + np.sin(data.year))
    pooled = TSLS.from_formula(formula, clean, weights=weights).fit().params["logprice"]
    assert_allclose(results.implicit_weights @ slopes, pooled)
    assert abs(results.variation_shares @ slopes - pooled) > 0.05


@pytest.mark.parametrize(
    ("model", "formula", "pooled"),
    [
        (PCIV, "y ~ w + [x ~ z + z2] | unit + year", None),
        (PCIV, "y ~ [x ~ z] | unit + year + unit[v]", None),
        (ICRC, EXOGENOUS, "y ~ w + x | unit + year"),
    ],
)
def test_implicit_weights_in_other_models(model, formula, pooled):
    data = panel(missing=0.1)
    weights = model.from_formula(formula, data).fit().implicit_weights
    peer = TSLS.from_formula(pooled or formula, data.assign(y=np.cos(data.unit) * data.x)).fit()
    assert_allclose(weights @ np.cos(weights.index), peer.params["x"])


def test_variation_shares_are_shares_of_the_first_stage_covariance(data, results):
    x, z = (smf.ols(f"{v} ~ w + C(unit) + C(year)", data).fit().resid for v in "xz")
    products = (x * z).groupby(data.unit).sum()
    assert_allclose(results.variation_shares, products / products.sum())


def test_with_nothing_common_both_weights_rebuild_fixed_effects_iv(data):
    results, peer = (m.from_formula("y ~ [x ~ z] | unit", data).fit() for m in (PCIV, TSLS))
    assert_allclose(results.implicit_weights @ results.unit_params["x"], peer.params["x"])
    assert_allclose(results.implicit_weights, results.variation_shares)


@pytest.mark.parametrize("weights", [None, "size"])
def test_hausman_uses_the_difference_of_the_scores(data, weights):
    controls = smf.ols("y ~ w + C(unit) + C(year)", data).exog

    def gap(counts):
        ours = pciv(data, ["x"], ["z"], [], ["w"], ["year"], weights, counts)[0][0]
        rows = counts[data.unit] * (data[weights].to_numpy() if weights else 1)
        x, z = (np.column_stack([data[v], controls]) for v in "xz")
        return ours - np.linalg.solve(z.T * rows @ x, z.T * rows @ data.y.to_numpy())[:1]

    test = PCIV.from_formula(FORMULA, data, weights=weights).fit(debiased=False).hausman()
    assert (test.df, list(test.estimates)) == (1, ["pciv", "feiv"])
    assert_allclose(test.difference["estimate"], gap(np.ones(16)))
    variance = (finite_differences(gap, 16) ** 2).sum()
    assert_allclose(test.stat, gap(np.ones(16)) ** 2 / variance, rtol=1e-6)


def test_hausman_after_averaging_over_some_units_compares_those_units(data):
    data = data.assign(z=data.z.where(data.unit < 10, -data.z))
    results = PCIV.from_formula("y ~ [x ~ z] | unit", data, time="year").fit()
    averaged, refitted = (results.late(0, sign="positive", refit=refit) for refit in (False, True))
    assert_allclose(averaged.hausman().difference, refitted.hausman().difference)
    assert_allclose(averaged.implicit_weights, refitted.implicit_weights)
    assert averaged.homogeneity_test().stat == pytest.approx(refitted.homogeneity_test().stat)
    assert averaged.dependence_test().stat == pytest.approx(refitted.dependence_test().stat)


def test_icrc_and_the_mean_group_estimator_give_the_same_hausman_test(data):
    ours, peer = (m.from_formula(EXOGENOUS, data).fit().hausman() for m in (ICRC, PCIV))
    assert list(ours.estimates) == ["icrc", "fe"]
    assert "<th>Fixed effects</th>" in peer._repr_html_()
    assert "IV" not in repr(peer).replace("PCIV", "")
    assert_allclose(ours.difference, peer.difference)


def test_slope_shifts_stay_in_the_fixed_effects_fit(data):
    test = ICRC.from_formula(EXOGENOUS, data, slope_shifts=True).fit().hausman()
    peer = smf.ols("y ~ w + x * C(year) + C(unit)", data).fit()
    assert_allclose(test.estimates["fe"], peer.params["x"])
