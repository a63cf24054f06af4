"""Simulated data and comparisons that several test modules use."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, TSLS


def panel(seed=0, units=24, periods=14, missing=0.0):
    """Simulate a panel with two endogenous regressors, three instruments and some labels."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    z, z2, z3, w, v, u, u2, e = rng.standard_normal((8, len(unit)))
    slope, shock = rng.normal(1, 0.3, units)[unit], rng.standard_normal(periods)[period]
    x = 2 * slope * z + 0.5 * z2 + 0.3 * w + shock + 0.5 * u
    x2 = 2 * z2 - z3 + 0.2 * v + 0.5 * u2
    data = pd.DataFrame({"unit": unit, "year": 2000 + period, "region": unit // 2})
    data = data.assign(x=x, x2=x2, z=z, z2=z2, z3=z3, w=w, v=v)
    data["y"] = slope * x - x2 + 0.5 * w + slope * v + shock + 0.5 * u + e
    data["size"] = rng.uniform(0.5, 2, units)[unit]
    data["kind"] = rng.choice(["a", "b", "c"], len(unit))
    return data[rng.random(len(data)) >= missing].reset_index(drop=True)


FORMULAS = {
    PCIV: "y ~ 1 + w + kind + [x ~ z] | unit + year",
    ICRC: "y ~ 1 + w + kind + z + [x] | unit + year",
    GCRC: "y ~ 1 + w + kind + [x ~ z]",
    TSLS: "y ~ 1 + w + kind + [x ~ z + z2] | unit + year",
}


def fit(model, data, formula=None, cov_type="analytic", weights=None, **options):
    """Fit any of the four models, quickly and with standard errors."""
    if model is GCRC:
        options = {"bandwidth": 0.25, "quantiles": 20, **options}
    built = model.from_formula(formula or FORMULAS[model], data, weights=weights)
    return built.fit(cov_type, **options)


def assert_same(actual, expected, rtol=1e-8):
    """Compare estimates and standard errors, whatever their names."""
    assert actual.nobs == expected.nobs
    assert np.isfinite(expected.std_errors).all()
    assert_allclose(actual.params, expected.params, rtol=rtol, atol=1e-11)
    assert_allclose(actual.std_errors, expected.std_errors, rtol=rtol)


def finite_differences(estimate, size, step=1e-5):
    """Differentiate estimate(multiplicity) at all ones, (estimates, size)."""
    nudges = step * np.eye(size)
    return np.column_stack([(estimate(1 + d) - estimate(1 - d)) / (2 * step) for d in nudges])


def assert_scores_are_derivatives(estimator, size, atol=1e-7):
    expected = finite_differences(lambda c: estimator(c, False).params, size)
    assert np.abs(expected).max() > 1e-4
    assert_allclose(estimator(None, True).scores, expected, atol=atol)
