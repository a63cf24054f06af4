"""The Monte Carlo studies of ICRC."""

from typing import Any

from benchmarks.scoring import Design, Outcomes, score
from crcmodels import ICRC, datasets


def short_panel(seed: int, units: int, periods: int, *variants: str) -> Outcomes:
    sim = datasets.simulate_graham_powell(units, periods, seed=seed)
    model = ICRC.from_formula(sim.formula, sim.data)
    options: dict[str, Any] = {
        "default": {},
        "plug-in": {"bandwidth": "plugin"},
        "trim 4%": {"trim": 0.04},
    }
    return {f"ICRC, {v}": score(model, sim, "x", **options[v]) for v in ("default", *variants)}


STUDIES = {
    "icrc": [
        *(Design(f"{n:,} × 2", short_panel, (n, 2)) for n in (100, 500)),
        *(Design(f"{n:,} × 2", short_panel, (n, 2, "plug-in")) for n in (2000, 20_000)),
        Design("2,000 × 3", short_panel, (2000, 3, "trim 4%")),
        *(Design(f"{n:,} × 5", short_panel, (n, 5)) for n in (20, 2000)),
    ],
}
