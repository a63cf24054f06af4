"""Every remedy that a message names is tried on the fit that gave it, mostly on real data."""

import re
import warnings
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import card, mroz

from crcmodels import GCRC, TSLS, compare, exceptions
from crcmodels.datasets import simulate_masten_torgovitsky
from crcmodels.models.gcrc.bandwidth import share_of_ols
from crcmodels.models.gcrc.core import Fit
from tests.support import panel

pytestmark = pytest.mark.filterwarnings("ignore::crcmodels.exceptions.NotEstimableWarning")

CARD, MROZ = card.load(), mroz.load().dropna(subset="lwage")
SIMULATED = simulate_masten_torgovitsky(600).data
CONTROLS = "exper + expersq + black + smsa + south"
MODELS = {
    "mroz": ("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", MROZ),
    "card": ("lwage ~ [educ ~ nearc4]", CARD),
    "card, dummies": ("lwage ~ black + smsa + south + [educ ~ nearc4]", CARD),
    "card, controls": (f"lwage ~ {CONTROLS} + [educ ~ nearc4]", CARD),
    "simulated": ("y ~ [x ~ z]", SIMULATED),
    "irrelevant": ("y ~ [x ~ v]", panel()),
    "two ranks": ("y ~ [x + x2 ~ z + v]", panel()),
}


def model(name):
    return GCRC.from_formula(*MODELS[name])


def options_in(text):
    """Read the options that a message spells out."""
    found = re.findall(r"(\w+)=(\[.*?\]|'\w+'|\d+(?:\.\d+)?)", str(text))
    return {name: literal_eval(value) for name, value in found}


def note(results, words):
    return next((text for text in results.notes if words in text), None)


def spread_over_quantiles(results):
    table = results.sensitivity(quantiles=[40, 50, 60, 100])
    return np.ptp(table["estimate"].xs("educ", level="term").to_numpy())


@pytest.mark.parametrize("degree", [0, 1])
def test_the_mass_at_twelve_years_is_named_with_a_stable_call(degree):
    with pytest.warns(exceptions.WeakInstrumentWarning, match="educ = 12 at ranks 0.27 to 0.43"):
        fragile = model("mroz").fit("none", degree=degree)
    options = options_in(note(fragile, "do not move"))
    with warnings.catch_warnings(action="error"):
        stable = model("mroz").fit(reps=5, seed=0, **options)
    assert options.get("degree", 0) == degree
    assert spread_over_quantiles(stable) < 0.015
    assert degree or spread_over_quantiles(fragile) > 0.1


def test_one_mass_of_ties_is_one_band():
    text = note(model("card, dummies").fit("none"), "do not move")
    assert "educ = 12 at ranks 0.10 to 0.59; educ = 16" in text


def test_ties_that_the_instruments_move_through_give_no_such_warning():
    assert not note(model("card, controls").fit("none"), "do not move")
    assert not note(model("mroz").fit("none", average=[0.1, 0.7]), "do not move")


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("name", ["card", "card, dummies"])
def test_the_default_bandwidth_works_on_cards_data(name, degree):
    with pytest.warns(exceptions.InferenceWarning, match="was widened"):
        results = model(name).fit("none", degree=degree)
    assert results.local_params["educ"].notna().all()


def test_a_fit_that_ties_make_ols_says_so_also_in_late_and_in_tables():
    with pytest.warns(exceptions.InferenceWarning, match="keeps about 76% of the bias of OLS"):
        results = model("card").fit(reps=2, seed=0)
    assert options_in(note(results, "do not move"))["degree"] == 1
    late = results.late()
    assert note(late, "bias of OLS")
    assert "(auto)" in str(late.summary)
    table = " ".join(str(compare([late])).split())
    assert "Close to OLS" in table
    assert "Only the ranks with a strong first stage" in table


@pytest.mark.parametrize("formula", ["y ~ [x ~ z]", "y ~ I((x - 3)**2) + [x ~ z]"])
@pytest.mark.parametrize("bandwidth", [0.15, 0.3])
def test_the_share_of_ols_is_that_of_the_actual_bias(formula, bandwidth):
    z, v = np.random.default_rng(0).standard_normal((2, 4000))
    data = pd.DataFrame({"z": 1 * (z > 0), "x": (z > 0) + v, "y": v})
    results = GCRC.from_formula(formula, data).fit("none", bandwidth=bandwidth)
    query = results._details.settings.query(bandwidth)
    actual = np.polyfit(data.x, results.predict(data), 1)[0] / np.polyfit(data.x, v, 1)[0]
    share = share_of_ols(results._design, Fit(results._problem), query)
    assert share == pytest.approx(actual, abs=0.07)


@pytest.mark.parametrize("name", MODELS)
def test_the_remedies_in_warnings_work(name):
    results = model(name).fit(reps=2, seed=0)
    text = " ".join(results.notes)
    assert "See sensitivity(" in text
    degrees = options_in(text).get("degrees")
    assert results.sensitivity(degrees=degrees)["estimate"].notna().all()
    if "late()" in text:
        assert results.late().params.notna().all()
    if "TSLS" in text:
        assert TSLS.from_formula(*MODELS[name]).fit().params.notna().all()
    elif unmoved := note(results, "do not move"):
        stable = model(name).fit(reps=2, seed=0, **options_in(unmoved))
        assert not note(stable, "do not move")
        assert not note(stable, "bias of OLS")
    if note(results, "A larger bandwidth helps"):
        wider = model(name).fit("none", bandwidth=4 * results.bandwidth)
        assert wider.local_params.isna().mean().max() < results.local_params.isna().mean().max()


@pytest.mark.parametrize("name", ["irrelevant", "two ranks"])
def test_late_is_not_advised_where_it_would_fail(name):
    results = model(name).fit("none", bandwidth=0.3)
    assert "late()" not in note(results, "instruments are weak")
    with pytest.raises(exceptions.CRCError):
        results.late()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("card", {"bandwidth": "rot"}),
        ("card", {"bandwidth": 0.03, "degree": 1}),
        ("two ranks", {"bandwidth": 0.01}),
        ("mroz", {"ranks": "cells"}),
        ("mroz", {"cov_type": "analytic", "reps": 500}),
        ("simulated", {"ranks": "z", "degree": 1, "average": [0.5], "bandwidth": 0.1}),
    ],
)
def test_the_remedies_in_errors_work(name, options):
    options = {"cov_type": "none", **options}
    with pytest.raises(exceptions.CRCError) as caught:
        model(name).fit(**options)
    options |= options_in(caught.value)
    options |= {"reps": 2, "seed": 0} if options["cov_type"] == "bootstrap" else {}
    assert model(name).fit(**options).params.notna().all()


def test_the_remedies_in_the_errors_of_results_work():
    results = model("simulated").fit("analytic")
    with pytest.raises(exceptions.OptionError, match="Fit with several") as caught:
        results.range_test()
    assert model("simulated").fit("analytic", **options_in(caught.value)).range_test().df == 1
    with pytest.raises(exceptions.OptionError, match="from cells") as caught:
        results.sensitivity(quantiles=30)
    refit = model("simulated").fit("analytic", **options_in(caught.value))
    assert len(refit.sensitivity(quantiles=30)) == 2
    with pytest.raises(exceptions.IdentificationError, match="or more") as caught:
        results.sensitivity([0.001])
    assert len(results.sensitivity([float(str(caught.value).split()[-3])])) == 2


def test_a_regressor_that_is_the_rank_needs_degree_0():
    varying = GCRC.from_formula("y ~ x + v", panel())
    results = varying.fit("none", ranks="v", degree=1, bandwidth=3)
    options = options_in(note(results, "Not estimable"))
    assert varying.fit("none", ranks="v", bandwidth=3, **options).params.notna().all()


def test_too_few_clusters_give_no_f():
    data = panel()
    results = GCRC.from_formula("y ~ [x ~ z + z2]", data).fit("none", clusters=data.unit % 2)
    assert results.first_stage.robust_f.isna().all()
    assert "want of clusters" in note(results, "instruments are weak")
    with pytest.raises(exceptions.IdentificationError, match="want of clusters"):
        results.late()


def test_late_gives_the_largest_f_within_the_rank_range():
    results = model("simulated").fit("none", rank_range=(0, 0.2))
    with pytest.raises(exceptions.IdentificationError, match="Lower min_f") as caught:
        results.late(1000)
    largest = float(re.search(r"is (\d+\.\d)\.", str(caught.value))[1])
    assert largest < results.first_stage.quantile_f["x"].max() / 2
    assert results.late(largest - 0.1).params.notna().all()


def test_late_sums_up_slivers_of_ranks():
    results = model("card, controls").fit("none")
    assert "late()" not in note(results, "weak for 'educ' (F below 10) at 57%")
    late = results.late()
    assert len(late.by_range) == 17 * len(late.params)
    assert "17 intervals that fill 47%" in str(late.summary)
    assert "By range" not in str(late.summary)
    fifths = [(j / 5, (j + 1) / 5) for j in range(5)]
    assert "[0.6, 0.8] x" in str(model("simulated").fit("none", rank_range=fifths).summary)
