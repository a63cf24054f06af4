"""The help file of Stata's ivcrc, and Tables 1 and 2 of Masten and Torgovitsky (2014)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import GCRC
from crcmodels.datasets import simulate_masten_torgovitsky
from crcmodels.models.gcrc.core import Average, Fit

CONTROLS = "exp76 + expsq76 + black + south76 + smsa66 + smsa76 + momdad14 + daded + momed"
DUMMIES = " + ".join(f"{name}{j}" for name in ("famed", "reg") for j in range(1, 9))


@pytest.mark.parametrize(
    ("kernel", "bandwidth", "expected"),
    [("uniform", 0.05, 0.0994), ("uniform", 0.15, 0.0753), ("epanechnikov", 0.05, 0.1097)],
)
def test_return_to_schooling(real_data, kernel, bandwidth, expected):
    formula = f"wage76 ~ 1 + {CONTROLS} + {DUMMIES} + [grade76 ~ col4pub + mcol4 + col4]"
    model = GCRC.from_formula(formula, real_data("schooling.csv"), derived=["exp76", "expsq76"])
    options = {"ranks": "quantile", "quantiles": 100, "average": np.arange(1, 100) / 100}
    results = model.fit("none", kernel=kernel, bandwidth=bandwidth, **options)
    assert results.params["grade76"] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("gamma", "bias", "spread"),
    [
        (0, [0.010, 0.034, 0.091], [0.188, 0.149, 0.121]),
        (0.4, [0.200, 0.005, 0.039], [0.174, 0.131, 0.101]),
    ],
)
def test_monte_carlo_tables(gamma, bias, spread):
    """A quarter of the draws of ``benchmarks.coverage``, with three of its standard errors."""
    first = simulate_masten_torgovitsky(gamma=gamma)
    results = GCRC.from_formula(first.formula, first.data).fit("none", kernel="biweight")
    errors, settings = [], results._details.settings
    for seed in range(250):
        sim = simulate_masten_torgovitsky(gamma=gamma, seed=seed)
        y, x, z = sim.data[["y", "x", "z"]].to_numpy().T
        fit = Fit(settings.problem(GCRC.from_formula(sim.formula, sim.data)._design))
        slopes = [Average(fit, settings.query(h)).params[0, 1] for h in (0.03, 0.07)]
        errors.append([np.cov(y, z)[0, 1] / np.cov(x, z)[0, 1], *slopes])
    errors = np.array(errors) - sim.truth["x"]
    margin = 3 * np.sqrt(1 / 250 + 1 / 1000)
    assert (abs(errors.mean(axis=0) - bias) < margin * np.array(spread)).all()
    assert_allclose(errors.std(axis=0), spread, rtol=margin / np.sqrt(2))
