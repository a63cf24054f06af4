"""statsmodels' everyday calls, against statsmodels itself where the model is the same."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from crcmodels import GCRC, TSLS
from crcmodels.exceptions import FormulaError, InferenceWarning, OptionError
from tests.support import fit, panel


@pytest.fixture(params=["unadjusted", "clustered"])
def pair(request, data):
    ours, theirs = TSLS.from_formula("y ~ x + w + v", data), smf.ols("y ~ x + w + v", data)
    if request.param == "unadjusted":
        return ours.fit("unadjusted", debiased=True), theirs.fit()
    return (
        ours.fit("clustered", clusters="unit", debiased=True),
        theirs.fit(cov_type="cluster", cov_kwds={"groups": data.unit}, use_t=True),
    )


@pytest.mark.parametrize("restriction", ["(w = 0), (v = 1)", "(2 * (w - v) = 1)", np.eye(4)[2:]])
def test_f_test(pair, restriction):
    ours, theirs = (results.f_test(restriction) for results in pair)
    for name in ("fvalue", "statistic", "pvalue", "df_num", "df_denom"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))


def test_a_wald_test_gives_its_critical_values(data):
    ours, theirs = (m.from_formula("y ~ 1 + x + w", data).fit() for m in (TSLS, IV2SLS))
    test, peer = (results.wald_test(formula="x = 1, w = 0") for results in (ours, theirs))
    assert test.dist_name == peer.dist_name
    assert test.critical_values == pytest.approx(peer.critical_values)
    f_test = ours.f_test("x = 1, w = 0")
    assert replace(f_test, stat=f_test.critical_values["5%"]).pval == pytest.approx(0.05)


def test_summary_frame(pair):
    ours, theirs = (results.t_test("x + w = 1, v").summary_frame(alpha=0.1) for results in pair)
    pd.testing.assert_frame_equal(ours.set_axis(theirs.index), theirs)


def test_unbalanced_parentheses_are_refused(pair):
    with pytest.raises(FormulaError, match="not a linear restriction"):
        pair[0].f_test("(w = 0) + (v = 1)")


def test_every_model_takes_the_calls(clean):
    assert clean.f_test("(x = 1), (w = 0)").stat == clean.wald_test("x = 1, w = 0").stat
    assert clean.f_test("x = 1").df_denom == 11
    assert_allclose(clean.predict(exog=panel()), clean.fitted_values)
    with pytest.raises(OptionError, match="once"):
        clean.predict(panel(), exog=panel())
    text = clean.summary(alpha=0.1, title="Ninety").as_text()
    row = next(line.split() for line in text.splitlines() if line.split()[:1] == ["x"])
    assert row[-2:] == [f"{limit:.4f}" for limit in clean.conf_int(0.9).loc["x"]]
    assert text.startswith("Ninety")
    assert "90% lower" in text
    assert "95% lower" in clean.summary().as_text()


def test_a_test_displays_as_a_table_and_keeps_text_literal(data):
    results = fit(TSLS, data.assign(**{"<b>": data.w}), "y ~ x + `<b>`")
    shown = results.wald_test([[0, 0, 1]])._repr_html_()
    assert "<table>" in shown
    assert "&lt;b&gt; = 0" in shown


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_rounding_error_is_no_finding(model, data, scale):
    constant = scale * (0.1 * data.w + 0.3 if model is GCRC else data["size"])
    with pytest.warns(InferenceWarning) as caught:
        results = fit(model, data.assign(y=constant))
    assert any("exactly" in str(warning.message) for warning in caught)
    assert results.params["x"] == 0
    assert results.pvalues.isna()["x"]


def test_a_large_mean_is_not_an_exact_fit(model, data, clean):
    results = fit(model, data.assign(y=data.y + 1e9), weights="size", clusters="region")
    assert results.std_errors["x"] == pytest.approx(clean.std_errors["x"], rel=1e-4)
