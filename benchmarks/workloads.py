"""The work that is timed. Each function prepares its data and returns the call to time.

All data are simulated, except the census extract of Angrist and Krueger (1991).
"""

import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from benchmarks.quantreg_peer import simulated_problem
from crcmodels import GCRC, ICRC, PCIV, TSLS, datasets
from crcmodels.exceptions import FormulaError
from crcmodels.numerics.quantile_process import quantile_process

Call: TypeAlias = Callable[[], Any]

DATA = Path(os.environ.get("CRCMODELS_DATA", Path(__file__).parents[2] / "shared" / "data"))
CENSUS = DATA / "angrist_krueger_1930.csv.gz"
_CENSUS = "lwage ~ 1 + C(yob) + [education ~ C(qob):C(yob)]"


@dataclass(frozen=True)
class Panel:
    """A simulated panel with unit effects, and what else its model has."""

    units: int
    periods: int
    missing: float = 0
    period_effects: bool = True
    common_regressor: bool = False

    def data(self) -> pd.DataFrame:
        data = datasets.simulate_bates_kim(self.units, self.periods).data
        if self.common_regressor:
            data["w"] = np.random.default_rng(1).standard_normal(len(data))
        if self.missing:
            data = data[np.random.default_rng(0).random(len(data)) >= self.missing]
        return data

    def formula(self, template: str = "y ~ {} + [x ~ z] | {}") -> str:
        effects = "unit + period" if self.period_effects else "unit"
        return template.format("w" if self.common_regressor else "1", effects)


def pciv(panel: Panel, reps: int = 0, corrected: bool = False) -> Call:
    data, options = panel.data(), {"bias_correction": corrected, **_draws(reps)}
    return lambda: PCIV.from_formula(panel.formula(), data).fit(**options).std_errors


def pciv_summary(panel: Panel) -> Call:
    data = panel.data()
    return lambda: str(PCIV.from_formula(panel.formula(), data).fit().summary)


def mechanisms(panel: Panel, reps: int) -> Call:
    data = panel.data().assign(trait=lambda data: np.sin(data["unit"]))
    results = PCIV.from_formula(panel.formula(), data).fit(**_draws(reps))
    return lambda: results.mechanisms("trait")


def tsls(panel: Panel, reps: int) -> Call:
    data = panel.data()
    return lambda: TSLS.from_formula(panel.formula(), data).fit(**_draws(reps)).std_errors


def _draws(reps: int) -> dict[str, Any]:
    return {"cov_type": "bootstrap", "reps": reps, "seed": 0, "progress": False} if reps else {}


def pyfixest_iv(panel: Panel) -> Call:
    import pyfixest

    data, formula = panel.data(), panel.formula("y ~ {} | {} | x ~ z")
    return lambda: pyfixest.feols(formula, data, vcov={"CRV1": "unit"}).se()


def linearmodels_dummies(panel: Panel) -> Call:
    from linearmodels import IV2SLS

    data, formula = panel.data(), "y ~ 1 + C(unit) + C(period) + [x ~ z]"
    options = {"cov_type": "clustered", "clusters": data["unit"]}
    return lambda: IV2SLS.from_formula(formula, data).fit(**options).std_errors


def many_levels(estimator: str) -> Call:
    """200,000 rows with 20,000 levels of an effect that cuts across the units."""
    data = Panel(5_000, 40).data()
    data["level"] = np.random.default_rng(0).permutation(len(data)) % 20_000
    model = {"PCIV": PCIV, "TSLS": TSLS}[estimator]
    return lambda: model.from_formula("y ~ 1 + [x ~ z] | unit + level", data).fit().std_errors


def icrc(units: int) -> Call:
    sim = datasets.simulate_graham_powell(units)
    return lambda: ICRC.from_formula(sim.formula, sim.data).fit().std_errors


def pyfixest_two_way(units: int) -> Call:
    import pyfixest

    data = datasets.simulate_graham_powell(units).data
    return lambda: pyfixest.feols("y ~ x | household + year", data, vcov={"CRV1": "household"}).se()


def quantiles(*size: int) -> Call:
    problem = simulated_problem(*size)
    return lambda: quantile_process(*problem)


def _gcrc(rows: int, controls: int, **options: Any) -> Call:
    """The first stage is the quantile problem that quantreg is timed on."""
    design, x, _ = simulated_problem(rows, controls + 2, 1)
    names = [f"w{j}" for j in range(controls)]
    data = pd.DataFrame(design[:, 1:], columns=[*names, "z"]).assign(x=x)
    data["y"] = x + design.sum(axis=1) + np.random.default_rng(1).standard_normal(rows)
    formula = f"y ~ 1 + {' + '.join(names)} + [x ~ z]"
    return lambda: GCRC.from_formula(formula, data).fit(**options).std_errors


def gcrc_analytic(rows: int) -> Call:
    return _gcrc(rows, 9, cov_type="analytic", quantiles=50)


def gcrc_bootstrap(numba: bool) -> Call:
    os.environ["NUMBA_DISABLE_JIT"] = str(int(not numba))  # The workers inherit this.
    return _gcrc(1000, 22, quantiles=2000, n_jobs=2, **_draws(500))


def gcrc_sample(rows: int) -> Call:
    """The ranks come from cells, so there is a local fit for nearly every row."""
    sim, options = (
        datasets.simulate_masten_torgovitsky(rows),
        {"ranks": "cells", "average": "sample"},
    )
    return lambda: GCRC.from_formula(sim.formula, sim.data).fit("analytic", **options).std_errors


def gcrc_two_variables(rows: int) -> Call:
    """The average is over the rows' own pairs of ranks, which a fine grid keeps distinct."""
    z, z2, u, u2, e = np.random.default_rng(0).standard_normal((5, rows))
    data = pd.DataFrame({"z": z, "z2": z2, "x": z + u, "x2": z2 + u2})
    data["y"] = (1 + 0.3 * u) * data["x"] + data["x2"] + u2 + e
    formula, options = "y ~ 1 + [x + x2 ~ z + z2]", {"average": "sample", "quantiles": 500}
    return lambda: GCRC.from_formula(formula, data).fit("none", **options).params


def census(library: str) -> Call:
    data = pd.read_csv(CENSUS)
    if library == "crcmodels":
        return lambda: TSLS.from_formula(_CENSUS, data).fit().std_errors
    # The peers get their 30 instruments ready-made: linearmodels refuses C(qob):C(yob).
    cells = pd.get_dummies(data["yob"] * 10 + data["qob"], prefix="z", dtype=float)
    names = [name for name in cells if not name.endswith("1")]
    data, instruments = data.join(cells[names]), " + ".join(names)
    if library == "pyfixest":
        import pyfixest

        formula = f"lwage ~ 1 | yob | education ~ {instruments}"
        return lambda: pyfixest.feols(formula, data, vcov="hetero").se()
    from linearmodels import IV2SLS

    formula = f"lwage ~ 1 + C(yob) + [education ~ {instruments}]"
    return lambda: IV2SLS.from_formula(formula, data).fit().std_errors


def importing(modules: str) -> Call:
    return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)


def refusing() -> Call:
    """Refuse, one after another, a formula past each of the limits."""
    data = Panel(20, 10).data()
    names = [f"w{j}" for j in range(3000)]
    sides = ["(" * 5000 + "x" + ")" * 5000, " + ".join(names), " * ".join(names[:40])]
    sides += ["x" + " " * 10**6, "C(x):C(z):C(unit)", "I(x * 9**9**9)"]

    def call() -> None:
        for side in sides:
            try:
                TSLS.from_formula(f"y ~ {side}", data)
            except FormulaError:
                continue
            raise RuntimeError(f"{side[:40]} was accepted")

    return call
