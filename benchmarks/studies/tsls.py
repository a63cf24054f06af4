"""The Monte Carlo studies of TSLS."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.scoring import Design, Outcomes, score
from crcmodels import TSLS, datasets
from crcmodels.exceptions import CRCWarning

# For each method: whether it rejected the truth at the 5% level, and whether it warned.
Verdicts = dict[str, tuple[bool, bool]]


@dataclass(frozen=True)
class Size:
    """How often several methods reject a true hypothesis in one design."""

    label: str
    simulate: Callable[..., Verdicts]
    arguments: tuple[Any, ...]
    share_of_draws: float = 1
    header = ("Design", "Method", "Rejects", "Warned")

    def lines(self, draws: int) -> list[str]:
        seeds = range(max(round(draws * self.share_of_draws), 2))
        runs = Parallel(-1)(delayed(self.simulate)(seed, *self.arguments) for seed in seeds)
        label, lines = self.label + f" ({len(seeds)} draws)" * (len(seeds) != draws), []
        for name in runs[0]:
            rejected, warned = np.mean([run[name] for run in runs], axis=0)
            lines.append(f"| {'' if lines else label} | {name} | {rejected:.1%} | {warned:.0%} |")
        return lines


def _told(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always", category=CRCWarning) as caught:
        answer = call(*arguments, **options)
    return answer, bool(caught)


def _persistent(rng: np.random.Generator, rho: float, *shape: int) -> np.ndarray:
    """Draw stationary AR(1) series of unit variance along the last axis."""
    series = rng.standard_normal(shape)
    for t in range(1, shape[-1]):
        series[..., t] = rho * series[..., t - 1] + np.sqrt(1 - rho**2) * series[..., t]
    return series


def _panel(**columns: np.ndarray) -> pd.DataFrame:
    unit, year = np.indices(columns["y"].shape)
    return pd.DataFrame({k: v.ravel() for k, v in (columns | {"unit": unit, "year": year}).items()})


def _persistent_panel(seed: int, units: int, count: int, slope: float, endogeneity: float) -> TSLS:
    """Ten periods in which instruments and errors persist, and x has no effect."""
    u, e, *zs = _persistent(np.random.default_rng(seed), 0.7, 2 + count, units, 10)
    instruments = {f"z{j}": z for j, z in enumerate(zs)}
    y = endogeneity * u + np.sqrt(1 - endogeneity**2) * e
    data = _panel(y=y, x=slope * sum(zs) / np.sqrt(count) + u, **instruments)
    return TSLS.from_formula(f"y ~ [x ~ {' + '.join(instruments)}] | unit + year", data)


def several_lates(seed: int, rows: int) -> Outcomes:
    sim = datasets.simulate_multiple_lates(rows, seed=seed)
    model = TSLS.from_formula(sim.formula, sim.data)
    kinds = {"conventional": "robust", "Lee": "analytic"}
    return {f"2SLS, {k}": score(model, sim, "treated", cov_type=v) for k, v in kinds.items()}


def _with_interval(model: TSLS, term: str, name: str = "t test", **options: Any) -> Verdicts:
    """Test that `term` is zero by its t statistic, and by ``weak_iv_interval()``."""
    results, warned = _told(model.fit, debiased=True, **options)
    pairs, warned_again = _told(results.weak_iv_interval)
    rejected = not any(low <= 0 <= high for low, high in pairs)
    return {
        name: (results.pvalues[term] < 0.05, warned),
        name.replace("t test", "`weak_iv_interval()`"): (rejected, warned or warned_again),
    }


def weak_instruments(seed: int, units: int, count: int, slope: float) -> Verdicts:
    return _with_interval(_persistent_panel(seed, units, count, slope, 0.9), "x")


@cache
def _munnell() -> dict[str, np.ndarray]:
    """Return the logs of Munnell's series, as states × years."""
    from linearmodels.datasets import munnell

    data = munnell.load().sort_values(["STATE", "YR"])
    names = ["GSP", "EMP", "HWY", "WATER", "UTIL", "PC", "UNEMP"]
    return {name: np.log(data[name].to_numpy()).reshape(48, 17) for name in names}


def placebo(seed: int, count: int) -> Verdicts:
    """Real series of shuffled states instrument employment, so no slope should be rejected."""
    rng, (output, employment, *others) = np.random.default_rng(seed), _munnell().values()
    instruments = {f"z{j}": rng.permutation(others[j % len(others)]) for j in range(count)}
    formula = f"y ~ [x ~ {' + '.join(instruments)}] | unit + year"
    data = _panel(y=output, x=employment, **instruments)
    return _with_interval(TSLS.from_formula(formula, data), "x")


def placebo_law(seed: int, states: int) -> Verdicts:
    """An invented law in a few states is a strong instrument of a variable with no effect."""
    rng = np.random.default_rng(seed)
    start = np.where(rng.permutation(48) < states, rng.integers(4, 13, 48), 17)
    law = 1.0 * (np.arange(17) >= start[:, None])
    data = _panel(y=_munnell()["GSP"], z=law, x=law + 0.1 * rng.standard_normal(law.shape))
    return _with_interval(TSLS.from_formula("y ~ [x ~ z] | unit + year", data), "x")


def shared_shocks(seed: int, periods: int, rho: float) -> Verdicts:
    """Thirty units whose instrument and error each have a shock that all of them share."""
    rng = np.random.default_rng(seed)
    z, e = _persistent(rng, rho, 2, 1, periods) + _persistent(rng, rho, 2, 30, periods)
    data = _panel(y=e, z=z, x=z + 0.3 * e + rng.standard_normal(z.shape))
    model = TSLS.from_formula("y ~ [x ~ z] | unit", data, time="year")
    return {
        **_with_interval(model, "x", "Two-way, t test", clusters=["unit", "year"]),
        **_with_interval(model, "x", "Driscoll-Kraay, t test", cov_type="driscoll-kraay"),
    }


def time_series(seed: int, periods: int, rho: float) -> Verdicts:
    z, e, u = _persistent(np.random.default_rng(seed), rho, 3, periods)
    model = TSLS.from_formula("y ~ [x ~ z]", pd.DataFrame({"y": e, "z": z, "x": z + (e + u) / 3}))
    return _with_interval(model, "x", "Kernel, t test", cov_type="kernel")


def specification_tests(seed: int) -> Verdicts:
    results, _ = _told(_persistent_panel(seed, 100, 3, 1, 0).fit)
    tests = {
        "`sargan`": lambda: results.sargan,
        "`j_stat`": lambda: results.j_stat,
        "`wu_hausman()`": results.wu_hausman,
        "`wooldridge_regression`": lambda: results.wooldridge_regression,
    }
    answers = {name: _told(test) for name, test in tests.items()}
    return {name: (test.pval < 0.05, warned) for name, (test, warned) in answers.items()}


def bootstrap_t(seed: int, units: int, slope: float) -> Verdicts:
    model = _persistent_panel(seed, units, 2, slope, 0.9)
    results, warned = _told(model.fit, "bootstrap", reps=79, seed=seed, progress=False)
    plain, warned_too = _told(model.fit)
    return {
        "t test, not debiased": (plain.pvalues["x"] < 0.05, warned_too),
        "`bootstrap_pvalues`": (results.bootstrap_pvalues["x"] <= 0.05, warned),
    }


STUDIES = {
    "lee": [Design(f"N = {n:,}", several_lates, (n,)) for n in (1000, 2000, 5000)],
    "tsls-weak": [
        Size("50 units, 1 strong instrument", weak_instruments, (50, 1, 1)),
        Size("50 units, 1 weak instrument", weak_instruments, (50, 1, 0.1)),
        Size("10 units, 3 weak instruments", weak_instruments, (10, 3, 0.1)),
        Size("20 units, 10 weak instruments", weak_instruments, (20, 10, 0.1)),
        Size("Placebo, 1 instrument", placebo, (1,)),
        Size("Placebo, 10 instruments", placebo, (10,)),
        Size("Placebo law in 4 states", placebo_law, (4,)),
    ],
    "tsls-shocks": [
        *(
            Size(f"{periods} periods, ρ = {rho:g}", shared_shocks, (periods, rho), 0.5)
            for periods, rho in [(10, 0), (25, 0), (25, 0.5), (100, 0.5), (100, 0.9)]
        ),
        *(
            Size(f"One series of {periods}, ρ = {rho:g}", time_series, (periods, rho), 0.5)
            for periods, rho in [(60, 0.5), (250, 0.5), (250, 0.9)]
        ),
    ],
    "tsls-tests": [
        Size("100 units", specification_tests, (), 0.5),
        Size("12 units, strong instruments", bootstrap_t, (12, 1), 0.4),
        Size("30 units, weak instruments", bootstrap_t, (30, 0.15), 0.2),
    ],
}
