import subprocess
import sys

import pytest
from linearmodels import iv
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from crcmodels import PCIV, TSLS, compare
from tests.support import FORMULAS, fit, panel


@pytest.fixture(params=FORMULAS, scope="module")
def results(request):
    return fit(request.param, panel())


def test_summary_col(results):
    column = summary_col([results], float_format="%.6f").tables[0]["y"]
    column = column.drop(["R-squared", "R-squared Adj."] * hasattr(results, "rsquared"))
    assert list(column.index[::2]) == list(results.params.index)
    assert_allclose(column.iloc[::2].astype(float), results.params, atol=1e-6)
    assert_allclose(column.iloc[1::2].str.strip("()").astype(float), results.bse, atol=1e-6)


def test_maketables(results):
    import maketables

    cells = maketables.ETable([results], coef_fmt="b:.4f (se:.4f)").df.iloc[:, 0].droplevel(0)
    for term in ("x", "w"):
        assert cells[term] == f"{results.params[term]:.4f} ({results.bse[term]:.4f})"
    assert cells["Observations"] == "336"
    assert ("year" in cells) == ("|" in results.model.formula)
    assert cells["S.E. type"] == ("by: unit" if "|" in results.model.formula else "robust")


def test_stargazer(results):
    from stargazer.stargazer import Stargazer

    table = Stargazer([results])
    table.covariate_order(["x"])
    for text in (table.render_latex(), table.render_html()):
        assert f"{results.params['x']:.3f}" in text
        assert f"({results.bse['x']:.3f})" in text
        assert "336" in text


@pytest.mark.parametrize(
    "order", ["crcmodels, stargazer.stargazer", "stargazer.stargazer, crcmodels"]
)
def test_stargazer_knows_us_whichever_is_imported_first(order):
    check = "any(issubclass(crcmodels.Results, c) for c in stargazer.stargazer.RESULTS_CLASSES)"
    assert subprocess.run([sys.executable, "-c", f"import {order}; assert {check}"]).returncode == 0


def test_linearmodels_compare(results):
    peer = iv.IV2SLS.from_formula("y ~ 1 + [x ~ z]", panel()).fit()
    table = iv.compare({"ours": results.to_linearmodels(), "peer": peer}, precision="std_errors")
    assert_allclose(table.params["ours"].dropna(), results.params)
    assert_allclose(table.std_errors["ours"].dropna(), results.std_errors)
    assert f"({results.bse['x']:.4f})" in str(table.summary)


def test_stargazer_stars_no_missing_pvalue_and_counts_whole_groups():
    from stargazer.stargazer import Stargazer

    table = Stargazer([fit(PCIV, panel(), cov_type="none")])
    table.append_notes(False)
    assert "*" not in table.render_latex()
    assert "N. of groups & 24 " in table.render_latex()


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_compare_reads_pyfixest():
    import pyfixest

    data = panel()
    peer = pyfixest.feols("y ~ w | unit + year | x ~ z + z2", data, vcov={"CRV1": "unit"})
    ours = fit(TSLS, data, "y ~ w + [x ~ z + z2] | unit + year")
    table = compare({"peer": peer, "ours": ours}, stars=False, level=0.9)
    for label in ("x", "w", "Observations", "unit effects", "year effects", "Clusters"):
        assert table.to_frame().loc[label].nunique() == 1
    assert all(table.to_frame().loc["First-stage F"])
    assert_allclose(table.tidy().loc["peer"], peer.tidy(alpha=0.1), rtol=1e-10)
    within = pyfixest.feols("y ~ x | unit", data)
    frame = compare([within], stats="rsquared").to_frame()
    assert frame.loc["Within R²"].item() == f"{within._r2_within:.3f}"
