import subprocess
import sys
import warnings

import pandas as pd
import pytest

import crcmodels
from crcmodels import PCIV, TSLS, datasets
from crcmodels.__main__ import main


def test_importing_leaves_the_heavy_libraries_alone():
    heavy = {"linearmodels", "statsmodels", "matplotlib", "joblib", "tqdm", "scipy.special"}
    script = f"import sys, crcmodels; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_deprecation_that_our_own_call_causes_fails_a_test():
    with pytest.raises(DeprecationWarning):
        warnings.warn_explicit("Old", DeprecationWarning, "frames.py", 1, "crcmodels.data.frames")


def test_the_demonstration(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["crcmodels"])
    main()
    printed, sim = capsys.readouterr().out, datasets.simulate_gasoline()
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("logprice"))
    fits = [model.from_formula(sim.formula, sim.data).fit() for model in (TSLS, PCIV)]
    assert row[1:] == [f"{fit.params['logprice']:.3f}" for fit in fits]
    assert printed.startswith("Simulated")
    assert "-0.600" in printed


@pytest.mark.parametrize(
    ("simulate", "model", "options"),
    [
        (datasets.simulate_gasoline, PCIV, {"n_units": 600}),
        (datasets.simulate_bates_kim, PCIV, {"correlated": False}),
        (datasets.simulate_graham_powell, crcmodels.ICRC, {"n_periods": 5}),
        (datasets.simulate_masten_torgovitsky, crcmodels.GCRC, {"n": 50_000}),
        (datasets.simulate_multiple_lates, TSLS, {"n": 200_000}),
    ],
)
def test_simulators_are_seeded_labelled_and_carry_the_truth(simulate, model, options):
    sim = simulate(**options)
    pd.testing.assert_frame_equal(sim.data, simulate(**options).data)
    assert not sim.data.equals(simulate(**options, seed=1).data)
    assert sim.data.attrs["simulated"]
    assert repr(sim).startswith("Simulated")
    table = model.from_formula(sim.formula, sim.data).fit("analytic").tidy().loc[sim.truth.index]
    assert (abs(table["estimate"] - sim.truth) < 3 * table["std_error"]).all()
