import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS
from crcmodels.datasets import simulate_bates_kim
from crcmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    MissingValueWarning,
    OptionError,
    WeakInstrumentWarning,
)
from crcmodels.models.pciv.cautions import small_sample_bias
from tests.literal.pciv import pciv
from tests.support import assert_same, finite_differences, panel

FORMULA = "y ~ w + [x ~ z] | unit + year"


@pytest.fixture(scope="module")
def data():
    return panel(units=16)


@pytest.fixture(scope="module")
def results(data):
    return PCIV.from_formula(FORMULA, data).fit()


def test_unit_f_statistics_equal_statsmodels(data):
    first = PCIV.from_formula("y ~ [v] + [x ~ z + z2] | unit", data, time="year").fit().first_stage
    peer = smf.ols("x ~ v + z + z2", data[data.unit == 5])
    hac = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}}
    ours = first.unit_f, first.robust_f, first.hac_f(3)
    for table, options in zip(ours, [{}, {"cov_type": "HC1"}, hac], strict=True):
        assert_allclose(table.loc[5, "x"], peer.fit(**options).f_test("z = 0, z2 = 0").fvalue)
    assert_allclose(first.unit_params.loc[5, "x"], peer.fit().params[["z", "z2"]])


def test_conditional_f_is_that_of_sanderson_and_windmeijer(data):
    results = PCIV.from_formula("y ~ [x + x2 ~ z + z2 + z3] | unit", data).fit()
    one = data[data.unit == 2]
    left = IV2SLS.from_formula("x ~ 1 + [x2 ~ z + z2 + z3]", one).fit().resids
    expected = smf.ols("left ~ z + z2 + z3", one.assign(left=left)).fit().fvalue * 3 / 2
    conditional = results.first_stage.conditional_f
    assert_allclose(conditional.loc[2, "x"], expected)
    cut = conditional.min(axis=1).median()
    assert list(results.late(cut).unit_params.index) == list(
        conditional.index[conditional.min(axis=1) > cut]
    )


def test_first_stage_and_reduced_form_are_mean_group_fits(data):
    results = PCIV.from_formula("y ~ w + [x ~ z + z2] | unit + year", data, weights="size").fit()
    first, reduced = (
        PCIV.from_formula(f"{name} ~ w + [z + z2] | unit + year", data, weights="size").fit()
        for name in ("x", "y")
    )
    assert_allclose(results.first_stage.params["x"], first.params[["z", "z2"]])
    assert_allclose(results.first_stage.std_errors["x"], first.std_errors[["z", "z2"]])
    assert_allclose(results.first_stage.f_statistic, first.wald_test("z = 0, z2 = 0").fvalue)
    assert_same(results.reduced_form, reduced)
    assert_allclose(results.reduced_form.predict(data), reduced.fitted_values)


def test_late_separates_compliers_from_defiers(data):
    data = data.assign(z=data.z.where(data.unit < 10, -data.z))
    results = PCIV.from_formula(FORMULA, data).fit()
    defiers = results.late(0, sign="negative")
    assert_same(defiers, PCIV.from_formula(FORMULA, data[data.unit >= 10]).fit())
    compliers = results.late(0, sign="positive", refit=False)
    assert compliers.n_units == len(compliers.unit_weights) == 10
    assert_allclose(compliers.params["x"], results.unit_params["x"][:10].mean())
    assert compliers.params["w"] == pytest.approx(results.params["w"])
    assert "LATE" in str(compliers.summary)


def test_late_needs_two_units(results):
    with pytest.raises(IdentificationError, match="Fewer than two"):
        results.late(results.first_stage.unit_f["x"].nlargest(2).mean())


def test_weak_units_are_named(data):
    data = data.assign(z=data.z.where(data.unit != 4, data.z3))
    with pytest.warns(WeakInstrumentWarning, match=r"1 of 16 units \(4\)"):
        PCIV.from_formula(FORMULA, data).fit()


def test_implicit_weights_are_shares_of_the_first_stage_covariance(data, results):
    x, z = (smf.ols(f"{v} ~ w + C(unit) + C(year)", data).fit().resid for v in "xz")
    products = (x * z).groupby(data.unit).sum()
    assert_allclose(results.implicit_weights, products / products.sum())


def test_implicit_weights_rebuild_fixed_effects_iv(data):
    results, peer = (m.from_formula("y ~ [x ~ z] | unit", data).fit() for m in (PCIV, TSLS))
    assert_allclose(results.implicit_weights @ results.unit_params["x"], peer.params["x"])


def test_heterogeneity(results):
    slopes, row = results.unit_params["x"], results.heterogeneity.loc["x"]
    assert_allclose(row["sd"], slopes.std())
    assert_allclose(row["sd_net"] ** 2, slopes.var() - (results.unit_std_errors["x"] ** 2).mean())
    assert_allclose(row["correlation"], slopes.corr(results.implicit_weights))


def test_mechanisms_carry_the_common_error(data, results):
    size = data.groupby("unit")["size"].first()

    def regression(counts):
        slopes = pciv(data, ["x"], ["z"], common=["w"], effects=["year"], counts=counts)[1]
        return np.polyfit(size, slopes[:, 0], 1, w=np.sqrt(counts))[::-1]

    table, scores = results.mechanisms("size"), finite_differences(regression, 16)
    assert list(table.index) == ["Intercept", "size"]
    assert_allclose(table["estimate"], regression(np.ones(16)))
    assert_allclose(table["std_error"], np.sqrt((scores**2).sum(axis=1) * 16 / 15), rtol=1e-6)
    pd.testing.assert_frame_equal(results.mechanisms(size[::-1]), table)
    pd.testing.assert_frame_equal(results.mechanisms("size", data=size.reset_index()), table)


def test_mechanisms_with_missing_or_constant_traits(data, results):
    size = data.groupby("unit")["size"].first()
    with pytest.warns(MissingValueWarning) as caught:
        table = results.mechanisms(size[2:])
    assert "unit 0, 1" in str(caught[-1].message)
    assert_allclose(table["estimate"], np.polyfit(size[2:], results.unit_params["x"][2:], 1)[::-1])
    with pytest.raises(IdentificationError, match="constant or collinear"):
        results.mechanisms("year")


@pytest.mark.parametrize("weights", [None, "size"])
def test_hausman_uses_the_difference_of_the_scores(data, weights):
    def gap(counts):
        ours = pciv(data, ["x"], ["z"], [], ["w"], ["year"], weights, counts)[0][0]
        rows = counts[data.unit] * (data[weights].to_numpy() if weights else 1)
        return np.array([ours - TSLS.from_formula(FORMULA, data, weights=rows).fit().params["x"]])

    test = PCIV.from_formula(FORMULA, data, weights=weights).fit(debiased=False).hausman()
    assert test.df == 1
    assert_allclose(test.difference["estimate"], gap(np.ones(16)))
    variance = (finite_differences(gap, 16) ** 2).sum()
    assert_allclose(test.stat, gap(np.ones(16)) ** 2 / variance, rtol=1e-6)


def test_a_mean_group_fit_has_no_first_stage(data):
    results = PCIV.from_formula("y ~ x + w | unit", data).fit()
    assert list(results.unit_params) == ["Intercept", "x", "w"]
    with pytest.raises(OptionError, match="no instruments"):
        results.late()


def test_the_small_sample_bias_is_predicted_and_warned_of():
    sim = simulate_bates_kim(30_000, 20)
    with pytest.warns(InferenceWarning, match="short for its instruments"):
        results = PCIV.from_formula(sim.formula, sim.data).fit()
    (predicted,) = small_sample_bias(results._fit, results._fit.residuals, in_time_order=False)
    assert predicted < -2 * results.std_errors["x"]
    assert abs(results.params["x"] - 1 - predicted) < 2 * results.std_errors["x"]
    assert not PCIV.from_formula(sim.formula, simulate_bates_kim(50, 100).data).fit().notes


def test_few_units_beside_period_effects_point_to_the_jackknife(data):
    with pytest.warns(InferenceWarning, match=r"only 16 clusters.*jackknife"):
        PCIV.from_formula(FORMULA, data).fit()


def test_hausman_after_averaging_over_some_units_compares_those_units(data):
    data = data.assign(z=data.z.where(data.unit < 10, -data.z))
    results = PCIV.from_formula("y ~ [x ~ z] | unit", data).fit()
    averaged, refitted = (results.late(0, sign="positive", refit=refit) for refit in (False, True))
    assert_allclose(averaged.hausman().difference, refitted.hausman().difference)
    assert_allclose(averaged.implicit_weights, refitted.implicit_weights)
