"""The Monte Carlo studies of PCIV."""

from collections.abc import Callable
from typing import Any

from benchmarks import published
from benchmarks.scoring import REPS, Design, Outcomes, fitted, outcome_of, score
from benchmarks.studies import pciv_designs as designs
from crcmodels import PCIV, TSLS, datasets

Simulate = Callable[..., datasets.Simulation]


def bates_kim(seed: int, units: int, periods: int, correlated: bool) -> Outcomes:
    sim = datasets.simulate_bates_kim(units, periods, correlated=correlated, seed=seed)
    models = {
        "Pooled 2SLS": TSLS.from_formula("y ~ [x ~ z]", sim.data, unit="unit"),
        "FEIV": TSLS.from_formula(sim.formula, sim.data),
        "PCIV": PCIV.from_formula(sim.formula, sim.data),
    }
    return {name: score(model, sim, "x") for name, model in models.items()}


def covariances(seed: int, simulate: Simulate, arguments: tuple[Any, ...], *kinds: str) -> Outcomes:
    """Score each kind of covariance, on the corrected fit if its name begins with "corrected"."""
    sim, outcomes = simulate(seed, *arguments), {}
    model = PCIV.from_formula(sim.formula, sim.data)
    for kind in kinds:
        estimator, _, cov_type = kind.rpartition(", ")
        options = {"reps": REPS, "seed": seed} if cov_type == "bootstrap" else {}
        options |= {"cov_type": cov_type, "bias_correction": estimator == "corrected"}
        outcomes[kind] = score(model, sim, sim.truth.index[0], **options)
    return outcomes


def both(seed: int, simulate: Simulate, *arguments: Any) -> Outcomes:
    outcomes = covariances(seed, simulate, arguments, "paper, analytic", "corrected, analytic")
    return dict(zip(("paper", "corrected"), outcomes.values(), strict=True))


def robust(seed: int, simulate: Simulate, *arguments: Any) -> Outcomes:
    """Score both estimators, and the interval that is robust to a weak instrument."""
    sim = simulate(seed, *arguments)
    model, truth = PCIV.from_formula(sim.formula, sim.data), sim.truth["x"]
    results, warned = fitted(model.fit, bias_correction=True)
    corrected = outcome_of(results.tidy().loc["x"], truth, warned)
    covered = any(low <= truth <= high for low, high in results.weak_iv_interval())
    return {
        "paper": score(model, sim, "x"),
        "corrected": corrected,
        "`weak_iv_interval()`": corrected._replace(covered=covered),
    }


def late(seed: int, formula: str) -> Outcomes:
    sim, outcomes = designs.selected(seed, formula), {}
    for name, corrected in [("paper", False), ("corrected", True)]:
        results, warned = fitted(
            PCIV.from_formula(formula, sim.data).fit, bias_correction=corrected
        )
        if corrected:
            outcomes["corrected, all units"] = outcome_of(results.tidy().loc["x"], 1, warned)
        chosen, warned = fitted(lambda progress, results=results: results.late(10))
        outcomes[f"{name}, `late(10)`"] = outcome_of(chosen.tidy().loc["x"], 1, warned)
    return outcomes


def dynamic(seed: int, periods: int, persistence: float) -> Outcomes:
    sim, outcomes = designs.dynamic(seed, 100, periods, persistence), {}
    model = PCIV.from_formula(sim.formula, sim.data, time="period")
    for name, corrected in [("mean group", False), ("half-panel", True)]:
        results, warned = fitted(model.fit, bias_correction=corrected)
        # The warning of a past outcome is a SpecificationWarning, which `fitted` does not count.
        warned |= any(note.startswith("A past outcome (") for note in results.notes)
        outcomes[f"{name}, lag(y)"] = outcome_of(results.tidy().loc["lag(y)"], persistence, warned)
        table, fragile = fitted(lambda progress, results=results: results.long_run("x"))
        outcomes[f"{name}, long run"] = outcome_of(table.loc["x"], 1, warned or fragile)
    return outcomes


def common_factor(seed: int, instrumented: bool) -> Outcomes:
    sim = designs.common_factor(seed, instrumented)
    models = {
        "period effects": PCIV.from_formula(f"{sim.formula} + period", sim.data),
        "CCE": PCIV.from_formula(sim.formula, sim.data, time="period", cce=True),
    }
    return {name: score(model, sim, "x") for name, model in models.items()}


def hausman(seed: int, simulate: Simulate, *arguments: Any) -> Outcomes:
    """The "estimate" is PCIV less FEIV, so coverage of zero is one less the rejection rate."""
    sim, outcomes = simulate(seed, *arguments), {}
    model = PCIV.from_formula(sim.formula, sim.data)
    for name, corrected in [("paper", False), ("corrected", True)]:
        results, _ = fitted(model.fit, bias_correction=corrected)
        test, warned = fitted(lambda progress, results=results: results.hausman())
        outcome = outcome_of(test.difference.iloc[0], 0, warned)
        outcomes[f"{name} less FEIV"] = outcome._replace(covered=test.pval >= 0.05)
    return outcomes


def _gasoline(seed: int, units: int, bias: float = 1) -> datasets.Simulation:
    return datasets.simulate_gasoline(units, 120, bias=bias, seed=seed)


def _uncorrelated(seed: int, units: int, periods: int) -> datasets.Simulation:
    return datasets.simulate_bates_kim(units, periods, correlated=False, seed=seed)


_ALL = [f"paper, {kind}" for kind in ("analytic", "jackknife", "bootstrap", "bates-kim")]
_FEW = [f"{name}, {kind}" for name in ("paper", "corrected") for kind in ("analytic", "jackknife")]
_STEPS = "50 states × 43, taxes that rise in steps"
_REAL = ("airfares", "cigarettes")
STUDIES = {
    "bates-kim": [
        Design(f"{n} × {t}, {'' if c else 'un'}correlated", bates_kim, (n, t, c), figures)
        for (n, t, c), figures in published.BATES_KIM.items()
    ],
    "states": [
        Design("Unequal slopes, 51 × 120", covariances, (_gasoline, (51,), *_ALL)),
        Design("Dominant period effects, 51 × 43", covariances, (designs.states, (51, 0.3), *_ALL)),
    ],
    "pciv-few": [
        *(
            Design(f"{n} states × 43", covariances, (designs.states, (n, 0.6), *_FEW), (), 0.5)
            for n in (5, 10)
        ),
        Design(_STEPS, covariances, (designs.states, (50, 0.06, "steps"), _FEW[-1])),
    ],
    "pciv-limits": [
        Design(label, both, tuple(arguments))
        for label, *arguments in [
            ("20 states × 43", designs.states, 20, 0.6),
            ("30 states × 43", designs.states, 30, 0.6),
            ("51 states × 43, small tax changes", designs.states, 51, 0.1),
            ("500 states × 43, small tax changes", designs.states, 500, 0.2),
            (_STEPS, designs.states, 50, 0.06, "steps"),
            ("51 states × 43, unequal pass-through", designs.states, 51, 0.3, "pass-through"),
            *(
                (f"{n:,} × {t}", designs.bates_kim, n, t)
                for n, t in [(50, 6), (2000, 10), (2000, 20), (2000, 60)]
            ),
            ("500 × 30, six instruments", designs.bates_kim, 500, 30, 0, 6),
            *(
                (f"100 × 40, instrument noise {s}", designs.bates_kim, 100, 40, s)
                for s in (0, 1, 2.5)
            ),
            ("500 × 20, unit F near 5", designs.weak_units, 500, 20, 5),
            ("1,000 × 4, unit F near 4", designs.weak_units, 1000, 4, 4),
        ]
    ],
    "pciv-beyond": [
        Design(label, both, tuple(arguments))
        for label, *arguments in [
            ("500 × 5, unit F near 16", designs.weak_units, 500, 5, 16),
            (
                "500 × 20, weak, endogeneity tied to strength",
                designs.weak_units,
                500,
                20,
                5,
                "tied",
            ),
            (
                "500 × 20, weak, noise varies with z",
                designs.weak_units,
                500,
                20,
                5,
                "heteroskedastic",
            ),
            ("50 states × 43, a fifth reversed", designs.both_signs, 0.2),
            ("50 states × 43, half reversed", designs.both_signs, 0.5),
        ]
    ],
    "pciv-placebos": [
        Design("Simulated 500 × 40", robust, (designs.irrelevant, 500, 40)),
        *(
            Design(f"{name.title()}, {kind}", robust, (designs.placebo, name, kind))
            for name in _REAL
            for kind in ("noise", "swapped")
        ),
    ],
    "pciv-real-errors": [
        Design(name.title(), robust, (designs.real_errors, name)) for name in _REAL
    ],
    "pciv-late": [
        Design("200 × 40", late, (designs.WITHIN,), (), 0.2),
        Design("200 × 40, period effects", late, (designs.TWO_WAY,), (), 0.2),
    ],
    "pciv-dynamic": [
        Design(f"100 × {periods}, persistence {mean}", dynamic, (periods, mean), (), 0.2)
        for periods, mean in [(20, 0.5), (40, 0.5), (40, 0.75)]
    ],
    "pciv-cce": [
        Design("50 × 40, exogenous", common_factor, (False,)),
        Design("50 × 40, instrumented", common_factor, (True,)),
    ],
    "hausman": [
        Design("Cigarettes, real errors", hausman, (designs.real_errors, "cigarettes")),
        Design("51 states × 43, small tax changes", hausman, (designs.states, 51, 0.1)),
        Design("250 × 10, uncorrelated", hausman, (_uncorrelated, 250, 10)),
        Design("20 states × 120, no link", hausman, (_gasoline, 20, 0), (), 0.2),
        Design("51 states × 120, a link", hausman, (_gasoline, 51, 0.5), (), 0.04),
    ],
}
