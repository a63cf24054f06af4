import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.linalg import inv
from numpy.testing import assert_allclose

from crcmodels import TSLS, exceptions
from crcmodels.datasets import simulate_multiple_lates
from tests.support import assert_same, assert_scores_are_derivatives, panel

FORMULA = "y ~ w + [x ~ z + z2 + z3]"


@pytest.fixture(scope="module")
def data():
    return panel(units=12, periods=8).assign(one=1.0, d=lambda d: 1 * (d.x + 3 * d.v > 0))


def equation_2_18(y, x, z, weighting):
    """Lee's estimate and covariance, term by term, with L in place of Z as in (2.20)."""
    n = len(y)
    xz, ll = x.T @ z / n, weighting.T @ weighting / n
    h = xz @ inv(ll) @ xz.T
    beta = inv(h) @ xz @ inv(ll) @ z.T @ y / n
    e = y - x @ beta
    ze = z.T @ e / n
    psi = np.array(
        [
            xz @ inv(ll) @ (z[i] * e[i] - ze)
            + (np.outer(x[i], z[i]) - xz) @ inv(ll) @ ze
            + xz @ inv(ll) @ (ll - np.outer(weighting[i], weighting[i])) @ inv(ll) @ ze
            for i in range(n)
        ]
    )
    return beta, inv(h) @ (psi.T @ psi / n) @ inv(h) / n


@pytest.mark.parametrize("columns", [None, ["one", "w", "v", "z2", "x2"]])
def test_the_short_formula_equals_the_papers(data, columns):
    results = TSLS.from_formula(FORMULA, data).fit(weight_matrix=columns)
    x, z = data[["one", "w", "x"]].to_numpy(), data[["one", "w", "z", "z2", "z3"]].to_numpy()
    weighting = z if columns is None else data[columns].to_numpy()
    params, cov = equation_2_18(data.y.to_numpy(), x, z, weighting)
    assert_allclose(results.params, params)
    assert_allclose(results.cov, cov)
    assert_allclose(results.resids, data.y - x @ params)
    assert abs(results.std_errors / results.conventional_std_errors - 1).max() > 1e-3


def test_exact_identification_gives_the_conventional_covariance(data):
    model = TSLS.from_formula("y ~ w + [x ~ z] | unit + year", data, weights="size")
    assert_allclose(model.fit().cov, model.fit("clustered").cov)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("y ~ w + [x + x2 ~ z + z2 + z3] | unit + year", {}),
        (FORMULA, {"weight_matrix": ["one", "w", "v", "z2", "x2"]}),
        ("y ~ w + [d ~ z + z2]", {"propensity_score": True}),
    ],
)
def test_scores_equal_finite_differences(data, formula, options):
    results = TSLS.from_formula(formula, data, weights="size").fit(**options)
    assert_scores_are_derivatives(results._estimator(), len(data))


def test_the_propensity_score_is_a_logit(data):
    results = TSLS.from_formula("y ~ w + [d ~ z + z2]", data).fit("robust", propensity_score=True)
    score = smf.logit("d ~ w + z + z2", data).fit(disp=False).predict()
    assert_same(results, TSLS.from_formula("y ~ w + [d ~ p]", data.assign(p=score)).fit("robust"))
    with pytest.raises(exceptions.IdentificationError, match="perfectly"):
        TSLS.from_formula("y ~ [d ~ x + v]", data).fit(propensity_score=True)
    with pytest.raises(exceptions.OptionError, match="0 or 1"):
        TSLS.from_formula(FORMULA, data).fit(propensity_score=True)


def test_instrument_effects_average_to_the_estimate(data):
    results = TSLS.from_formula(f"{FORMULA} | unit", data, weights="size").fit()
    table = results.instrument_effects
    alone = TSLS.from_formula("y ~ w + [x ~ z2] | unit", data, weights="size").fit()
    assert_allclose(table["estimate"] @ table["weight"], results.params["x"])
    assert_allclose(table.loc["z2"].iloc[:6], alone.tidy().loc["x"])


def test_the_summary_names_the_covariance_and_shows_the_conventional_one(data):
    results = TSLS.from_formula(FORMULA, data).fit()
    line = next(line for line in str(results.summary).splitlines() if line.startswith("x "))
    errors = results.std_errors["x"], results.conventional_std_errors["x"]
    assert line.split()[2:4] == [f"({error:.4f})" for error in errors]
    assert "multiple-LATEs-robust" in str(results.summary)


def test_j_is_nan_with_its_reason_when_exactly_identified(data):
    test = TSLS.from_formula("y ~ [x ~ z]", data).fit().j_stat
    assert np.isnan([test.stat, test.pval]).all()
    assert "not over-identified" in str(test)


def test_collinear_instruments_are_dropped_by_name(data):
    data = data.assign(total=data.z + data.z2)
    with pytest.warns(exceptions.CollinearityWarning, match="instruments: 'total'"):
        results = TSLS.from_formula("y ~ [x ~ z + z2 + total]", data).fit()
    assert_same(results, TSLS.from_formula("y ~ [x ~ z + z2]", data).fit())
    with pytest.raises(exceptions.IdentificationError, match=r"Too few instruments.*'size'"):
        TSLS.from_formula("y ~ [x ~ size] | unit", data).fit()


def test_weak_instruments_warn(data):
    with pytest.warns(exceptions.WeakInstrumentWarning, match="'x'"):
        TSLS.from_formula("y ~ [x ~ z3]", data).fit()


def test_clusters_may_cut_across_absorbed_effects(data):
    absorbed = TSLS.from_formula(f"{FORMULA} | year", data).fit(clusters="unit")
    dummies = TSLS.from_formula(f"{FORMULA} + C(year)", data).fit(clusters="unit")
    assert_allclose(absorbed.cov, dummies.cov.loc[["w", "x"], ["w", "x"]])


@pytest.mark.filterwarnings("error::crcmodels.exceptions.WeakInstrumentWarning")
def test_unequal_lates_need_a_stronger_first_stage():
    small, large = simulate_multiple_lates(1000), simulate_multiple_lates(5000)
    with pytest.warns(exceptions.WeakInstrumentWarning, match="very different effects"):
        results = TSLS.from_formula(small.formula, small.data).fit()
    assert results.first_stage.f_statistic["treated"] > 10
    one_effect = small.data.assign(y=small.data.treated + np.sin(small.data.index))
    assert not TSLS.from_formula(small.formula, one_effect).fit().notes
    assert not TSLS.from_formula(large.formula, large.data).fit().notes


def test_conventional_errors_warn_only_where_lates_differ():
    sim = simulate_multiple_lates()
    with pytest.warns(exceptions.InferenceWarning, match="times the conventional one"):
        TSLS.from_formula(sim.formula, sim.data).fit("robust")
    one_effect = sim.data.assign(y=sim.data.treated + np.sin(sim.data.index))
    assert not TSLS.from_formula(sim.formula, one_effect).fit("robust").notes
