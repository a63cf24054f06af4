"""The Monte Carlo designs. Each simulates one data set and scores some estimators on it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.published import BANDWIDTHS
from crcmodels import GCRC, ICRC, PCIV, TSLS, Results, datasets
from crcmodels.exceptions import IdentificationError, InferenceWarning, WeakInstrumentWarning

# Draws within each bootstrap.
REPS = 199


class Outcome(NamedTuple):
    error: float
    std_error: float
    covered: float
    warned: float


Outcomes: TypeAlias = dict[str, Outcome]


def _row(row: pd.Series, truth: float, warned: float = np.nan) -> Outcome:
    covered = row["lower"] <= truth <= row["upper"] if np.isfinite(row["lower"]) else np.nan
    return Outcome(row["estimate"] - truth, row["std_error"], covered, warned)


def _fitted(fit: Callable[..., Results], **options: Any) -> tuple[Any, bool]:
    """Fit, and say whether the package warned about inference or weak instruments."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = fit(progress=False, **options)
    return results, any(w.category in (InferenceWarning, WeakInstrumentWarning) for w in caught)


def _score(model: Any, sim: datasets.Simulation, term: str, **options: Any) -> Outcome:
    try:
        results, warned = _fitted(model.fit, **options)
    except IdentificationError:
        return Outcome(np.nan, np.nan, np.nan, True)
    return _row(results.tidy().loc[term], sim.truth[term], warned)


def bates_kim(seed: int, units: int, periods: int, correlated: bool) -> Outcomes:
    sim = datasets.simulate_bates_kim(units, periods, correlated=correlated, seed=seed)
    models = {
        "Pooled 2SLS": TSLS.from_formula("y ~ [x ~ z]", sim.data, unit="unit"),
        "FEIV": TSLS.from_formula(sim.formula, sim.data),
        "PCIV": PCIV.from_formula(sim.formula, sim.data),
    }
    return {name: _score(model, sim, "x") for name, model in models.items()}


def masten_torgovitsky(seed: int, gamma: float, rows: int) -> Outcomes:
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    pooled = {"OLS": "y ~ x", "2SLS": sim.formula}
    outcomes = {k: _score(TSLS.from_formula(f, sim.data), sim, "x") for k, f in pooled.items()}
    model = GCRC.from_formula(sim.formula, sim.data)
    results, _ = _fitted(model.fit, cov_type="analytic", kernel="biweight", ranks="cells")
    table = results.sensitivity(BANDWIDTHS).xs("x", level="term")
    return outcomes | {f"GCRC, h = {h}": _row(table.loc[h], sim.truth["x"]) for h in BANDWIDTHS}


def state_panel(seed: int, units: int, periods: int, *cov_types: str) -> Outcomes:
    return _covariances(datasets.simulate_gasoline(units, periods, seed=seed), seed, cov_types)


def _covariances(sim: datasets.Simulation, seed: int, cov_types: tuple[str, ...]) -> Outcomes:
    model = PCIV.from_formula(sim.formula, sim.data)
    return {
        f"PCIV, {kind}": _score(model, sim, "logprice", cov_type=kind, reps=REPS, seed=seed)
        for kind in cov_types or ("analytic",)
    }


def persistent_panel(
    seed: int, units: int, periods: int, tax_sd: float, *cov_types: str
) -> Outcomes:
    """Slopes differ little, prices follow a national series, and taxes and errors persist.

    The error in the period effects then dominates, as it does in real gasoline data.
    """
    rng, shape = np.random.default_rng(seed), (units, periods)
    series = lfilter(
        [np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal((3, units + 1, periods + 50))
    )
    (oil, cycle, _), (tax, demand, cost) = series[:, 0, 50:], series[:, 1:, 50:]
    logtax = tax_sd * tax * rng.lognormal(0, 0.3, (units, 1))
    logprice = 0.25 * logtax + 0.3 * oil + 0.01 * demand + 0.02 * cost
    logsales = rng.normal(-0.6, 0.05, (units, 1)) * logprice + 0.2 * cycle + 0.04 * demand
    columns = {"logsales": logsales, "logprice": logprice, "logtax": logtax}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    data["state"], data["year"] = np.indices(shape).reshape(2, -1)
    formula = "logsales ~ [logprice ~ logtax] | state + year"
    sim = datasets.Simulation(data, pd.Series({"logprice": -0.6}), formula, "Simulated")
    return _covariances(sim, seed, cov_types)


def first_stage_strength(seed: int, units: int, periods: int, noise: float, count: int) -> Outcomes:
    """Bates and Kim's design, with `noise` in the instrument and `count` − 1 irrelevant ones."""
    sim = datasets.simulate_bates_kim(units, periods, seed=seed)
    draws = np.random.default_rng([seed, 1]).standard_normal((count, len(sim.data)))
    instruments = {f"z{j}": values for j, values in enumerate(draws)}
    instruments["z0"] = sim.data["z"] + noise * draws[0]
    formula = f"y ~ [x ~ {' + '.join(instruments)}] | unit"
    return {"PCIV": _score(PCIV.from_formula(formula, sim.data.assign(**instruments)), sim, "x")}


def short_panel(seed: int, units: int, periods: int, *variants: str) -> Outcomes:
    sim = datasets.simulate_graham_powell(units, periods, seed=seed)
    model = ICRC.from_formula(sim.formula, sim.data)
    options: dict[str, Any] = {
        "default": {},
        "plug-in": {"bandwidth": "plugin"},
        "trim 4%": {"trim": 0.04},
    }
    return {f"ICRC, {v}": _score(model, sim, "x", **options[v]) for v in ("default", *variants)}


def cross_section(seed: int, gamma: float, rows: int, ranks: str, cov_type: str) -> Outcomes:
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    model, truth = GCRC.from_formula(sim.formula, sim.data), sim.truth["x"]
    results, warned = _fitted(model.fit, cov_type=cov_type, ranks=ranks, reps=REPS, seed=seed)
    row = results.tidy().loc["x"]
    outcomes = {f"GCRC, {cov_type}": _row(row, truth, warned)}
    if cov_type == "bootstrap":
        row[["lower", "upper"]] = results.conf_int(method="percentile").loc["x"]
        outcomes["GCRC, bootstrap percentile"] = _row(row, truth, warned)
    elif ranks == "cells":
        half = results.sensitivity([results.bandwidth / 2]).xs("x", level="term")
        outcomes["… at half the bandwidth"] = _row(half.iloc[0], truth)
    return outcomes


def several_lates(seed: int, rows: int) -> Outcomes:
    sim = datasets.simulate_multiple_lates(rows, seed=seed)
    model = TSLS.from_formula(sim.formula, sim.data)
    kinds = {"conventional": "robust", "Lee": "analytic"}
    return {f"2SLS, {k}": _score(model, sim, "treated", cov_type=v) for k, v in kinds.items()}


def hausman(seed: int, units: int, bias: float) -> Outcomes:
    """The "estimate" is PCIV less FEIV, so coverage of zero is one less the rejection rate."""
    sim = datasets.simulate_gasoline(units, 120, bias=bias, seed=seed)
    results, warned = _fitted(PCIV.from_formula(sim.formula, sim.data).fit)
    test = results.hausman()
    outcome = _row(test.difference.loc["logprice"], 0, warned)
    return {"PCIV less FEIV": outcome._replace(covered=test.pval >= 0.05)}
