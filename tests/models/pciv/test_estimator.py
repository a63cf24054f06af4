import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.exceptions import (
    CollinearityWarning,
    DroppedUnitsWarning,
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
)
from crcmodels.numerics import effects
from tests.literal.pciv import pciv
from tests.support import assert_same, finite_differences, panel

CASES = {
    "y ~ [x ~ z] | unit": {},
    "y ~ w + [x ~ z + z2] | unit + year": {
        "instruments": ["z", "z2"],
        "common": ["w"],
        "effects": ["year"],
    },
    "y ~ w + [v] + [x + x2 ~ z + z2 + z3] | unit + year + kind": {
        "endog": ["x", "x2"],
        "instruments": ["z", "z2", "z3"],
        "varying": ["v"],
        "common": ["w"],
        "effects": ["year", "kind"],
    },
    "y ~ w + [v + x] | unit + year": {
        "endog": [],
        "instruments": [],
        "varying": ["v", "x"],
        "common": ["w"],
        "effects": ["year"],
    },
}


@pytest.mark.parametrize("formula", CASES)
@pytest.mark.parametrize(("seed", "weights"), [(0, None), (1, "size")])
def test_estimates_and_covariance_equal_the_literal_ones(formula, seed, weights):
    data = panel(seed, units=10, missing=0.15).sample(frac=1, random_state=seed)
    roles = {"endog": ["x"], "instruments": ["z"], **CASES[formula], "weights": weights}
    results = PCIV.from_formula(formula, data, weights=weights).fit(debiased=False)
    slopes = [name for name in results.params.index if name != "Intercept"]

    params, unit_slopes = pciv(data, **roles)
    scores = finite_differences(lambda counts: pciv(data, **roles, counts=counts)[0], 10)
    assert_allclose(results.params[slopes], params, rtol=1e-9)
    assert_allclose(results.unit_params.drop(columns="Intercept", errors="ignore"), unit_slopes)
    assert_allclose(results._estimator()(None, True).scores[-len(slopes) :], scores, atol=1e-7)
    assert_allclose(results.cov.loc[slopes, slopes], scores @ scores.T, atol=1e-8)


def test_coarser_clusters_sum_the_scores_and_are_left_out_together():
    data, roles = panel(units=12), {"common": ["w"], "effects": ["year"]}
    model = PCIV.from_formula("y ~ w + [x ~ z] | unit + year", data)
    scores = finite_differences(lambda c: pciv(data, ["x"], ["z"], **roles, counts=c)[0], 12)
    totals = scores.reshape(2, 6, 2).sum(axis=2)
    assert_allclose(model.fit(clusters="region").cov, totals @ totals.T * 6 / 5, atol=1e-8)

    left_out = [pciv(data[data.region != g], ["x"], ["z"], **roles)[0] for g in range(6)]
    expected = np.cov(np.transpose(left_out), ddof=0) * 5
    assert_allclose(model.fit("jackknife", clusters="region").cov, expected)


def test_multiplicities_equal_repeated_units():
    data, formula = panel(units=6), "y ~ w + [x ~ z] | unit + year"
    counts = np.array([2, 0, 1, 3, 1, 1])
    copies = [data[data.unit == unit] for unit in np.repeat(np.arange(6), counts)]
    repeated = pd.concat(copy.assign(unit=j) for j, copy in enumerate(copies))
    drawn = PCIV.from_formula(formula, data).fit()._estimator()(counts.astype(float), True)
    expected = PCIV.from_formula(formula, repeated).fit(debiased=False)
    assert_allclose(drawn.params, expected.params)
    assert_allclose(np.sqrt(drawn.scores**2 @ (1 / counts.clip(1))), expected.std_errors)


def test_one_unit_equals_linearmodels_when_nothing_is_common():
    data = panel()
    results = PCIV.from_formula("y ~ [v] + [x ~ z + z2] | unit", data).fit()
    peer = IV2SLS.from_formula("y ~ 1 + v + [x ~ z + z2]", data[data.unit == 3])
    peer = peer.fit(cov_type="unadjusted", debiased=True)
    assert_allclose(results.unit_params.loc[3], peer.params)
    assert_allclose(results.classical_unit_std_errors.loc[3], peer.std_errors)
    assert_allclose(results.resids[data.unit == 3], peer.resids)


def test_dummies_give_the_slopes_of_absorbed_effects():
    data = panel(missing=0.1)
    absorbed = PCIV.from_formula("y ~ w + [x ~ z] | unit + year", data).fit()
    dummies = PCIV.from_formula("y ~ w + C(year) + [x ~ z] | unit", data).fit()
    assert list(absorbed.params.index) == ["x", "w"]
    assert_allclose(dummies.cov.loc[["x", "w"], ["x", "w"]], absorbed.cov)
    assert_allclose(dummies.fitted_values, absorbed.fitted_values)


def test_more_common_regressors_than_periods():
    data = panel(units=60, periods=6)
    names = [f"c{j}" for j in range(9)]
    data[names] = np.random.default_rng(1).standard_normal((len(data), 9))
    results = PCIV.from_formula(f"y ~ {' + '.join(names)} + [x ~ z] | unit + year", data).fit()
    assert_allclose(results.params, pciv(data, ["x"], ["z"], common=names, effects=["year"])[0])


def test_the_iterative_solver_equals_the_direct_one(monkeypatch):
    model = PCIV.from_formula("y ~ w + [x ~ z] | unit + year + kind:region", panel(missing=0.1))
    direct = model.fit()
    monkeypatch.setattr(effects, "DIRECT_LEVELS", 0)
    assert_same(model.fit(), direct)


def test_arrays_equal_the_formula():
    data = panel()
    arrays = PCIV(
        data.y, data[["w"]], data.x, data.z, unit=data.unit, varying=data.v, absorb=data.year
    )
    formula = PCIV.from_formula("y ~ w + [v] + [x ~ z] | unit + year", data)
    assert_same(arrays.fit(), formula.fit())
    assert list(arrays.fit().params.index) == ["v", "x", "w"]


def test_units_that_cannot_be_estimated_are_dropped_with_one_warning():
    data, formula = panel(), "y ~ w + [x ~ z] | unit + year"
    data.loc[data.unit == 1, "z"] = 0.1
    data.loc[data.unit == 2, "x"] = 7.7
    data = data[(data.unit != 0) | (data.year < 2002)]
    with pytest.warns(DroppedUnitsWarning, match="Dropped 3 units") as caught:
        results = PCIV.from_formula(formula, data).fit()
    assert sum(w.category is DroppedUnitsWarning for w in caught) == 1
    assert "no more rows" in results.dropped_units[0]
    assert "'z'" in results.dropped_units[1]
    assert "'x'" in results.dropped_units[2]
    assert_same(results, PCIV.from_formula(formula, data[data.unit > 2]).fit())


def test_units_whose_instrument_a_local_effect_absorbs_are_dropped():
    data = panel().assign(zone=lambda d: d.unit // 6)
    data["z"] = data.z.where(data.zone > 0, np.sin(data.year))
    with pytest.warns(DroppedUnitsWarning, match="not identified"):
        results = PCIV.from_formula("y ~ [x ~ z] | unit + zone:year", data).fit()
    assert list(results.dropped_units.index) == list(range(6))


@pytest.mark.parametrize("shape", ["{} | unit + year", "C(year) + {} | unit"])
@pytest.mark.parametrize("block", ["[x ~ national]", "[national ~ z]"])
def test_an_absorbed_instrument_or_regressor_is_an_error(shape, block):
    data = panel().assign(national=lambda d: np.sin(d.year))
    with pytest.raises(IdentificationError, match="'national'"):
        PCIV.from_formula("y ~ " + shape.format(block), data).fit()


def test_unit_trends_beside_period_effects_stay_out_of_params():
    data = panel().assign(trend=lambda d: d.year)
    with pytest.warns(NotEstimableWarning, match="'trend'"):
        results = PCIV.from_formula("y ~ [trend] + [x ~ z] | unit + year", data).fit()
    literal = pciv(data.assign(trend=data.year - 2007), ["x"], ["z"], ["trend"], effects=["year"])
    assert results.params.to_dict() == pytest.approx({"x": literal[0][1]})

    with pytest.warns(NotEstimableWarning), pytest.warns(CollinearityWarning):
        dummies = PCIV.from_formula("y ~ C(year) + [trend] + [x ~ z] | unit", data).fit()
    assert list(dummies.params.index) == ["x"]
    assert_same(dummies, results)


def test_a_panel_too_short_points_to_icrc():
    with pytest.raises(IdentificationError, match=r"No units are left.*ICRC"):
        PCIV.from_formula("y ~ [x ~ z] | unit", panel(periods=2)).fit()


def test_bates_kim_warns_only_when_something_is_common():
    data = panel()
    with pytest.warns(InferenceWarning, match="bates-kim"):
        PCIV.from_formula("y ~ [x ~ z] | unit + year", data).fit("bates-kim")
    notes = PCIV.from_formula("y ~ [x ~ z] | unit", data).fit("bates-kim").notes
    assert not any("bates-kim" in note for note in notes)


@pytest.mark.parametrize("corrected", [False, True])
def test_absorbed_unit_trends_stay_out_of_params_without_a_warning(corrected):
    data = panel().assign(trend=lambda d: d.year, age=lambda d: d.unit + d.year / 12)
    absorbed = PCIV.from_formula("y ~ [x ~ z] | unit + year + unit[year]", data)
    results = absorbed.fit(bias_correction=corrected)
    named = PCIV.from_formula("y ~ [trend] + [x ~ z] | unit + year", data)
    with pytest.warns(NotEstimableWarning):
        peer = named.fit(bias_correction=corrected)
    assert_same(results, peer)
    assert_allclose(results.predict(data), peer.fitted_values, atol=1e-8)
    with pytest.warns(CollinearityWarning, match="'age'"):
        alone = PCIV.from_formula("y ~ age + [x ~ z] | unit[year]", data).fit()
    assert list(alone.params.index) == ["x"]
