"""Two-way clusters, kernels over time and absorbed slopes."""

import pickle

import numpy as np
import pytest
from linearmodels import IV2SLS, PanelOLS
from linearmodels.iv.covariance import KERNEL_LOOKUP
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, TSLS, compare, exceptions
from tests.support import assert_same, assert_scores_are_derivatives, fit, panel

FORMULA = "y ~ 1 + w + [x ~ z + z2 + z3]"
BOTH = ["unit", "year"]


@pytest.fixture(scope="module")
def data():
    return panel(missing=0.1).sample(frac=1, random_state=0)


@pytest.mark.parametrize("debiased", [False, True])
def test_two_way_clusters_equal_linearmodels(data, debiased):
    model = TSLS.from_formula(FORMULA, data, weights="size")
    peer = IV2SLS.from_formula(FORMULA, data, weights=data["size"])
    peer = peer.fit(cov_type="clustered", clusters=data[BOTH], debiased=debiased)
    index = data.set_index(BOTH).index
    for clusters in (BOTH, data[BOTH], data[BOTH].to_numpy(), index, (data.unit, data.year.values)):
        assert_allclose(model.fit("clustered", clusters=clusters, debiased=debiased).cov, peer.cov)
    results = TSLS.from_linearmodels(peer).fit("clustered", debiased=debiased)
    assert_allclose(pickle.loads(pickle.dumps(results)).cov, peer.cov)
    first = peer.first_stage.individual["x"].std_errors[-3:]
    assert_allclose(results.first_stage.std_errors["x"], first)


@pytest.mark.parametrize("kernel", KERNEL_LOOKUP)
@pytest.mark.parametrize("bandwidth", [None, 4.5])
def test_kernels_equal_linearmodels(data, kernel, bandwidth):
    options = {"cov_type": "kernel", "kernel": kernel, "bandwidth": bandwidth, "debiased": True}
    peer = IV2SLS.from_formula(FORMULA, data).fit(**options)
    results = TSLS.from_formula(FORMULA, data, unit="unit").fit(**options)
    assert_allclose(results.cov, peer.cov)
    assert_allclose(results.conf_int(), peer.conf_int())
    assert results.cov_config == peer.cov_config


def test_a_time_series_is_put_in_the_order_of_its_periods(data):
    data = data.assign(day=data.index)
    expected = TSLS.from_formula(FORMULA, data.sort_index()).fit("kernel", bandwidth=5)
    assert_same(TSLS.from_formula(FORMULA, data, time="day").fit("kernel", bandwidth=5), expected)


@pytest.mark.parametrize("options", [{}, {"kernel": "parzen", "bandwidth": 5}])
def test_driscoll_kraay_equals_panel_ols(data, options):
    indexed, periods = data.set_index(BOTH), data.year.nunique()
    peer = PanelOLS.from_formula("y ~ w + x + EntityEffects", indexed)
    unscaled = {"debiased": False, "auto_df": False, "count_effects": False}
    peer = peer.fit(cov_type="kernel", **unscaled, **options)
    model = TSLS.from_formula("y ~ w + x | unit", indexed)
    assert_same(model.fit("driscoll-kraay", **options), peer)
    results = model.fit("driscoll-kraay", bandwidth=0, debiased=True)
    assert_allclose(results.tidy(), model.fit(clusters="year", debiased=True).tidy())
    assert f"Driscoll-Kraay over year ({periods}), bartlett" in str(results)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_against_pyfixest(data):
    import pyfixest as pf

    def peer(vcov, rule="full", **options):
        ssc = pf.ssc(k_fixef=rule, G_df="conventional")
        formula = "y ~ w | unit + year | x ~ z + z2 + z3"
        return pf.feols(formula, data, ssc=ssc).vcov(vcov, **options).se()[["w", "x"]]

    model = TSLS.from_formula(f"{FORMULA} | unit + year", data)
    two_way = model.fit("clustered", clusters=BOTH, debiased=True)
    assert_allclose(two_way.std_errors, peer({"CRV1": "unit+year"}))
    over_time = model.fit("driscoll-kraay", bandwidth=3, debiased=True).conventional_std_errors
    lags = {"lag": 3, "time_id": "year", "panel_id": "unit"}
    assert_allclose(over_time, peer("DK", vcov_kwargs=lags))
    assert "pass extra_df=-23." in model.fit(debiased=True).notes[-1]
    unnested = model.fit("clustered", debiased=True, extra_df=-23)
    assert_allclose(unnested.std_errors, peer({"CRV1": "unit"}, "nonnested"))
    assert not any("nested" in note for note in unnested.notes)


def test_lees_term_enters_every_sum(data):
    data = data.sort_index()
    model = TSLS.from_formula(FORMULA, data, unit="unit", time="year")
    scores = model.fit()._estimator()(None, True).scores
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in BOTH}
    apart = [np.abs(np.subtract.outer(t, t)) for t in (data.year.values, np.arange(len(data)))]
    for results, weights in [
        (model.fit(clusters=BOTH), same["unit"] | same["year"]),
        (model.fit("driscoll-kraay", bandwidth=2), (1 - apart[0] / 3).clip(min=0)),
        (model.fit(bandwidth=2), (1 - apart[1] / 3).clip(min=0)),
    ]:
        assert_allclose(results.cov, scores @ weights @ scores.T)
        assert abs(results.std_errors / results.conventional_std_errors - 1).max() > 1e-3
        assert "multiple-LATEs-robust" in str(results)
    upgraded = TSLS.from_linearmodels(IV2SLS.from_formula(FORMULA, data).fit(cov_type="kernel"))
    assert_same(upgraded.fit(), model.fit(kernel="bartlett"))


def test_reports_name_both_ways(data):
    results = TSLS.from_formula(FORMULA, data).fit(clusters=BOTH, debiased=True)
    for report in (results, results.first_stage, compare([results])):
        assert "unit (24) and year (14)" in " ".join(str(report).split())
    assert results.wald_test("x").df_denom == 13


def test_a_missing_label_in_either_way_drops_the_row(data):
    holes = data.assign(year=data.year.mask(data.v > 1))
    with pytest.warns(exceptions.MissingValueWarning, match="year"):
        results = TSLS.from_formula(FORMULA, holes).fit(clusters=BOTH)
    assert_same(results, TSLS.from_formula(FORMULA, holes.dropna()).fit(clusters=BOTH))
    assert results.model.dependent.shape == (results.nobs, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "bootstrap", "clusters": BOTH}, "cannot cluster in two ways"),
        ({"clusters": [*BOTH, "kind"]}, "has 3 columns"),
        ({"cov_type": "kernel", "clusters": "unit"}, "does not cluster"),
        ({"cov_type": "robust", "bandwidth": 2}, "takes no kernel"),
        ({"kernel": "barlett"}, "Did you mean 'bartlett'"),
        ({"bandwidth": -1}, "at least 0"),
        ({"bandwidth": 5000}, "must be below"),
        ({"cov_type": "driscoll-kraay"}, "needs the period"),
        ({"debiased": True, "extra_df": 5000}, "must be below"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(exceptions.OptionError, match=message):
        TSLS.from_formula(FORMULA, data).fit(**options)


def test_periods_must_have_an_order(data):
    data = data.assign(kind=data.kind.map({"a": "Jan", "b": "Feb", "c": "Mar"}))
    with pytest.raises(exceptions.DataError, match="pass time="):
        TSLS.from_formula(f"{FORMULA} | unit + kind", data).fit("driscoll-kraay")


@pytest.mark.parametrize("model", [PCIV, ICRC, GCRC])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "kernel"},
        {"cov_type": "driscoll-kraay"},
        {"cov_type": "kernel", "bandwidth": 3},
        {"cov_type": "kernel", "kernel": "bartlett"},
        {"clusters": BOTH},
    ],
)
def test_the_other_models_say_what_to_use_instead(data, model, options):
    with pytest.raises(exceptions.OptionError, match=r"Only TSLS.*Cluster by the unit"):
        fit(model, data, **options)


def test_absorbed_slopes_equal_dummies_times_the_variable(data):
    data = data.assign(t=data.year - 2006)
    absorbed = TSLS.from_formula(f"{FORMULA} | unit + year + unit[year]", data, weights="size")
    dummies = f"{FORMULA} + C(unit) + C(year) + C(unit):t"
    with pytest.warns(exceptions.CollinearityWarning):
        expected = TSLS.from_formula(dummies, data, weights="size").fit(
            clusters="unit", debiased=True
        )
    results = absorbed.fit(debiased=True)
    assert_allclose(results.tidy(), expected.tidy().loc[["w", "x"]])
    assert results.df_resid == expected.df_resid
    assert "unit, unit[year], year" in str(results)
    new = data.assign(year=data.year.to_numpy()[::-1], t=data.t.to_numpy()[::-1])
    assert_allclose(results.predict(new), expected.predict(new))


def test_absorbed_slopes_in_scores_and_draws():
    data = panel(units=6, periods=7)
    results = TSLS.from_formula(f"{FORMULA} | unit[year]", data).fit("jackknife")
    assert_scores_are_derivatives(results._estimator(), len(data))
    fits = [TSLS.from_formula(results.model.formula, data[data.unit != u]).fit() for u in range(6)]
    assert_allclose(results.std_errors, np.std([f.params for f in fits], axis=0) * np.sqrt(5))


def test_a_slope_that_one_row_leaves_open_predicts_only_that_row(data):
    sample = data[(data.unit > 0) | (data.year == data.year[data.unit == 0].max())]
    results = TSLS.from_formula("y ~ w | unit[year]", sample).fit()
    assert_allclose(results.predict(sample), results.fitted_values)
    with pytest.warns(exceptions.PredictionWarning, match="unit 0, whose rows"):
        predictions = results.predict(data)
    assert set(predictions.dropna().index) == set(sample.index)
