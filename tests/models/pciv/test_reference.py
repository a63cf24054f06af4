"""Figures from an independent dense implementation, from R's plm, and from the paper."""

import numpy as np
import pytest

from crcmodels import PCIV, TSLS
from crcmodels.datasets import simulate_bates_kim
from crcmodels.models.pciv.strength import hotelling

FORMULA = "logsales ~ 1 + [logprice ~ logtax] | state + year"


@pytest.fixture
def gasoline(real_data):
    return real_data("gasoline.csv")


def pair(results, term="logprice"):
    return results.params[term], results.std_errors[term]


def close(*values):
    return pytest.approx(values, abs=1e-6)


def test_covariances(gasoline):
    model = PCIV.from_formula(FORMULA, gasoline)
    assert pair(model.fit()) == close(-0.68075062, 0.09466395)
    assert pair(model.fit("jackknife")) == close(-0.68075062, 0.09862297)
    assert pair(model.fit("bates-kim", debiased=False)) == close(-0.68075062, 0.00843141)


def test_weights(gasoline):
    results = PCIV.from_formula(FORMULA, gasoline, weights="volume").fit()
    assert pair(results) == close(-0.67913532, 0.09615405)


def test_common_regressor_and_its_summary(gasoline):
    results = PCIV.from_formula(FORMULA.replace("1 +", "1 + logincome +"), gasoline).fit()
    assert pair(results) == close(-0.59863818, 0.08334043)
    assert pair(results, "logincome") == close(0.34790282, 0.06737403)
    assert "-0.5986 (0.0833)" in " ".join(str(results.summary()).split())


def test_late(gasoline):
    results = PCIV.from_formula(FORMULA, gasoline).fit()
    late = results.late(10)
    assert (late.n_units, list(late.dropped_units.index)) == (47, ["Georgia"])
    assert pair(late) == close(-0.66582607, 0.10124553)
    assert results.late(10, refit=False).params["logprice"] == pytest.approx(-0.68042320, abs=1e-6)


def test_units_and_first_stage(gasoline):
    results = PCIV.from_formula(FORMULA, gasoline).fit()
    first = results.first_stage
    assert results.unit_params.loc["California", "logprice"] == pytest.approx(-0.70061026, abs=1e-6)
    assert (first.params.iloc[0, 0], first.std_errors.iloc[0, 0]) == close(0.13831837, 0.02297084)
    unit_f = tuple(first.unit_f.loc[["Georgia", "California"], "logprice"])
    assert unit_f == close(7.933658, 156.585738)
    assert first.hotelling["logprice"] == pytest.approx(123.558876, abs=1e-6)


def test_fixed_effects_iv(gasoline):
    results = TSLS.from_formula(FORMULA, gasoline).fit("clustered")
    assert pair(results) == close(-1.22551128, 0.31117520)


def test_mean_group_equals_plm(real_data):
    formula = "np.log(gsp) ~ 1 + np.log(pcap) + np.log(pc) + np.log(emp) + unemp | state"
    results = PCIV.from_formula(formula, real_data("produc.csv")).fit()
    params = [2.6722392, -0.1048507, 0.2182539, 0.9334776, -0.0037216]
    std_errors = [0.4126515, 0.0799132, 0.0500862, 0.0750072, 0.0016427]
    assert list(results.params) == pytest.approx(params, abs=1e-7)
    assert list(results.std_errors) == pytest.approx(std_errors, abs=1e-7)


def test_hotelling_of_table_d5():
    table = """
        721.94 13.92 182.59 22.83 96.98 925.73 1684.51 553.34 7.81 65.81 5.16 2.57 63.60 585.79
        2.92 202.26 378.40 353.23 1000.56 276.81 1037.18 654.83 0.64 457.88 1207.74 311.03 66.90
        910.25 35.76 806.14 65.23 1067.34 350.58 542.76 148.33 321.95 48.56 160.17 645.35 852.93
        352.31 565.64 854.90 985.06 149.98 188.52 1249.75 33.15 626.07 572.51 67.84
    """
    assert hotelling(np.array(table.split(), dtype=float)) == pytest.approx(58.35, abs=0.01)


def test_table_c1_within_monte_carlo_error():
    draws, rows = 200, []
    for seed in range(draws):
        sim = simulate_bates_kim(seed=seed)
        fits = (model.from_formula(sim.formula, sim.data).fit() for model in (TSLS, PCIV))
        rows.append([(fit.params["x"] - 1, fit.std_errors["x"]) for fit in fits])
    (feiv, feiv_se), (pciv, pciv_se) = np.transpose(rows, (1, 2, 0))
    # Three standard errors of the difference from the paper's 500 draws.
    margin = 3 * np.sqrt(1 / draws + 1 / 500)
    assert feiv.mean() == pytest.approx(0.126, abs=0.021 * margin)
    assert not (abs(feiv) < 1.96 * feiv_se).any()
    assert pciv.mean() == pytest.approx(0.001, abs=0.017 * margin)
    assert pciv.std() == pytest.approx(0.017, abs=0.017 * margin / np.sqrt(2))
    assert np.mean(abs(pciv) < 1.96 * pciv_se) == pytest.approx(0.956, abs=0.22 * margin)


def test_bias_correction(gasoline):
    model = PCIV.from_formula(FORMULA, gasoline)
    results = model.fit(bias_correction=True)
    assert pair(results) == close(-0.90352786, 0.19658501)
    california = results.unit_params.loc["California", "logprice"]
    assert (results._coefficients.method.kappa, california) == close(3.87943709, -0.90608919)
    assert pair(model.fit("jackknife", bias_correction=True)) == close(-0.90352786, 0.20376603)


def test_bias_correction_with_a_common_regressor_and_weights(gasoline):
    formula = FORMULA.replace("1 +", "1 + logincome +")
    results = PCIV.from_formula(formula, gasoline, weights="volume").fit(bias_correction=True)
    assert (*pair(results), results.params["logincome"]) == close(
        -0.69568035, 0.13557293, 0.34454155
    )


@pytest.mark.parametrize("corrected", [False, True])
def test_the_robust_interval_belongs_to_the_corrected_estimate(gasoline, corrected):
    results = PCIV.from_formula(FORMULA, gasoline).fit(bias_correction=corrected)
    (interval,) = results.weak_iv_interval()
    assert (*interval, results.first_stage.pooled_f["logprice"]) == close(
        -1.38968674, -0.55804906, 58.827992
    )
    summary = " ".join(str(results.summary()).split())
    assert f"logprice {'-0.9035 0.1966 ' * (not corrected)}[-1.3897, -0.5580]" in summary
    assert "58.83" in summary


def test_cce_equals_plm(real_data):
    formula = "np.log(gsp) ~ 1 + np.log(pcap) + np.log(pc) + np.log(emp) + unemp | state"
    results = PCIV.from_formula(formula, real_data("produc.csv"), time="year", cce=True).fit()
    params = [0.0899850, 0.0335784, 0.6258659, -0.0031178]
    std_errors = [0.1176040, 0.0423362, 0.1071719, 0.0014389]
    assert list(results.params[1:]) == pytest.approx(params, abs=1e-7)
    assert list(results.std_errors[1:]) == pytest.approx(std_errors, abs=1e-7)
