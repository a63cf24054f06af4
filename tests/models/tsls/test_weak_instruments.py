"""The Anderson-Rubin set, the effective F, bootstrap-t p-values and the instruments' contrasts."""

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

from crcmodels import TSLS, exceptions
from crcmodels.datasets import simulate_multiple_lates
from tests.support import panel


@pytest.fixture(scope="module")
def data():
    data = panel(seed=3, units=40, periods=12, missing=0.1)
    return data.assign(y=data.y + data.x2 - data.groupby("unit").x.transform("mean"))


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2", "z3"], ["z3"], ["z3", "v"]])
@pytest.mark.parametrize("debiased", [False, True])
def test_the_unadjusted_set_equals_ivmodels(data, instruments, debiased):
    from ivmodels.tests import anderson_rubin_test, inverse_anderson_rubin_test

    formula = f"y ~ w + [x ~ {' + '.join(instruments)}]"
    pairs = TSLS.from_formula(formula, data).fit("unadjusted", debiased=debiased).weak_iv_interval()
    arrays = data[instruments].to_numpy(), data[["x"]].to_numpy(), data.y.to_numpy()
    options = {"C": data[["w"]].to_numpy(), "critical_values": "f" if debiased else "chi2"}
    theirs = inverse_anderson_rubin_test(*arrays, **options)
    assert pairs
    for b in np.tan(np.linspace(-1.57, 1.57, 41)):
        assert any(low <= b <= high for low, high in pairs) == (theirs(np.array([b])) <= 0)
    for end in np.ravel(pairs)[np.isfinite(pairs).ravel()]:
        assert anderson_rubin_test(*arrays, np.array([end]), **options)[1] == pytest.approx(0.05)


@pytest.mark.parametrize("debiased", [False, True])
def test_each_end_is_where_the_clusters_scores_fail_hotellings_test(data, debiased):
    from statsmodels.stats.multivariate import test_mvmean

    model = TSLS.from_formula("y ~ [x ~ z + z2] | unit", data, weights="size")
    (pair,) = model.fit(debiased=debiased).weak_iv_interval(0.99)
    net = data[["y", "x", "z", "z2"]].pipe(lambda d: d - d.groupby(data.unit).transform("mean"))
    for end in pair:
        scores = net[["z", "z2"]].mul((net.y - end * net.x) * data["size"], axis=0)
        assert test_mvmean(scores.groupby(data.unit).sum()).pvalue == pytest.approx(0.01)


@pytest.mark.parametrize("kind", ["rows", "two ways", "kernel"])
def test_each_end_is_where_the_score_test_turns_significant(data, kind):
    unit, year = (np.subtract.outer(*[data[name].to_numpy()] * 2) for name in ("unit", "year"))
    options, weights, count, nested = {
        "rows": ({"cov_type": "robust"}, np.eye(len(data)), len(data), 0),
        "two ways": ({"clusters": ["unit", "year"]}, (unit == 0) | (year == 0), 12, 50),
        "kernel": ({"cov_type": "driscoll-kraay", "bandwidth": 1}, (1 - abs(year) / 2), 12, 0),
    }[kind]
    results = TSLS.from_formula("y ~ w + [x ~ z] | unit + year", data).fit(**options)
    y, x, z = (
        IV2SLS.from_formula(f"{name} ~ 1 + w + C(unit) + C(year)", data).fit().resids.to_numpy()
        for name in "yxz"
    )
    factor = (len(data) - 1 - nested) / (len(data) - 52)
    (pair,) = results.weak_iv_interval()
    for end in pair:
        scores = z * (y - end * x)
        statistic = scores.sum() ** 2 / (scores @ weights.clip(min=0) @ scores * factor)
        assert stats.beta.sf(statistic / count, 0.5, (count - 1) / 2) == pytest.approx(0.05)


def test_the_set_covers_with_ten_instruments_for_twenty_clusters():
    data, missed = panel(units=20, periods=6), 0
    names = [f"n{j}" for j in range(10)]
    for seed in range(30):
        data[names] = np.random.default_rng(seed).standard_normal((len(data), 10))
        model = TSLS.from_formula(f"y ~ [x ~ {' + '.join(names)}] | unit", data)
        missed += not any(low <= 0 <= high for low, high in model.fit().weak_iv_interval())
    assert missed <= 4


def test_a_law_in_two_clusters_gives_an_unbounded_set_and_says_why(data):
    law = 1.0 * ((data.unit < 2) & (data.year > 2005))
    results = TSLS.from_formula("y ~ [x ~ z] | unit", data.assign(z=law, x=law + data.v / 10)).fit()
    with pytest.warns(exceptions.InferenceWarning, match="unbounded.*too few clusters carry"):
        assert results.weak_iv_interval() == [(-np.inf, np.inf)]


def test_the_set_follows_the_units_of_the_data(data):
    formula = "y ~ w + [x ~ z + z2] | unit"
    expected = TSLS.from_formula(formula, data).fit().weak_iv_interval()
    moved = data.assign(y=1e9 * data.y + 1e12 * data.x, z=1e-9 * data.z, x=data.x + 1e6)
    pairs = TSLS.from_formula(formula, moved).fit().weak_iv_interval()
    assert_allclose(np.array(pairs) / 1e9 - 1e3, expected, rtol=1e-5)


def test_where_there_is_no_set(data):
    for formula in ("y ~ x", "y ~ [x + x2 ~ z + z2]"):
        with pytest.raises(exceptions.OptionError, match="exactly one endogenous"):
            TSLS.from_formula(formula, data).fit().weak_iv_interval()
    few = TSLS.from_formula("y ~ [x ~ z + z2 + z3]", data).fit(clusters="kind")
    exact = TSLS.from_formula("size ~ [x ~ z] | unit", data).fit()
    for results in (few, exact):
        with pytest.warns(exceptions.NotEstimableWarning, match="is NaN"):
            assert np.isnan(results.weak_iv_interval()).all()
        assert "95% interval NaN" in str(results)


def test_the_effective_f_is_its_definition(data):
    first = TSLS.from_formula("y ~ w + [x ~ z + z2 + z3]", data).fit(clusters="unit").first_stage
    names = ["z", "z2", "z3"]
    peer = IV2SLS.from_formula("x ~ 1 + w + z + z2 + z3", data)
    peer = peer.fit(cov_type="clustered", clusters=data.unit)
    net = np.array([IV2SLS.from_formula(f"{z} ~ 1 + w", data).fit().resids for z in names])
    q, pi = net @ net.T, peer.params[names].to_numpy()
    expected = pi @ q @ pi / np.trace(peer.cov.loc[names, names] @ q)
    assert first.effective_f["x"] == pytest.approx(expected)
    assert f"{expected:.2f}" in str(first.summary).replace(",", "")
    with pytest.warns(exceptions.NotEstimableWarning, match="conditional_f"):
        assert (
            TSLS.from_formula("y ~ [x + x2 ~ z + z2]", data).fit().first_stage.effective_f.hasnans
        )


def test_bootstrap_pvalues_agree_with_the_studentized_interval(data):
    model = TSLS.from_formula("y ~ x2 + z3 + [x ~ z + z2] | unit", data)
    results = model.fit("bootstrap", reps=199, seed=0)
    pvalues = results.bootstrap_pvalues
    assert pvalues["x"] == 2 / 200
    for term in ("x2", "z3"):
        for step, excluded in [(0.02, True), (-0.02, False)]:
            interval = results.conf_int(alpha=pvalues[term] + step, method="studentized").loc[term]
            assert (interval.prod() > 0) == excluded
    with pytest.raises(exceptions.OptionError, match="cov_type='bootstrap'"):
        _ = model.fit().bootstrap_pvalues


def test_a_levels_contrast_with_the_base_is_its_late():
    sim = simulate_multiple_lates()
    results = TSLS.from_formula(sim.formula, sim.data).fit()
    table = results.instrument_effects
    assert table["estimate"].iloc[0] > 20
    assert_allclose(table["vs_other_levels"], table["estimate"])
    assert (abs(table["vs_base_level"] - [8, 0, -5]) < 2.5 * table["vs_base_level_std_error"]).all()
    assert_allclose(table["vs_base_level"] @ table["weight"], results.params["treated"])
    pair = TSLS.from_formula("y ~ [treated ~ offer]", sim.data.query("offer in (0, 3)")).fit()
    assert_allclose(table.iloc[2, -2:], pair.tidy().iloc[1, :2])


def test_contrasts_hold_other_instruments_fixed(data):
    options = {"clusters": "unit", "debiased": True}
    data = data.assign(b=1 * (data.kind == "b"), c=1 * (data.kind == "c"))
    table = TSLS.from_formula("y ~ [x ~ kind + z] | year", data).fit(**options).instrument_effects
    alone = TSLS.from_formula("y ~ b + z + [x ~ c] | year", data).fit(**options)
    assert_allclose(table.loc["kind[T.c]"].iloc[-2:], alone.tidy().loc["x"].iloc[:2])
    assert table.loc["z"].iloc[-3:].isna().all()
    assert (
        "vs_base_level" not in TSLS.from_formula("y ~ [x ~ b + z]", data).fit().instrument_effects
    )


def test_the_interval_is_the_same_whether_unit_effects_are_absorbed_or_dummies():
    data = panel(units=60, periods=2)
    absorbed, dummies = (
        TSLS.from_formula(formula, data).fit(clusters="unit").weak_iv_interval()
        for formula in ("y ~ w + [x ~ z] | unit", "y ~ w + C(unit) + [x ~ z]")
    )
    assert np.isfinite(absorbed).all()
    assert_allclose(dummies, absorbed)
