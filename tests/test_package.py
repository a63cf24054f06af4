import ast
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import crcmodels
from crcmodels import PCIV, TSLS, datasets
from crcmodels.__main__ import main

LAYERS = ["numerics", "formula", "data", "design", "inference", "report", "models"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_before_it(layer):
    barred = tuple(f"crcmodels.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :])
    barred += ("pandas",) * (layer == "numerics")
    imported = [
        getattr(node, "module", None) or node.names[0].name
        for path in (Path(crcmodels.__file__).parent / layer).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert any(name.startswith("crcmodels") for name in imported)
    assert not [name for name in imported if name.startswith(barred)]


def test_importing_leaves_the_heavy_libraries_alone():
    heavy = {"linearmodels", "statsmodels", "matplotlib", "joblib", "tqdm"}
    script = f"import sys, crcmodels; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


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
