import subprocess
import sys

import pytest
from linearmodels import iv
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from tests.support import FORMULAS, fit, panel


@pytest.fixture(params=FORMULAS, scope="module")
def results(request):
    return fit(request.param, panel())


def test_summary_col(results):
    column = summary_col([results], float_format="%.6f").tables[0]["y"]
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
