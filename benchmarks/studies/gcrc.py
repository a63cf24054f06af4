"""The Monte Carlo studies of GCRC."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import published
from benchmarks.published import BANDWIDTHS
from benchmarks.scoring import REPS, Design, Outcome, Outcomes, fitted, outcome_of, score
from crcmodels import GCRC, TSLS, datasets

_FEW_REPS = 49


def masten_torgovitsky(seed: int, gamma: float, rows: int) -> Outcomes:
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    pooled = {"OLS": "y ~ x", "2SLS": sim.formula}
    outcomes = {k: score(TSLS.from_formula(f, sim.data), sim, "x") for k, f in pooled.items()}
    model = GCRC.from_formula(sim.formula, sim.data)
    results, _ = fitted(model.fit, cov_type="analytic", kernel="biweight", ranks="cells")
    table = results.sensitivity(BANDWIDTHS).xs("x", level="term")
    return outcomes | {
        f"GCRC, h = {h}": outcome_of(table.loc[h], sim.truth["x"]) for h in BANDWIDTHS
    }


def cross_section(seed: int, gamma: float, rows: int, ranks: str, cov_type: str) -> Outcomes:
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    model, truth = GCRC.from_formula(sim.formula, sim.data), sim.truth["x"]
    draws = {"reps": REPS, "seed": seed} if cov_type == "bootstrap" else {}
    results, warned = fitted(model.fit, cov_type=cov_type, ranks=ranks, **draws)
    row = results.tidy().loc["x"]
    outcomes = {f"GCRC, {cov_type}": outcome_of(row, truth, warned)}
    if cov_type == "bootstrap":
        row[["lower", "upper"]] = results.conf_int(method="percentile").loc["x"]
        outcomes["GCRC, bootstrap percentile"] = outcome_of(row, truth, warned)
    elif ranks == "cells":
        half = results.sensitivity([results.bandwidth / 2]).xs("x", level="term")
        outcomes["… at half the bandwidth"] = outcome_of(half.iloc[0], truth)
    return outcomes


def local_linear(seed: int, gamma: float, rows: int, ranks: str, cov_type: str) -> Outcomes:
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    draws = {"reps": _FEW_REPS, "seed": seed} if cov_type == "bootstrap" else {}
    options = {"cov_type": cov_type, "ranks": ranks, "degree": 1, **draws}
    return {cov_type: score(GCRC.from_formula(sim.formula, sim.data), sim, "x", **options)}


def curve(seed: int, gamma: float, rows: int) -> Outcomes:
    """Score the curve that is plotted, at three ranks."""
    sim = datasets.simulate_masten_torgovitsky(rows, gamma=gamma, seed=seed)
    results, _ = fitted(GCRC.from_formula(sim.formula, sim.data).fit, cov_type="analytic")
    table = results.local_effects(bandwidth="curve")
    return {
        f"β({r})": outcome_of(table.loc[r], 0.52 + 0.28 * special.ndtri(r))
        for r in (0.11, 0.51, 0.89)
    }


def equal_ranges(seed: int, degree: int, clustered: bool) -> Outcomes:
    """Test two ranges when the slope is unrelated to the rank. Coverage is one less the size."""
    rng, cluster = np.random.default_rng(seed), np.arange(1000) // 10
    z, v, e, b = rng.standard_normal((4, 1000))
    if clustered:
        z, v, e, b = (np.array([z, v, e, b]) + rng.standard_normal((4, 100))[:, cluster]) / 2**0.5
    data = pd.DataFrame({"z": z, "x": z + v, "y": (1 + b / 2) * (z + v) + v + e})
    options = {"rank_range": [(0.1, 0.4), (0.4, 0.7)], "clusters": cluster if clustered else None}
    model = GCRC.from_formula("y ~ [x ~ z]", data)
    results, warned = fitted(model.fit, cov_type="analytic", degree=degree, **options)
    gap, test = np.diff(results.by_range["estimate"].xs("x", level="term"))[0], results.range_test()
    return {f"degree={degree}": Outcome(gap, abs(gap) / test.stat**0.5, test.pval > 0.05, warned)}


def schooling(seed: int, shift: float) -> Outcomes:
    """Round X to whole years, which a binary instrument moves by `shift`. The mean slope is 0.1."""
    rng = np.random.default_rng(seed)
    z, (v, e) = rng.integers(2, size=3000), rng.standard_normal((2, 3000))
    x = np.round(12 + shift * z + 2 * v)
    data = pd.DataFrame({"z": z, "x": x, "y": (0.1 + 0.01 * v) * (x - 12) + 0.1 * v + 0.4 * e})
    model, outcomes = GCRC.from_formula("y ~ [x ~ z]", data), {}
    for degree in (0, 1):
        results, warned = fitted(model.fit, degree=degree, reps=_FEW_REPS, seed=seed)
        outcomes[f"degree={degree}"] = outcome_of(results.tidy().loc["x"], 0.1, warned)
    return outcomes


def placebo(seed: int, degree: int) -> Outcomes:
    """Use an irrelevant instrument that varies by cluster. The slope is 1, and OLS gives 1.5."""
    rng, cluster = np.random.default_rng(seed), np.arange(1000) // 20
    z, shared = rng.standard_normal((2, 50))[:, cluster]
    x = shared + rng.standard_normal(1000)
    data = pd.DataFrame({"z": z, "x": x, "y": 1.5 * x + rng.standard_normal(1000)})
    model = GCRC.from_formula("y ~ [x ~ z]", data)
    results, warned = fitted(model.fit, cov_type="analytic", degree=degree, clusters=cluster)
    return {f"degree={degree}": outcome_of(results.tidy().loc["x"], 1, warned)}


_DESIGNS = [(gamma, rows) for gamma in (0, 0.4) for rows in (1000, 5000)]
STUDIES = {
    "gcrc-degree": [
        *(
            Design(f"γ = {g:g}, N = {n:,}, cells", local_linear, (g, n, "cells", "analytic"))
            for g, n in _DESIGNS
        ),
        Design(
            "γ = 0.4, N = 1,000, quantile",
            local_linear,
            (0.4, 1000, "quantile", "analytic"),
            (),
            0.5,
        ),
        *(
            Design(
                f"γ = {g:g}, N = {n:,}, cells", local_linear, (g, n, "cells", "bootstrap"), (), 0.5
            )
            for g, n in _DESIGNS
        ),
    ],
    "gcrc-diagnostics": [
        *(
            Design(f"Range test{', clusters' * c}", equal_ranges, (degree, c), (), 0.5)
            for degree, c in [(0, False), (1, False), (0, True)]
        ),
        *(Design(f"Curve, γ = {g:g}", curve, (g, 1000), (), 0.2) for g in (0, 0.4)),
        Design("Irrelevant instrument", placebo, (1,), (), 0.1),
    ],
    "gcrc-ties": [Design(f"Shift of {s:g} years", schooling, (s,), (), 0.1) for s in (0.6, 1.5)],
    "masten-torgovitsky": [
        Design(f"γ = {g:g}, N = {n:,}", masten_torgovitsky, (g, n), [*zip(*f, strict=True)])
        for (g, n), f in published.MASTEN_TORGOVITSKY.items()
    ],
    "gcrc": [
        Design(f"γ = {g:g}, N = {n:,}, {r}", cross_section, (g, n, r, c), (), share)
        for g, n, r, c, share in [
            (0, 250, "cells", "analytic", 1),
            (0, 1000, "cells", "analytic", 1),
            (0, 5000, "cells", "analytic", 1),
            (0.4, 1000, "cells", "analytic", 1),
            (0.4, 1000, "quantile", "analytic", 1),
            (0.4, 5000, "cells", "analytic", 1),
            (0, 1000, "cells", "bootstrap", 0.4),
            (0.4, 1000, "cells", "bootstrap", 0.4),
        ]
    ],
}
