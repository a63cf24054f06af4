"""The Monte Carlo studies of ICRC."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.datasets import wage_panel

from benchmarks.scoring import Design, Outcome, Outcomes, fitted, outcome_of, score
from crcmodels import ICRC, datasets
from crcmodels.exceptions import IdentificationError, InferenceWarning

_REFUSED = Outcome(np.nan, np.nan, np.nan, True)


def short_panel(seed: int, units: int, periods: int, *variants: str) -> Outcomes:
    sim = datasets.simulate_graham_powell(units, periods, seed=seed)
    model = ICRC.from_formula(sim.formula, sim.data)
    options: dict[str, Any] = {
        "default": {},
        "plug-in": {"bandwidth": "plugin"},
        "trim 4%": {"trim": 0.04},
    }
    return {f"ICRC, {v}": score(model, sim, "x", **options[v]) for v in ("default", *variants)}


def third_rows(seed: int, long: int) -> Outcomes:
    """All 1,000 households are seen in 2001 and 2002, and `long` of them in 2000 too."""
    sim = datasets.simulate_graham_powell(1000, 3, seed=seed)
    data = sim.data[(sim.data["year"] > 2000) | (sim.data["household"] < long)]
    results, warned = fitted(ICRC.from_formula(sim.formula, data, base=2001).fit)
    shifts = results.time_effects.droplevel("term")
    return {
        "slope": outcome_of(results.tidy().loc["x"], sim.truth["x"], warned),
        "shift in 2002": outcome_of(shifts.loc[2002], 0.2, warned),
        "shift in 2000": outcome_of(shifts.loc[2000], -0.2, warned),
    }


def _with_noise(seed: int, units: int, periods: int, rho: float) -> datasets.Simulation:
    """Add stationary AR(1) errors with a standard deviation of one."""
    sim = datasets.simulate_graham_powell(units, periods, seed=seed)
    lags = np.abs(np.subtract.outer(range(periods), range(periods)))
    shocks = np.random.default_rng([seed, 1]).standard_normal((units, periods))
    errors = shocks @ np.linalg.cholesky(rho**lags).T
    return replace(sim, data=sim.data.assign(y=sim.data["y"] + errors.ravel()))


def _with_common(sim: datasets.Simulation, seed: int) -> datasets.Simulation:
    """Add a common regressor v, tied to x and to the household's intercept, with a slope of 1."""
    data, rng = sim.data, np.random.default_rng([seed, 2])
    codes, x = data["household"].to_numpy(), data["x"]
    own = rng.standard_normal(codes.max() + 1)[codes]
    v = 0.5 * x + np.sin(x) + own + rng.standard_normal(len(data))
    data, truth = (
        data.assign(v=v, y=data["y"] + own + v),
        pd.concat([sim.truth, pd.Series({"v": 1})]),
    )
    return replace(sim, data=data, truth=truth, formula="y ~ v + [x] | household + year")


def _both_slopes(sim: datasets.Simulation, variants: dict[str, dict[str, Any]]) -> Outcomes:
    model, outcomes = ICRC.from_formula(sim.formula, sim.data), {}
    for name, options in variants.items():
        try:
            results, warned = fitted(model.fit, **options)
        except IdentificationError:
            outcomes |= {f"{term}, {name}": _REFUSED for term in "xv"}
            continue
        table = results.tidy()
        outcomes |= {f"{t}, {name}": outcome_of(table.loc[t], sim.truth[t], warned) for t in "xv"}
    return dict(sorted(outcomes.items(), key=lambda item: item[0][0], reverse=True))


def extra_regressor(seed: int, units: int, noisy: bool) -> Outcomes:
    sim = (
        _with_noise(seed, units, 2, 0.5)
        if noisy
        else datasets.simulate_graham_powell(units, seed=seed)
    )
    return _both_slopes(_with_common(sim, seed), {"stayers": {}, "partial": {"common": "partial"}})


def serial_correlation(seed: int, units: int, periods: int, rho: float) -> Outcomes:
    sim = _with_common(_with_noise(seed, units, periods, rho), seed)
    return _both_slopes(sim, {"unweighted": {}, "efficient": {"efficient": True}})


def slope_shifts(seed: int, units: int, cov_type: str) -> Outcomes:
    sim = _with_noise(seed, units, 2, 0.5)
    model = ICRC.from_formula(sim.formula, sim.data, slope_shifts=True)
    return {f"ICRC, {cov_type}": score(model, sim, "x", cov_type=cov_type)}


def _two_tests(model: ICRC, term: str, trait: pd.Series, **options: Any) -> Outcomes:
    """Coverage is the share of tests that keep a true null at 5%."""
    results, warned = fitted(model.fit, **options)
    shift = results.time_effects.xs(term, level="term").iloc[0]
    kept = results.period_test(term).pval > 0.05
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        difference = results.compare_stayers(trait).iloc[0]
    return {
        "period_test": outcome_of(shift, 0, warned)._replace(covered=kept),
        "compare_stayers": outcome_of(difference, 0, warned),
    }


def true_nulls(seed: int, periods: int, trim: float | None) -> Outcomes:
    sim = _with_noise(seed, 1000, periods, 0.8)
    trait = pd.Series(np.random.default_rng([seed, 3]).standard_normal(1000), name="noise")
    model = ICRC.from_formula(sim.formula, sim.data, slope_shifts=True)
    return _two_tests(model, "x", trait.rename_axis("household"), trim=trim)


@cache
def _wages() -> pd.DataFrame:
    data = wage_panel.load()
    return data.assign(lhours=np.log(data["hours"]))[
        ["nr", "year", "lwage", "union", "lhours", "educ"]
    ]


def placebo(seed: int, term: str, first_year: int) -> Outcomes:
    """Real wages, with each man's years shuffled and schooling dealt at random."""
    data, rng = _wages().query("year >= @first_year"), np.random.default_rng(seed)
    years = data["year"].to_numpy().reshape(data["nr"].nunique(), -1)
    data = data.assign(year=rng.permuted(years, axis=1).ravel())
    model = ICRC.from_formula(f"lwage ~ [{term}] | nr + year", data, slope_shifts=True)
    schooling = data.groupby("nr")["educ"].first()
    return _two_tests(
        model, term, schooling.set_axis(rng.permutation(schooling.index)).rename_axis("nr")
    )


STUDIES = {
    "icrc": [
        *(Design(f"{n:,} × 2", short_panel, (n, 2)) for n in (100, 500)),
        Design("2,000 × 2", short_panel, (2000, 2, "plug-in")),
        Design("20,000 × 2", short_panel, (20_000, 2, "plug-in"), share_of_draws=0.3),
        Design("2,000 × 3", short_panel, (2000, 3, "trim 4%")),
        *(Design(f"{n:,} × 5", short_panel, (n, 5)) for n in (20, 2000)),
    ],
    "icrc-shifts": [
        Design("1,000 × 2", slope_shifts, (1000, "analytic")),
        Design("1,000 × 2", slope_shifts, (1000, "jackknife"), share_of_draws=0.2),
    ],
    "icrc-unbalanced": [Design(f"{n} with a third row", third_rows, (n,)) for n in (2, 5, 20, 500)],
    "icrc-partial": [
        Design("1,000 × 2", extra_regressor, (1000, False)),
        Design("1,000 × 2, noisy", extra_regressor, (1000, True)),
    ],
    "icrc-efficient": [
        Design(f"{n} × 8, ρ = {rho:g}", serial_correlation, (n, 8, rho), share_of_draws=share)
        for n, rho, share in [(500, 0.9, 1), (500, 0, 0.4), (60, 0.9, 0.4)]
    ],
    "icrc-tests": [
        Design("1,000 × 2, ρ = 0.8", true_nulls, (2, None)),
        Design("1,000 × 4, ρ = 0.8", true_nulls, (4, 0.05)),
        Design("Placebo: hours, 545 × 2", placebo, ("lhours", 1986), share_of_draws=0.5),
        Design("Placebo: union, 545 × 8", placebo, ("union", 1980), share_of_draws=0.5),
    ],
}
