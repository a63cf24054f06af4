"""Write the pickle of the current format: ``python -m tests.storage.write``.

Run it once for each new format, with the oldest dependencies allowed. The data are simulated.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

from crcmodels import GCRC, ICRC, PCIV, TSLS
from crcmodels.models.storage import FORMAT
from tests.support import FORMULAS, fit, panel

FOLDER = Path(__file__).parent
DIAGNOSTICS = {
    PCIV: lambda r: [r.unit_params, r.first_stage.unit_f, r.late(20).params, r.hausman().stat],
    ICRC: lambda r: [r.period_params, r.determinants, r.average_effect("x")],
    GCRC: lambda r: [r.ranks, r.local_params, r.first_stage.quantile_f, r.sensitivity([0.4])],
    TSLS: lambda r: [r.first_stage.params, r.j_stat.stat, r.instrument_effects],
}


def numbers(results):
    """Return what results show, as plain lists that any later version can read."""
    tables = [results.tidy(), results.cov, results.resids, results.predict(panel(periods=6))]
    tables += [results.conf_int(method="percentile")] if results.cov_type == "bootstrap" else []
    tables += DIAGNOSTICS[type(results.model)](results)
    return [np.ravel(table).tolist() for table in tables]


if __name__ == "__main__":
    data, stored = panel(periods=6), []
    for model, formula in FORMULAS.items():
        options = {"weights": "size", "clusters": "region", "reps": 9, "seed": 0}
        rich = formula.replace("w + kind", "center(w) + np.exp(v) + C(kind, Treatment('b'))")
        for results in fit(model, data), fit(model, data, rich, "bootstrap", **options):
            stored.append((results, list(results.params.index), numbers(results)))
    with gzip.open(FOLDER / f"format-{FORMAT}.pickle.gz", "xb") as file:
        pickle.dump(stored, file)
