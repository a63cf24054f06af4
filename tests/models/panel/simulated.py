"""Simulated panels whose errors persist, and a fit of each kind that has unit slopes."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from crcmodels import ICRC, PCIV

FORMULA = "y ~ w + [x ~ z] | unit + year"
EXOGENOUS = "y ~ w + [x] | unit + year"
KINDS = {
    "iv": lambda data, **o: PCIV.from_formula(FORMULA, data).fit(**o),
    "corrected": lambda data, **o: PCIV.from_formula(FORMULA, data).fit(bias_correction=True, **o),
    "mean group": lambda data, **o: PCIV.from_formula(EXOGENOUS, data).fit(**o),
    "half panel": lambda data, **o: PCIV.from_formula(EXOGENOUS, data).fit(
        bias_correction=True, **o
    ),
    "cce": lambda data, **o: PCIV.from_formula(
        "y ~ [x ~ z] | unit", data, time="year", cce=True
    ).fit(**o),
    "icrc": lambda data, **o: ICRC.from_formula(EXOGENOUS, data, slope_shifts=True).fit(**o),
}


def persistent(seed=0, units=48, periods=20, rho=0.9, sd=0.0):
    """Simulate a panel with period effects. The column ``slope`` has the truth."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((4, units + 1, periods + 50))
    (shock, *_), (z, w, u, e) = np.split(
        lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[..., 50:], [1], axis=1
    )
    slope, x = rng.normal(1, sd, (units, 1)), 2 * z + 3 * shock + 0.3 * u
    unit, year = np.indices((units, periods))
    columns = {"unit": unit, "year": year, "x": x, "z": z, "w": w, "slope": slope + 0 * x}
    columns["y"] = slope * x + 0.5 * w + shock + e
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
