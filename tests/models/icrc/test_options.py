"""common="partial", efficient=True, and absorbed unit trends."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import ICRC, compare
from crcmodels.exceptions import OptionWarning
from crcmodels.models.icrc.core import Fit
from tests.literal.icrc import chamberlain, partial_slopes
from tests.support import assert_same, panel

pytestmark = pytest.mark.filterwarnings("ignore:One unit moves|Most of the variance")
FORMULA = "y ~ w + [x] | unit + year"


def with_errors(data, covariance):
    """Give a balanced panel errors with this covariance between periods."""
    rng = np.random.default_rng(1)
    errors = rng.multivariate_normal(np.zeros(len(covariance)), covariance, data.unit.nunique())
    return data.assign(y=data["size"] * data.x + 0.5 * data.w + errors.ravel())


@pytest.mark.parametrize(("units", "degree"), [(100, 1), (150, 2), (400, 4)])
def test_partial_is_the_literal_estimator_followed_by_the_papers(units, degree):
    data = panel(units=units, periods=2)
    results = ICRC.from_formula("y ~ w + v + [x] | unit + year", data).fit(
        common="partial", trim=0.2
    )
    slopes = partial_slopes(data, degree, ["w", "v"])
    net = data.assign(y=data.y - data[["w", "v"]] @ slopes)
    second = ICRC.from_formula("y ~ [x] | unit + year", net).fit(trim=0.2)
    assert_allclose(results.params, [*second.params, *slopes])
    assert_allclose(results.time_effects["estimate"], second.time_effects["estimate"])
    assert f"degree {degree}" in str(results.summary)


def test_partial_is_more_precise_and_allows_a_regressor_tied_to_x_and_the_unit_effect():
    data = panel(units=5000, periods=2)
    w = data.w + 0.1 * data.x**2 + 3 * data["size"]
    data = data.assign(w=w, y=10 * data["size"] + data.x + 0.5 * w + data.z3)
    model = ICRC.from_formula(FORMULA, data)
    ours, stayers = (model.fit(common=common).tidy().loc["w"] for common in ("partial", "stayers"))
    assert abs(ours.estimate - 0.5) < 3 * ours.std_error < stayers.std_error


def test_partial_says_which_units_it_leaves_out():
    data = panel(units=400, periods=3).query("year > 2000 or unit < 3")
    model = ICRC.from_formula(FORMULA, data, period_effects=False)
    results = model.fit(common="partial")
    assert "leave out 3 units of 400" in results.notes[-1]
    assert_allclose(results.params["w"], partial_slopes(data.query("unit >= 3"), 4, ["w"]))


def test_partial_without_common_regressors_has_no_effect():
    model = ICRC.from_formula("y ~ [x] | unit + year", panel(units=60, periods=4))
    with pytest.warns(OptionWarning, match="no effect"):
        assert_same(model.fit(common="partial"), model.fit())


def test_efficient_is_chamberlains_formula_at_the_estimated_covariance():
    data = panel(units=120, periods=5, missing=0.15)
    data = data[data.groupby("unit").x.transform("size") > 2]
    results = ICRC.from_formula(FORMULA, data).fit(efficient=True)
    covariance = Fit(results._problem, None).weighting.covariance
    average, delta = chamberlain(data, covariance, ["w"])
    assert_allclose(results.params, [*average, delta[-1]])
    assert_allclose(results.time_effects["estimate"], delta[:-1])
    assert_allclose(results.predict(data), results.fitted_values)
    assert "efficient weights" in str(results.summary)


def test_efficient_finds_the_true_covariance_and_gains_under_serial_correlation():
    lags, scales = np.abs(np.subtract.outer(range(5), range(5))), np.linspace(4, 8, 5)
    truth = 0.9**lags * np.outer(scales, scales)
    data = with_errors(panel(units=6000, periods=5), truth)
    model = ICRC.from_formula(FORMULA, data)
    plain, weighted = model.fit(), model.fit(efficient=True)
    weighting, centring = Fit(weighted._problem, None).weighting, np.eye(5) - 1 / 5
    found, expected = (
        centring @ matrix @ centring
        for matrix in (weighting.covariance * weighting.grid.variance, truth)
    )
    assert_allclose(found, expected, atol=0.06 * expected.max())
    assert (weighted.std_errors < 0.92 * plain.std_errors)[["x", "w"]].all()


def test_efficient_unit_slopes_put_the_stated_weights_on_the_rows():
    data = panel(units=80, periods=4)
    results = ICRC.from_formula("y ~ [x] | unit + year", data, period_effects=False)
    results = results.fit(efficient=True)
    slopes = (results._unit_fit.noise_weights(1) * data.y).groupby(data.unit).sum()
    assert_allclose(slopes, results.unit_params["x"])


@pytest.mark.parametrize("options", [{"efficient": True}, {"common": "partial"}])
def test_options_survive_storage_and_other_units_of_measure(options):
    data = panel(units=150, periods=4)
    results = ICRC.from_formula(FORMULA, data).fit(**options)
    table = pickle.loads(pickle.dumps(results)).sensitivity()
    assert_allclose(table.loc[0].iloc[:, :6], results.tidy())
    moved = data.assign(x=(data.x + 1e5) * 1e-6, w=data.w * 1e9, y=data.y * 1e3).sample(frac=1)
    other = ICRC.from_formula(FORMULA, moved).fit(**options)
    assert_allclose(other.tstats[["x", "w"]], results.tstats[["x", "w"]], rtol=1e-6)


@pytest.mark.parametrize("slope_shifts", [False, True])
def test_absorbed_trends_equal_a_dummy_regression(slope_shifts):
    data = panel(units=40, periods=6).assign(t=lambda d: d.year - 2000)
    results = ICRC.from_formula(f"{FORMULA} + unit[year]", data, slope_shifts=slope_shifts).fit()
    shifts = "".join(f" + I(x * (t == {t}))" for t in range(1, 6)) * slope_shifts
    effects = " + ".join(f"I(1.0 * (t == {t}))" for t in range(1, 5))
    peer = smf.ols(f"y ~ 0 + C(unit) + C(unit):x + C(unit):t + w + {effects}{shifts}", data).fit()
    assert list(results.params.index) == results.model.exog_names == ["x", "w"]
    assert list(results.unit_params) == ["x"]
    assert_allclose(results.params, [peer.params.filter(like=":x").mean(), peer.params["w"]])
    intercepts = results.time_effects.xs("Intercept", level="term")["estimate"]
    assert_allclose(intercepts, peer.params.filter(like="1.0 *"))
    assert_allclose(results.predict(data), peer.fittedvalues)
    assert_allclose(results.average_effect("x"), results.period_params, rtol=1e-6)
    assert "set to zero in 2005" in " ".join(str(results.summary).split())
    assert "unit[year]" in str(compare([results]))


def test_an_absorbed_slope_is_a_random_one_left_out_of_the_tables():
    data = panel(units=400, periods=3)
    absorbed = ICRC.from_formula(f"{FORMULA} + unit[v]", data).fit(trim=0.1)
    shown = ICRC.from_formula("y ~ w + [x + v] | unit + year", data).fit(trim=0.1)
    pd.testing.assert_frame_equal(absorbed.tidy(), shown.tidy().drop("v"))
    assert_allclose(absorbed.stayer_effects(), shown.stayer_effects().drop("v", level="term"))
    assert_allclose(absorbed.predict(data), shown.predict(data))
