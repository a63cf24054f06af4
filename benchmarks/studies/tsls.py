"""The Monte Carlo studies of TSLS."""

from benchmarks.scoring import Design, Outcomes, score
from crcmodels import TSLS, datasets


def several_lates(seed: int, rows: int) -> Outcomes:
    sim = datasets.simulate_multiple_lates(rows, seed=seed)
    model = TSLS.from_formula(sim.formula, sim.data)
    kinds = {"conventional": "robust", "Lee": "analytic"}
    return {f"2SLS, {k}": score(model, sim, "treated", cov_type=v) for k, v in kinds.items()}


STUDIES = {
    "lee": [Design(f"N = {n:,}", several_lates, (n,)) for n in (1000, 2000, 5000)],
}
