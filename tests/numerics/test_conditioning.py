"""Ill-conditioned designs against 60-digit arithmetic."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, TSLS
from crcmodels.exceptions import CollinearityWarning
from crcmodels.numerics.orthogonal import qr_triangle
from tests.support import panel

CONTROLS = {
    "a year and its square": lambda d: (d.year, d.year**2),
    "cents beside shares": lambda d: (1e9 + 1e7 * d.w, 1e-6 * d.v),
    "nearly collinear": lambda d: (d.w, d.w + 1e-6 * d.v),
}


def exact(outcome, regressors, instruments=None):
    """Solve an exactly identified IV regression, or least squares."""
    with mpmath.workdps(60):
        y, x = (mpmath.matrix(np.asarray(a, dtype=float).tolist()) for a in (outcome, regressors))
        z = x if instruments is None else mpmath.matrix(instruments.tolist())
        return np.array(mpmath.lu_solve(z.T * x, z.T * y).tolist(), dtype=float).ravel()


@pytest.fixture(params=CONTROLS)
def data(request):
    data = panel(units=4, periods=12)
    data["a"], data["b"] = CONTROLS[request.param](data)
    return data


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def test_tsls(data):
    results = TSLS.from_formula("y ~ a + b + [x ~ z]", data).fit()
    expected = exact(data.y, columns(data, "a", "b", "x"), columns(data, "a", "b", "z"))
    assert_allclose(results.params, expected, rtol=1e-6)


def test_pciv_unit_slopes(data):
    results = PCIV.from_formula("y ~ [a + b] + [x ~ z] | unit", data).fit()
    for unit, rows in data.groupby("unit"):
        expected = exact(rows.y, columns(rows, "a", "b", "x"), columns(rows, "a", "b", "z"))
        assert_allclose(results.unit_params.loc[unit], expected, rtol=1e-6)


@pytest.mark.parametrize("model", [PCIV, ICRC])
def test_common_slopes(data, model):
    results = model.from_formula("y ~ a + b + [x] | unit", data).fit()
    dummies = pd.get_dummies(data.unit).to_numpy(float)
    expected = exact(data.y, np.hstack([dummies, dummies * data[["x"]].values, data[["a", "b"]]]))
    assert_allclose(
        results.params, [expected[:4].mean(), expected[4:8].mean(), *expected[8:]], rtol=1e-6
    )


def test_gcrc(data):
    model = GCRC.from_formula("y ~ a + b + [x ~ z]", data)
    results = model.fit("none", kernel="uniform", bandwidth=0.3, average=[0.5])
    near = data[abs(results.ranks - 0.5) <= 0.3]
    assert_allclose(results.params, exact(near.y, columns(near, "a", "b", "x")), rtol=1e-6)


def test_a_triangle_made_by_blocks_is_as_accurate_as_one_made_at_once():
    first, second, third = np.random.default_rng(0).standard_normal((3, 40_000))
    matrix = np.column_stack([first, first + 1e-8 * second, 1e9 * third])
    assert_allclose(abs(qr_triangle(matrix)), abs(np.linalg.qr(matrix, mode="r")), rtol=1e-5)


def test_beyond_that_a_column_is_dropped_with_a_warning():
    data = panel().assign(b=lambda d: d.w + 1e-10 * d.v)
    with pytest.warns(CollinearityWarning, match="'b'"):
        TSLS.from_formula("y ~ w + b + [x ~ z]", data).fit()
