"""Each unit takes its own route, and period effects that rest on few units say so."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import ICRC
from crcmodels.datasets import simulate_graham_powell
from crcmodels.exceptions import InferenceWarning
from tests.literal.icrc import own_routes
from tests.storage.test_formats import SAMPLES
from tests.support import panel

pytestmark = pytest.mark.filterwarnings("ignore:One unit moves|Most of the variance")
FORMULA = "y ~ [x] | unit + year"
NICARAGUA = "logcal ~ 1 + [logexp] | household + year"


def with_third_rows(count, units=600):
    return panel(units=units, periods=3).query("year > 2000 or unit < @count")


def fit_thin(data, cov_type="analytic", formula=FORMULA, **options):
    with pytest.warns(InferenceWarning, match="period effects of year 2000 rest on"):
        return ICRC.from_formula(formula, data, **options).fit(cov_type)


@pytest.mark.parametrize("long", [150, 450])
def test_equals_the_literal_estimator(long):
    data = panel(units=600, periods=3).query("year < 2002 or unit < @long")
    results = ICRC.from_formula("y ~ w + [x] | unit + year", data).fit()
    change = data.query("unit >= @long").groupby("unit").x.diff().dropna()
    low, high = np.quantile(change, [0.25, 0.75], method="hazen")
    rule = min(change.std(), (high - low) / 1.34) / 2 * len(change) ** (-1 / 3)
    average, delta = own_routes(data, rule, ["w"])
    assert results.n_stayers == (change.abs() <= rule).sum() > 5
    assert results.bandwidth == pytest.approx(rule if long == 150 else 0)
    assert_allclose(results.params, [*average, delta[-1]])
    assert_allclose(results.time_effects["estimate"], delta[:-1])
    assert f"for {600 - long} units; Chamberlain" in " ".join(str(results.summary).split())
    again = results.model.fit(bandwidth=results.bandwidth)
    assert_allclose(again.tidy(), results.tidy())
    assert_allclose(results.sensitivity().loc[results.bandwidth].iloc[:, :6], results.tidy())


@pytest.mark.parametrize("slope_shifts", [False, True])
def test_two_more_rows_leave_the_nicaraguan_estimate_alone(real_data, slope_shifts):
    data = real_data("nicaragua.csv")
    extra = data.household.isin(data.household.unique()[:2])
    before = ICRC.from_formula(NICARAGUA, data[data.year > 2000], slope_shifts=slope_shifts).fit()
    after = fit_thin(data[(data.year > 2000) | extra], formula=NICARAGUA, slope_shifts=slope_shifts)
    rows = [(2001, "logexp"), (2002, "logexp")]
    old, new = (results.period_params.loc[rows] for results in (before, after))
    assert_allclose(new["estimate"], old["estimate"], atol=0.001)
    # The paper's standard errors leave out what the stayers' leverage hides.
    assert_allclose(new["std_error"], old["std_error"], rtol=0.06)
    assert after.n_stayers == before.n_stayers
    assert (after.time_effects["std_error"] > 0.3).all()


def test_a_missing_row_leaves_a_longer_panel_alone():
    data = panel(units=400, periods=3)
    for options in ({}, {"trim": 0.05}, {"bandwidth": 2.0}):
        before, after = (ICRC.from_formula(FORMULA, d).fit(**options) for d in (data, data[1:]))
        assert after.n_stayers == before.n_stayers
        assert abs(after.params - before.params)["x"] < 0.1 * before.std_errors["x"]


def test_trimming_counts_both_kinds_of_unit_on_one_scale():
    data = with_third_rows(250)
    results = ICRC.from_formula(FORMULA, data).fit(trim=0.1)
    sizes = data.groupby("unit").x.agg(lambda x: len(x) ** 2 * x.var(ddof=0))
    stayers = results.unit_params.index[results.unit_params["x"].isna()]
    assert set(stayers) == set(sizes.nsmallest(60).index)


def test_the_units_of_x_do_not_set_the_weight_of_stayers():
    data = with_third_rows(100).assign(x=lambda d: d.x + 1e4)
    first, second = (
        ICRC.from_formula(FORMULA, d).fit() for d in (data, data.assign(x=data.x * 1e3))
    )
    assert_allclose(first.time_effects, second.time_effects, rtol=1e-5)


def test_stayers_outside_the_base_period_do_not_move_the_level_of_the_shifts():
    sim = simulate_graham_powell(1000, 3)
    data = sim.data.query("year > 2000 or household < 5").assign(y=lambda d: d.y + 100)
    shifts = fit_thin(data, formula=sim.formula).time_effects
    assert_allclose(shifts["estimate"], [0.2, 0.4], atol=0.5)


def test_a_shift_that_one_unit_gives_has_that_units_noise():
    """With equal slopes and independent errors, the classical standard error is the right one."""
    data = panel(units=300, periods=4).query("year > 2000 or unit == 0")
    data = data.assign(y=data.x + np.random.default_rng(0).standard_normal(len(data)))
    peer = smf.ols("y ~ 0 + C(unit) + C(unit):x + C(year)", data).fit()
    results = fit_thin(data)
    assert_allclose(results.time_effects["std_error"], peer.bse.filter(like="year"), rtol=0.01)
    assert_allclose(results.sensitivity().loc[0].iloc[:, :6], results.tidy())


def test_a_thin_period_among_longer_units_covers():
    """Two units give the shifts' level. The paper's covariance covered it about half the time."""
    data = panel(units=60, periods=4).query("year > 2000 or unit < 2")
    noise = np.random.default_rng(0).standard_normal((40, len(data)))
    fits = [fit_thin(data.assign(y=data.x + e)) for e in noise]
    assert sum(fit.time_effects["pvalue"].iloc[0] > 0.05 for fit in fits) >= 36


def test_the_hidden_noise_reaches_further_tables():
    results = fit_thin(with_third_rows(2), slope_shifts=True)
    slopes = results.period_params.xs("x", level="term")
    assert_allclose(results.average_effect("x").loc[2000, "std_error"], slopes.std_error[2000], 0.1)
    assert_allclose(results.stayer_effects().loc["movers"], results.tidy())


def test_a_shift_with_no_residual_left_has_no_standard_error():
    data = panel(units=40, periods=2).assign(x=lambda d: d.x * (d.unit > 0))
    with pytest.warns(InferenceWarning) as caught:
        results = ICRC.from_formula(FORMULA, data).fit(bandwidth=0)
    assert any("standard errors are NaN" in str(w.message) for w in caught)
    assert results.time_effects["std_error"].isna().all()


def test_leaving_out_the_only_long_unit_spoils_only_what_rests_on_it():
    data = with_third_rows(1, units=400)
    with pytest.warns(InferenceWarning) as caught:
        results = ICRC.from_formula(FORMULA, data).fit("jackknife")
    assert "no estimate of 'Intercept', which" in str(caught[-1].message)
    balanced = ICRC.from_formula(FORMULA, data.query("year > 2000")).fit("jackknife")
    assert np.isnan(results.std_errors["Intercept"])
    assert results.std_errors["x"] == pytest.approx(balanced.std_errors["x"], rel=0.02)


def test_a_released_unbalanced_fit_keeps_its_rule_throughout():
    stored = pickle.loads(SAMPLES["format-1-objects", "unbalanced"][1])
    for results in (stored, pickle.loads(pickle.dumps(stored))):
        assert results.n_stayers == 0
        pd.testing.assert_frame_equal(
            results.sensitivity().loc[0].iloc[:, :6], results.tidy(), check_names=False
        )
        assert_allclose(
            results.by_group(pd.Series(1, results.unit_params.index)).iloc[0],
            results.tidy().loc["x"],
        )
        assert "stored by crcmodels 0.1" in " ".join(str(results.summary).split())
    refitted = stored.model.fit()
    assert refitted.n_stayers > 0
    assert "stored by" not in str(refitted.summary)
