"""Table III of Graham and Powell (2012)."""

import pytest
from numpy.testing import assert_allclose

from crcmodels import ICRC

FORMULA = "logcal ~ 1 + [logexp] | household + year"


def slopes(results):
    return results.period_params.xs("logexp", level="term")[["estimate", "std_error"]]


@pytest.mark.parametrize(
    ("first_year", "options", "stayers", "expected"),
    [
        (2000, {}, 0, [(0.6617, 0.0424), (0.5861, 0.0565), (0.5521, 0.0476)]),
        (2000, {"trim": 0.04}, 54, [(0.6913, 0.0425), (0.6157, 0.0501), (0.5816, 0.0397)]),
        (2001, {}, 52, [(0.4800, 0.1202), (0.4543, 0.1130)]),
        (2001, {"clusters": "village"}, 52, [(0.4800, 0.1193), (0.4543, 0.1152)]),
    ],
)
def test_slopes_by_period(real_data, first_year, options, stayers, expected):
    data = real_data("nicaragua.csv").query("year >= @first_year")
    model = ICRC.from_formula(FORMULA, data, slope_shifts=True)
    results = model.fit(**{"clusters": "block", "debiased": False, **options})
    assert results.n_stayers == stayers
    assert_allclose(slopes(results), expected, atol=1e-4)


def test_default_bandwidth(real_data):
    results = ICRC.from_formula(FORMULA, real_data("nicaragua.csv").query("year > 2000")).fit()
    assert results.bandwidth == pytest.approx(0.0230386, abs=1e-7)


def test_mundlak(real_data):
    data = real_data("nicaragua.csv").query("year > 2000")
    model = ICRC.from_formula("logcal ~ 1 + [logexp] | household", data)
    results = model.fit(bandwidth=0, clusters="block", debiased=False)
    assert results.n_stayers == 0
    assert "Mundlak" in str(results.summary)
    assert_allclose(slopes(results), [(0.2444, 0.9491)], atol=1e-4)
