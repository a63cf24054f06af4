"""Seeded simulators with known parameters. All their data are simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._options import flag, number, public, whole_number
from crcmodels._storage import stored
from crcmodels.numerics.types import Floats

__all__ = [
    "Simulation",
    "simulate_bates_kim",
    "simulate_gasoline",
    "simulate_graham_powell",
    "simulate_masten_torgovitsky",
    "simulate_multiple_lates",
]


@stored("Simulation")
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated data set.

    Attributes
    ----------
    data
        The simulated rows. ``data.attrs["simulated"]`` is True.
    truth
        The population's true parameters, under the names that ``params`` gives them.
    formula
        The formula that estimates them.
    description
        What was simulated.
    """

    data: pd.DataFrame
    truth: pd.Series
    formula: str
    description: str

    def __repr__(self) -> str:
        truth = ", ".join(f"{name} = {value:.4g}" for name, value in self.truth.items())
        return (
            f"{self.description} ({len(self.data):,} rows)\nFormula: {self.formula}\nTruth: {truth}"
        )


def _simulation(
    columns: Mapping[str, Any], truth: Mapping[str, float], formula: str, what: str
) -> Simulation:
    arrays = np.broadcast_arrays(*columns.values())
    data = pd.DataFrame({name: array.ravel() for name, array in zip(columns, arrays, strict=True)})
    data.attrs["simulated"] = True
    return Simulation(data, pd.Series(truth, name="truth"), formula, f"Simulated {what}")


def _shape(n_units: int, n_periods: int) -> tuple[int, int]:
    return whole_number("n_units", n_units, 1), whole_number("n_periods", n_periods, 1)


def _autoregression(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> Floats:
    """Draw stationary AR(1) series with unit variance, one in each row."""
    series = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series


@public
def simulate_gasoline(
    n_units: int = 51, n_periods: int = 120, *, bias: float = 1.0, seed: Any = 0
) -> Simulation:
    """Simulate a monthly panel of gasoline demand in which each state has its own elasticity.

    Taxes and errors are serially correlated, and period effects are large. States with more
    elastic demand change their tax more, so fixed-effects IV overstates the average elasticity.
    `bias` scales that link; at zero both estimators are consistent.
    """
    rng, shape = np.random.default_rng(seed), _shape(n_units, n_periods)
    trait, size, level = rng.standard_normal((3, n_units, 1))
    urban = 0.6 * trait + 0.8 * rng.standard_normal((n_units, 1))
    oil, cycle = _autoregression(rng, (2, n_periods), 0.95)
    demand, cost, tax, income = (_autoregression(rng, shape, rho) for rho in (0.7, 0.7, 0.9, 0.9))
    logtax = 3 + 0.3 * np.exp(0.3 * number("bias", bias) * trait) * tax
    logincome = 10 + 0.1 * urban + 0.03 * cycle + 0.05 * income
    logprice = 0.5 * (logtax - 3) + 0.15 * oil + 0.02 * demand + 0.02 * cost
    effects = 0.2 * level + 0.1 * cycle - 0.1 * oil
    logsales = effects + (-0.6 - 0.2 * trait) * logprice + 0.35 * logincome + 0.03 * demand
    width = len(str(n_units))
    columns = {
        "state": np.array([f"S{j:0{width}}" for j in range(1, n_units + 1)])[:, None],
        "month": np.arange(1, n_periods + 1),
        "logsales": logsales,
        "logprice": logprice,
        "logtax": logtax,
        "logincome": logincome,
        "volume": np.exp(0.7 * size),
        "urbanization": 1 / (1 + np.exp(-0.8 - 0.7 * urban)),
    }
    formula = "logsales ~ 1 + logincome + [logprice ~ logtax] | state + month"
    return _simulation(
        columns, {"logprice": -0.6, "logincome": 0.35}, formula, "state gasoline panel"
    )


@public
def simulate_bates_kim(
    n_units: int = 250, n_periods: int = 250, *, correlated: bool = True, seed: Any = 0
) -> Simulation:
    """Simulate the design in section 4 of Bates and Kim.

    Slopes are 1 + d with d ~ N(0, 0.25²). If `correlated`, the instrument has standard deviation
    exp(d), and fixed-effects IV is biased by 0.125.
    """
    rng, shape = np.random.default_rng(seed), _shape(n_units, n_periods)
    first, second, w = rng.standard_normal((3, n_units, 1))
    link = 0.5 * flag("correlated", correlated)
    intercept, d = 0.4 * first, 0.25 * (link * first + np.sqrt(1 - link**2) * second)
    z, v = rng.standard_normal((2, *shape)) * np.exp(d * correlated)
    u = intercept + 0.2 * w + 0.32 * v
    error = intercept + u + rng.standard_normal(shape) + 1.1 * rng.standard_normal(shape)
    columns = {"unit": np.arange(n_units)[:, None], "period": np.arange(n_periods)}
    columns |= {"y": (1 + d) * (z + u) + error, "x": z + u, "z": z}
    return _simulation(columns, {"x": 1.0}, "y ~ 1 + [x ~ z] | unit", "panel of Bates and Kim")


@public
def simulate_graham_powell(n_units: int = 2000, n_periods: int = 2, *, seed: Any = 0) -> Simulation:
    """Simulate a short panel of the kind that Graham and Powell study.

    Households with larger slopes have more variable spending, so fixed effects overstates the
    average slope of 0.5 by about 0.15. The intercept rises by 0.2 in each period.
    """
    rng, shape = np.random.default_rng(seed), _shape(n_units, n_periods)
    trait, level = rng.standard_normal((2, n_units, 1))
    x = 0.5 * level + np.exp(0.3 * trait) * rng.standard_normal(shape)
    period = np.arange(n_periods)
    y = 1 + 0.5 * level + (0.5 + 0.25 * trait) * x + 0.2 * period + 0.2 * rng.standard_normal(shape)
    columns = {"household": np.arange(n_units)[:, None], "year": 2000 + period, "y": y, "x": x}
    formula = "y ~ 1 + [x] | household + year"
    return _simulation(columns, {"Intercept": 1.0, "x": 0.5}, formula, "short household panel")


@public
def simulate_masten_torgovitsky(n: int = 1000, *, gamma: float = 0.4, seed: Any = 0) -> Simulation:
    """Simulate the design in section 5 of Masten and Torgovitsky (2014).

    The first stage is x = 0.2 z + `gamma` z v + v with a binary z, and both coefficients rise
    with v. 2SLS is biased unless `gamma` is zero.
    """
    rng = np.random.default_rng(seed)
    v, z = rng.normal(0.1, 0.4, whole_number("n", n, 1)), rng.integers(2, size=n)
    x = 0.2 * z + number("gamma", gamma) * z * v + v
    y = 0.3 * v + rng.normal(0.2, 0.2, n) + (0.7 * v + rng.normal(0.45, 1, n)) * x
    truth, what = {"Intercept": 0.23, "x": 0.52}, "cross-section of Masten and Torgovitsky"
    return _simulation({"y": y, "x": x, "z": z}, truth, "y ~ 1 + [x ~ z]", what)


@public
def simulate_multiple_lates(n: int = 5000, *, seed: Any = 0) -> Simulation:
    """Simulate an experiment with three offers, each taken up by people with a different effect.

    Their LATEs are 8, 0 and −5. By symmetry 2SLS weights them equally, so its estimand, the
    `truth`, is 1. The conventional standard errors of 2SLS are too small here.
    """
    rng = np.random.default_rng(seed)
    offer = rng.integers(4, size=whole_number("n", n, 1))
    kind = rng.choice(5, size=n, p=[0.5, 0.15, 0.15, 0.15, 0.05])
    treated = (kind == 4) | ((kind == offer) & (offer > 0))
    effect = np.array([0, 8, 0, -5, 1])[kind]
    columns = {
        "y": effect * treated + rng.normal(0, 0.5, n),
        "treated": 1 * treated,
        "offer": offer,
    }
    formula = "y ~ 1 + [treated ~ C(offer)]"
    return _simulation(columns, {"treated": 1.0}, formula, "experiment with three LATEs")
