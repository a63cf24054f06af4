"""The Monte Carlo studies of PCIV."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks import published
from benchmarks.scoring import REPS, Design, Outcomes, fitted, outcome_of, score
from crcmodels import PCIV, TSLS, datasets


def bates_kim(seed: int, units: int, periods: int, correlated: bool) -> Outcomes:
    sim = datasets.simulate_bates_kim(units, periods, correlated=correlated, seed=seed)
    models = {
        "Pooled 2SLS": TSLS.from_formula("y ~ [x ~ z]", sim.data, unit="unit"),
        "FEIV": TSLS.from_formula(sim.formula, sim.data),
        "PCIV": PCIV.from_formula(sim.formula, sim.data),
    }
    return {name: score(model, sim, "x") for name, model in models.items()}


def state_panel(seed: int, units: int, periods: int, *cov_types: str) -> Outcomes:
    return _covariances(datasets.simulate_gasoline(units, periods, seed=seed), seed, cov_types)


def _covariances(sim: datasets.Simulation, seed: int, cov_types: tuple[str, ...]) -> Outcomes:
    model = PCIV.from_formula(sim.formula, sim.data)
    return {
        f"PCIV, {kind}": score(model, sim, "logprice", cov_type=kind, reps=REPS, seed=seed)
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
    return {"PCIV": score(PCIV.from_formula(formula, sim.data.assign(**instruments)), sim, "x")}


def hausman(seed: int, units: int, bias: float) -> Outcomes:
    """The "estimate" is PCIV less FEIV, so coverage of zero is one less the rejection rate."""
    sim = datasets.simulate_gasoline(units, 120, bias=bias, seed=seed)
    results, warned = fitted(PCIV.from_formula(sim.formula, sim.data).fit)
    test = results.hausman()
    outcome = outcome_of(test.difference.loc["logprice"], 0, warned)
    return {"PCIV less FEIV": outcome._replace(covered=test.pval >= 0.05)}


_ALL = ("analytic", "jackknife", "bootstrap", "bates-kim")
STUDIES = {
    "bates-kim": [
        Design(f"{n} × {t}, {'' if c else 'un'}correlated", bates_kim, (n, t, c), figures)
        for (n, t, c), figures in published.BATES_KIM.items()
    ],
    "states": [
        Design("Unequal slopes, 51 × 120", state_panel, (51, 120, *_ALL)),
        Design("Dominant period effects, 51 × 43", persistent_panel, (51, 43, 0.3, *_ALL)),
    ],
    "pciv-limits": [
        *(
            Design(f"{n} states × 43", persistent_panel, (n, 43, 0.6, *_ALL[:2]))
            for n in (5, 10, 15, 20, 30)
        ),
        *(
            Design(f"{n} states × 43, small tax changes", persistent_panel, (n, 43, sd))
            for n, sd in [(51, 0.1), (500, 0.2)]
        ),
        *(
            Design(
                f"{n:,} × {t}, {k} instrument{'s' * (k > 1)}",
                first_stage_strength,
                (n, t, 0, k),
            )
            for n, t, k in [(50, 6, 1), (2000, 10, 1), (2000, 20, 1), (2000, 60, 1), (500, 30, 6)]
        ),
        *(
            Design(f"100 × 40, instrument noise {s}", first_stage_strength, (100, 40, s, 1))
            for s in (0, 1, 2.5)
        ),
    ],
    "hausman": [
        Design(f"{n} states, bias={bias:g}", hausman, (n, bias))
        for n, bias in [(20, 0), (51, 0), (200, 0), (51, 0.25), (51, 0.5), (51, 1)]
    ],
}
