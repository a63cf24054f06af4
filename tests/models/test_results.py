"""The interface that all results share."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS, exceptions
from tests.support import FORMULAS, assert_same, fit, panel


@pytest.fixture(params=FORMULAS, scope="module")
def results(request):
    return fit(request.param, panel())


def test_both_families_of_names(results):
    pairs = [("bse", "std_errors"), ("tvalues", "tstats"), ("resid", "resids")]
    for first, second in [*pairs, ("fittedvalues", "fitted_values")]:
        pd.testing.assert_series_equal(getattr(results, first), getattr(results, second))
    assert_allclose(np.diag(results.cov_params()), results.bse**2)
    assert results.summary() is results.summary
    assert results.model.exog_names == list(results.params.index)
    assert results.model.endog_names == "y"
    interval = results.conf_int(level=0.9)
    for same in (results.conf_int(0.9), results.conf_int(0.1), results.conf_int(alpha=0.1)):
        pd.testing.assert_frame_equal(same, interval)


def test_results_are_immutable(results):
    before = results.tidy()
    with pytest.raises(AttributeError):
        results.params = None
    for handed_out in (results.params, results.cov, results.tidy(), results.std_errors):
        handed_out.iloc[0] = 99.0
        handed_out.index.name = "changed"
    pd.testing.assert_frame_equal(results.tidy(), before)


def test_tests_equal_statsmodels():
    formula = "y ~ np.exp(w) + C(kind) + x + x:w"
    ours = TSLS.from_formula(formula, panel()).fit("unadjusted", debiased=True)
    peer = smf.ols(formula, panel()).fit()
    assert_allclose(ours.pvalues, peer.pvalues[ours.params.index])
    text = "np.exp(w) + 2 * x = 1, C(kind)[T.b] = x:w / 4"
    mine, theirs = ours.t_test(text), peer.t_test(text)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        assert_allclose(getattr(mine, name), getattr(theirs, name))
    assert_allclose(mine.conf_int(), theirs.conf_int())
    joint = ours.wald_test(formula=text)
    assert_allclose(
        (joint.fvalue, joint.pval), (peer.f_test(text).fvalue, peer.f_test(text).pvalue)
    )
    assert ours.wald_test(np.eye(6)[1:]).fvalue == pytest.approx(peer.fvalue)


@pytest.mark.parametrize(
    ("text", "message"),
    [("ww = 0", "'ww' .*Did you mean 'w'"), ("x * w = 0", "not a linear"), ("", "not a linear")],
)
def test_bad_restrictions(results, text, message):
    with pytest.raises(exceptions.FormulaError, match=message):
        results.t_test(text)


@pytest.mark.parametrize("model", FORMULAS)
def test_without_a_covariance_the_summary_says_why(model):
    results = fit(model, panel(), cov_type="none")
    assert results.std_errors.isna().all()
    assert "standard errors and tests are NaN" in str(results.summary)
    assert "not available" in str(results.wald_test("x = 0"))


def test_pickles_round_trip(results):
    text = str(results.summary)
    restored = pickle.loads(pickle.dumps(results))
    assert_same(restored, results)
    assert str(restored.summary) == text
    assert_allclose(restored.predict(panel()), results.fitted_values)


def test_pickles_hold_neither_the_namespace_nor_unused_columns():
    secret = "a variable that the formula does not use"  # noqa: F841

    def doubled(values):
        return 2 * values

    data = panel().assign(unused="a column that the formula does not use")
    results = PCIV.from_formula("y ~ doubled(w) + [x ~ z] | unit", data).fit()
    expected = results.mechanisms("size")
    stored = pickle.dumps(results)
    assert b"does not use" not in stored
    restored = pickle.loads(stored)
    assert_allclose(restored.predict(data), results.fitted_values)
    assert_allclose(restored.mechanisms("size", data=data), expected)
    with pytest.raises(exceptions.FormulaError, match="pickle"):
        restored.mechanisms("size")


@pytest.mark.parametrize(
    ("spec", "matrix", "values"),
    [
        ("x = -1", [[0, 1, 0, 0]], [-1]),
        ("-x = 2.5e-1 * w", [[0, -1, -0.25, 0]], [0]),
        ("x = w = 0", [[0, 1, 0, 0], [0, 0, 1, 0]], [0, 0]),
        (["I(v**2)", "`w` == 1"], [[0, 0, 0, 1], [0, 0, 1, 0]], [0, 1]),
        ({"x": -1}, [[0, 1, 0, 0]], [-1]),
        (pd.Series({"w": 1, "x": 2}), [[0, 2, 1, 0]], [0]),
    ],
)
def test_spellings_of_restrictions(spec, matrix, values):
    results = TSLS.from_formula("y ~ x + w + I(v**2)", panel()).fit()
    test, expected = results.wald_test(spec), results.wald_test(matrix, values)
    assert (test.stat, test.df) == pytest.approx((expected.stat, expected.df))


def test_an_option_given_to_the_wrong_step_is_sent_to_the_right_one():
    with pytest.raises(exceptions.OptionError, match=r"'clusters'\. Pass it to fit"):
        PCIV.from_formula(FORMULAS[PCIV], panel(), clusters="region")
    with pytest.raises(exceptions.OptionError, match=r"'weights'\. Pass it to from_formula"):
        PCIV.from_formula(FORMULAS[PCIV], panel()).fit(weights="size")


def test_a_loaded_fit_says_how_to_supply_a_trait():
    loaded = pickle.loads(pickle.dumps(fit(PCIV, panel())))
    with pytest.raises(exceptions.FormulaError, match=r"'year', 'z'\. .* data="):
        loaded.mechanisms("size")
    assert "size" in loaded.mechanisms("size", data=panel()).index
