"""The Monte Carlo studies of GCRC."""

from benchmarks import published
from benchmarks.published import BANDWIDTHS
from benchmarks.scoring import REPS, Design, Outcomes, fitted, outcome_of, score
from crcmodels import GCRC, TSLS, datasets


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
    results, warned = fitted(model.fit, cov_type=cov_type, ranks=ranks, reps=REPS, seed=seed)
    row = results.tidy().loc["x"]
    outcomes = {f"GCRC, {cov_type}": outcome_of(row, truth, warned)}
    if cov_type == "bootstrap":
        row[["lower", "upper"]] = results.conf_int(method="percentile").loc["x"]
        outcomes["GCRC, bootstrap percentile"] = outcome_of(row, truth, warned)
    elif ranks == "cells":
        half = results.sensitivity([results.bandwidth / 2]).xs("x", level="term")
        outcomes["… at half the bandwidth"] = outcome_of(half.iloc[0], truth)
    return outcomes


STUDIES = {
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
