import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import GCRC, TSLS, compare, exceptions
from crcmodels.datasets import simulate_masten_torgovitsky
from crcmodels.numerics import ranks
from tests.support import assert_same, panel

FORMULA = "y ~ [x ~ z]"


@pytest.fixture(scope="module")
def data():
    return simulate_masten_torgovitsky(3000).data


@pytest.fixture(scope="module")
def model(data):
    return GCRC.from_formula(FORMULA, data)


@pytest.mark.parametrize("cov_type", ["analytic", "bootstrap"])
def test_further_tables_equal_separate_fits(model, cov_type):
    def fit(**options):
        draws = {"reps": 15, "seed": 3} if cov_type == "bootstrap" else {}
        return model.fit(cov_type, **{"bandwidth": 0.05, **draws, **options})

    results = fit(rank_range=[(0.2, 0.4), (0.5, 0.9)])
    parts = results.by_range
    assert_allclose(parts.loc["[0.5, 0.9]"], fit(rank_range=(0.5, 0.9)).tidy())
    assert_allclose(results.params["x"], parts.xs("x", level=1)["estimate"] @ np.array([1, 2]) / 3)
    assert_allclose(results.average_effect("x"), results.tidy().loc[["x"]], rtol=1e-6)
    assert_allclose(fit().sensitivity([0.1]).loc[0.1], fit(bandwidth=0.1).tidy())
    assert_allclose(fit().local_effects().loc[0.51], fit(average=[0.51]).tidy().loc["x"])


def test_sensitivity_over_degrees_and_quantiles_equals_separate_fits():
    model = GCRC.from_formula("y ~ w + [x ~ z]", panel())
    results = model.fit(reps=5, seed=0)
    table = results.sensitivity(degrees=[0, 1], quantiles=[20, 50])
    assert table.index.names == ["quantiles", "degree", "bandwidth", "term"]
    for quantiles, degree in [(20, 0), (20, 1), (50, 0), (50, 1)]:
        other = model.fit(reps=5, seed=0, quantiles=quantiles, degree=degree)
        assert_allclose(table.loc[quantiles, degree, other.bandwidth], other.tidy())
    both = results.sensitivity(degrees=[0, 1])
    assert_allclose(both.loc[0], results.sensitivity())
    assert_allclose(both.loc[1], other.sensitivity())
    assert_allclose(other.average_effect("x"), other.tidy().loc[["x"]], rtol=1e-6)


def test_further_tables_reuse_the_ranks_of_each_draw(monkeypatch):
    results = GCRC.from_formula("y ~ w + [x ~ z]", panel()).fit(reps=12, seed=0, quantiles=300)
    stored, calls, solve = pickle.loads(pickle.dumps(results)), [], ranks.quantile_process
    monkeypatch.setattr(
        ranks, "quantile_process", lambda *a, **k: calls.append(1) or solve(*a, **k)
    )
    table = results.sensitivity()
    results.average_effect("x"), results.effect_on_treated(0), results.local_effects()
    results.late()
    assert len(calls) == 5  # The full sample, once for each.
    assert_allclose(stored.sensitivity(), table, rtol=1e-12)
    assert len(calls) == 5 + 1 + 12


def test_range_test_equals_the_contrast_of_separate_fits(model):
    parts = [(0.2, 0.4), (0.4, 0.6), (0.7, 0.9)]
    options = {"bandwidth": 0.05, "reps": 20, "seed": 0}
    fits = [model.fit(rank_range=part, **options) for part in parts]
    gaps = np.array([fit.params["x"] - fits[0].params["x"] for fit in fits[1:]])
    draws = [fit.bootstrap_params["x"] - fits[0].bootstrap_params["x"] for fit in fits[1:]]
    results = model.fit(rank_range=parts, **options)
    test = results.range_test("x")
    assert (test.stat, test.df) == (pytest.approx(gaps @ np.linalg.solve(np.cov(draws), gaps)), 2)
    early = replace(results, _inference=replace(results._inference, cov=results.cov.to_numpy()))
    assert early.range_test().stat == pytest.approx(test.stat)
    assert np.isnan(model.fit("none", rank_range=parts).range_test().pval)


@pytest.mark.parametrize("clusters", [None, "unit"])
def test_the_first_stage_f_of_compare_is_that_of_tsls(clusters):
    formula, data = "y ~ w + [x ~ z + z2]", panel()
    ours = GCRC.from_formula(formula, data, weights="size").fit("analytic", clusters=clusters)
    peer = TSLS.from_formula(formula, data, weights="size").fit(clusters=clusters)
    assert_allclose(ours.first_stage.robust_f, peer.first_stage.f_statistic)
    assert_allclose(ours.first_stage.f_statistic, peer.first_stage.classical_f)
    assert str(compare([ours, peer])).count(f"{peer.first_stage.f_statistic['x']:,.1f}") == 2
    first = replace(ours.first_stage, _robust_f=None)
    early = replace(ours, _details=replace(ours._details, first_stage=first))
    assert_allclose(early.first_stage.robust_f, peer.first_stage.f_statistic)


def test_first_stage_equals_statsmodels(data, model):
    first = model.fit("none").first_stage
    peer = smf.quantreg("x ~ z", data).fit(0.7)
    assert first.params.loc[0.7, ("x", "z")] == pytest.approx(peer.params["z"], abs=2e-3)
    # The two estimate the density differently.
    assert first.std_errors.loc[0.7, ("x", "z")] == pytest.approx(peer.bse["z"], rel=0.15)
    assert_allclose(first.quantile_f["x"], (first.params / first.std_errors)["x", "z"] ** 2)
    assert first.f_statistic["x"] == pytest.approx(smf.ols("x ~ z", data).fit().fvalue)


def test_duplicated_rows_in_clusters_do_not_strengthen_the_first_stage(data, model):
    doubled = GCRC.from_formula(FORMULA, pd.concat([data] * 2).reset_index())
    clustered = doubled.fit("none", clusters="index").first_stage.quantile_f
    ratio = clustered / model.fit("none").first_stage.quantile_f
    assert ratio["x"].median() == pytest.approx(1, abs=0.1)


def test_weak_ranks_warn_and_late_leaves_them_out(model):
    with pytest.warns(exceptions.WeakInstrumentWarning, match=r"\[0, 0.15\]"):
        model.fit("none", rank_range=(0, 0.15))
    with warnings.catch_warnings(action="error"):
        results = model.fit("analytic", rank_range=(0.1, 1))
        late = results.late(20)
    by_quantile = results.first_stage.quantile_f["x"]
    start = by_quantile.index[by_quantile <= 20].max() + 0.01
    assert_same(late, model.fit("analytic", bandwidth=results.bandwidth, rank_range=(start, 1)))
    with pytest.raises(exceptions.IdentificationError, match="none of the ranks"):
        results.late(1e6)


def test_average_effect_of_a_quadratic():
    rng = np.random.default_rng(0)
    z, v = rng.standard_normal((2, 4000))
    data = pd.DataFrame({"z": z, "x": 1 + z + v})
    data["y"] = (1 + 0.5 * v) * data.x + (0.3 + 0.1 * v) * data.x**2 + v
    row = GCRC.from_formula("y ~ I(x**2) + [x ~ z]", data).fit("analytic").average_effect("x")
    # E[1 + 0.5 v + 2 (0.3 + 0.1 v)(1 + z + v)] = 1.8.
    assert abs(row.loc["x", "estimate"] - 1.8) < 3 * row.loc["x", "std_error"] < 0.2


def test_effect_on_treated_averages_the_local_fits_of_rows_at_x(data):
    data = data.round({"x": 1})
    results = GCRC.from_formula(FORMULA, data).fit("none", average="sample", bandwidth=0.2)
    expected = results.local_params.loc[results.ranks[data.x == 0.5]].mean()
    assert_allclose(results.effect_on_treated(0.5)["estimate"], expected)
    assert_allclose(results.effect_on_treated([0, 0.5]).loc[0.5, "estimate"], expected)
    with pytest.raises(exceptions.IdentificationError, match="No row"):
        results.effect_on_treated(99)


def test_an_irrelevant_instrument_does_not_look_strong_in_the_tails():
    def outermost(seed):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.standard_normal((300, 2)), columns=["x", "y"])
        model = GCRC.from_formula(FORMULA, data.assign(z=rng.integers(2, size=300)))
        return model.fit("none", bandwidth=0.2).first_stage.quantile_f["x"].iloc[[0, -1]].tolist()

    # The 5% test rejects about 19% of the time at the quantiles 0.02 and 0.98.
    assert (np.array([outermost(seed) for seed in range(60)]) > 3.84).mean() < 0.1


def test_late_warns_when_it_keeps_a_sliver_of_the_ranks(model):
    results = model.fit("none")
    with pytest.warns(exceptions.WeakInstrumentWarning, match="by chance"):
        results.late(results.first_stage.quantile_f["x"].max() - 1e-6)


@pytest.mark.filterwarnings("error::crcmodels.exceptions.InferenceWarning")
def test_a_wide_bandwidth_warns_of_smoothing_bias(model):
    default = model.fit("analytic")
    assert "bias from smoothing" in str(default.summary)
    with pytest.warns(exceptions.InferenceWarning, match="2.0 times the default"):
        model.fit("analytic", bandwidth=2 * default.bandwidth)
    assert model.fit("analytic", bandwidth=1.4 * default.bandwidth).notes == default.notes
    assert not model.fit("none", bandwidth=2 * default.bandwidth).notes
