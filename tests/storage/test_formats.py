"""Pickles that released versions wrote. Never write one of these files again."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels import iv
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, TSLS
from tests.storage.samples import shown
from tests.support import panel


def read(name):
    with gzip.open(Path(__file__).parent / f"{name}.pickle.gz") as file:
        return pickle.load(file)


# CI reads these with the newest and with the oldest dependencies. Format 2 was written with each.
# Format 1 was written with the oldest, since they cannot read the objects of a newer pandas.
FILES = ["format-1-objects", "format-2-newest", "format-2-oldest"]
SAMPLES = {(file, name): sample for file in FILES for name, sample in read(file).items()}
AS_STORED = ("params", "std_errors", "cov", "bootstrap_params")
DIAGNOSTICS = {
    PCIV: lambda r: [r.unit_params, r.first_stage.unit_f, r.late(20).params, r.hausman().stat],
    ICRC: lambda r: [r.period_params, r.determinants, r.average_effect("x")],
    GCRC: lambda r: [r.ranks, r.local_params, r.first_stage.quantile_f, r.sensitivity([0.4])],
    TSLS: lambda r: [r.first_stage.params, r.j_stat.stat, r.instrument_effects],
}


def assert_shows(name, stored, expected):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        actual = shown(name, stored)
    for key, value in expected.items():
        if isinstance(value, dict):
            exact = key in AS_STORED and "first stage" not in name
            pd.testing.assert_frame_equal(
                pd.DataFrame(actual[key]),
                pd.DataFrame(value),
                check_exact=exact,
                obj=key,
                **({} if exact else {"rtol": 1e-7, "atol": 1e-10}),
            )
        elif isinstance(value, float):
            assert actual[key] == pytest.approx(value, rel=1e-9, nan_ok=True), key
        else:
            assert actual[key] == value, key


@pytest.mark.parametrize(("file", "name"), SAMPLES)
def test_every_stored_object_opens_whole_and_can_be_stored_again(file, name):
    expected, content = SAMPLES[file, name]
    stored = pickle.loads(content)
    assert expected
    assert_shows(name, stored, expected)
    assert len(repr(stored)) > 20
    assert_shows(name, pickle.loads(pickle.dumps(stored)), expected)


def test_results_of_format_1_compute_what_they_did():
    stored = read("format-1")
    assert len(stored) == 8
    for results, names, expected in stored:
        assert list(results.params.index) == names
        assert results.model.formula.split()[-1] in results.summary().as_text()
        tables = [results.tidy(), results.cov, results.resids, results.predict(panel(periods=6))]
        tables += [results.conf_int(method="percentile")] if results.cov_type == "bootstrap" else []
        tables += DIAGNOSTICS[type(results.model)](results)
        for actual, values in zip(tables, expected, strict=True):
            assert_allclose(np.ravel(actual), values, rtol=1e-7, atol=1e-10)


def test_a_stored_model_fits_again():
    results, *_ = read("format-1")[0]
    assert_allclose(results.model.fit().tidy(), results.tidy())


@pytest.mark.parametrize(("file", "name"), [key for key in SAMPLES if "linearmodels" in key[1]])
def test_a_stored_view_still_enters_linearmodels_table(file, name):
    view = pickle.loads(SAMPLES[file, name][1])
    assert f"{view.params['x']:.4f}" in str(iv.compare({name: view}).summary)
