"""One of everything that a user can store, and what each shows. The data are simulated.

``python -m tests.storage.samples FILE`` writes them with the installed crcmodels. `released` uses
only the public names of 0.1, so that it also runs on the commit that released format 1.
"""

import gzip
import pickle
import sys
import warnings

import numpy as np
import pandas as pd

from crcmodels import GCRC, ICRC, PCIV, TSLS, compare, datasets
from tests.support import FORMULAS, fit, panel

DATA = panel(periods=6)
DATED = DATA.assign(
    unit=DATA["unit"].map("é{}".format),
    year=pd.to_datetime(DATA["year"].astype(str)).dt.tz_localize("Europe/Paris"),
    kind=DATA["kind"].astype("category"),
    w=DATA["w"].astype("Float64").mask(DATA.index == 3),
).set_index(["unit", "year"])
RICH = "center(w) + bs(v, df=3) + C(kind, Treatment('b'))"
SHOWN = {
    "params std_errors cov resids nobs df_resid cov_type n_clusters bootstrap_params",
    "unit_params unit_weights dropped_units n_units period_params determinants n_stayers",
    "bandwidth ranks local_params by_range conventional_std_errors",
    "unit_f hotelling quantile_f classical_f partial_rsquared cragg_donald",
    "stat pval df estimates difference effect sd formula exog_names title truth",
}


def released():
    """Return what every format stores, by name."""

    def knot(x):
        return np.maximum(x - threshold, 0) if len(x) > 1 else x

    threshold = np.array(0.5)
    objects = {}
    for model, formula in FORMULAS.items():
        name, options = model.__name__, {"clusters": "region", "reps": 9, "seed": 0}
        rich = formula.replace("w + kind", RICH)
        objects[f"{name} model"] = model.from_formula(formula, DATA, weights="size")
        objects[name] = results = fit(model, DATA)
        objects[f"{name} bootstrap"] = fit(model, DATA, rich, "bootstrap", "size", **options)
        objects[f"{name} dated"] = fit(model, DATED)
        objects[f"{name} summary"] = results.summary
        objects[f"{name} for linearmodels"] = results.to_linearmodels()
        if model is not ICRC:
            objects[f"{name} first stage"] = results.first_stage

    pciv, tsls = objects["PCIV"], objects["TSLS"]
    short = datasets.simulate_graham_powell(200)
    uneven = datasets.simulate_graham_powell(60, 3).data.drop(index=range(0, 90, 3))
    lagged = "diff(y) ~ 1 + lag(w) + [diff(x) ~ diff(z)]"
    ranges = {"rank_range": [(0.1, 0.5), (0.5, 0.9)], "cov_type": "none"}
    arrays = DATA["y"], DATA[["w"]].assign(const=1), DATA["x"], DATA[["z", "z2"]].to_numpy()
    return objects | {
        "late": pciv.late(20, refit=False),
        "late's first stage": pciv.late(20, refit=False).first_stage,
        "reduced form": pciv.reduced_form,
        "mean group": PCIV.from_formula("y ~ x + w | unit", DATA.iloc[4:]).fit("jackknife"),
        "hausman": pciv.hausman(),
        "square": ICRC.from_formula(short.formula, short.data, slope_shifts=True).fit(),
        "plug-in": ICRC.from_formula(short.formula, short.data).fit(bandwidth="plugin"),
        "unbalanced": ICRC.from_formula(short.formula, uneven).fit(),
        "ranges": fit(GCRC, DATA, **ranges),
        "given ranks": GCRC.from_formula("y ~ x", DATA).fit("analytic", ranks="v", bandwidth=1),
        "lags": TSLS.from_formula(lagged, DATA, unit="unit", time="year").fit(),
        "arrays": TSLS(*arrays).fit("robust", debiased=True),
        "own function": TSLS.from_formula("y ~ knot(w) + np.exp(v)", DATA).fit(),
        "j_stat": tsls.j_stat,
        "wald": tsls.wald_test("x = w"),
        "t": tsls.t_test("x + w = 1"),
        "comparison": compare({"A": {"FEIV": tsls, "PCIV": pciv}}, caption="Demand"),
        "simulation": datasets.simulate_graham_powell(5),
    }


def current():
    """Return what the newest format stores, by name."""
    objects, long = released(), panel(periods=12)
    short = datasets.simulate_graham_powell(200).data
    short["v"] = np.random.default_rng(0).standard_normal(len(short))
    partial = ICRC.from_formula("y ~ v + [x] | household + year", short)
    corrected = fit(PCIV, DATA, bias_correction=True)
    means = PCIV.from_formula("y ~ x + w | unit", long, time="year", cce=True)
    trends = "y ~ w + [x ~ z] | unit + year + unit[year]"
    return objects | {
        "corrected": corrected,
        "corrected first stage": corrected.first_stage,
        "corrected late": corrected.late(20),
        "cce model": means,
        "cce": means.fit(),
        "half panel": fit(PCIV, long, "y ~ x + w | unit + year", bias_correction=True),
        "PCIV trends": fit(PCIV, DATA, trends),
        "TSLS trends": fit(TSLS, DATA, trends),
        "homogeneity": corrected.homogeneity_test(),
        "dependence": corrected.dependence_test(),
        "partial": partial.fit(common="partial"),
        "efficient": fit(ICRC, DATA, efficient=True),
        "local linear": fit(GCRC, DATA, degree=1),
        "two-way": fit(TSLS, DATA, clusters=["unit", "year"]),
        "driscoll-kraay": fit(TSLS, DATA, cov_type="driscoll-kraay", bandwidth=1),
        "f": objects["TSLS"].f_test("(x = 1), (w = 0)"),
    }


def shown(name, stored):
    """Return what an object shows, as built-in values."""
    attributes = " ".join(SHOWN).split() if "linearmodels" not in name else ["params", "cov"]
    found = {key: getattr(stored, key) for key in attributes if hasattr(type(stored), key)}
    found |= {key: value for key, value in vars(stored).items() if key in attributes}
    if "summary" in name or name == "comparison":
        found["text"] = str(stored)
    if (
        hasattr(stored, "resid")
        and stored.model.formula
        and "household" not in stored.model.formula
    ):
        found["predictions"] = stored.predict(DATED if "dated" in name else DATA)
    return {key: _plain(value) for key, value in found.items() if not callable(value)}


def _plain(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        columns = pd.DataFrame(value).items()
        return {str(k): dict(zip(map(str, v.index), v.tolist(), strict=True)) for k, v in columns}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def write(path, make):
    """Store each object on its own, beside what it showed."""
    with warnings.catch_warnings(action="ignore"):
        samples = {name: (shown(name, x), pickle.dumps(x)) for name, x in make().items()}
    with gzip.open(path, "xb") as file:
        pickle.dump(samples, file)


if __name__ == "__main__":
    write(sys.argv[1], current)
