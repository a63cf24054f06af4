"""Every remedy that a message of TSLS names works on the fit that gave it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from crcmodels import TSLS, exceptions
from crcmodels.datasets import simulate_multiple_lates
from tests.support import panel

pytestmark = pytest.mark.filterwarnings("error::crcmodels.exceptions.CRCWarning")
DATA = panel(units=60, periods=8)
LATES = simulate_multiple_lates()


def told(call, *arguments, **options):
    """Return the answer of a call, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = call(*arguments, **options)
    return answer, " ".join(str(warning.message) for warning in caught)


def test_weak_instruments():
    results, text = told(TSLS.from_formula("y ~ [x ~ v] | unit", DATA).fit)
    assert "Report weak_iv_interval()" in text
    assert np.isinf(results.weak_iv_interval()).any()


@pytest.mark.parametrize(
    ("formula", "clusters"), [("y ~ [x + x2 ~ v + z2]", None), ("y ~ [x ~ v + z3 + w]", "kind")]
)
def test_no_remedy_is_named_that_the_fit_lacks(formula, clusters):
    _, text = told(
        TSLS.from_formula(formula, DATA.assign(w=DATA.w[::-1].values)).fit, clusters=clusters
    )
    assert "instruments are weak" in text
    assert "weak_iv_interval" not in text
    assert clusters or "instrument_effects" not in text


def test_unequal_lates():
    small = simulate_multiple_lates(1000)
    results, text = told(TSLS.from_formula(small.formula, small.data).fit)
    assert "See instrument_effects" in text
    assert len(results.instrument_effects) == 3
    pairs, text = told(results.weak_iv_interval)
    assert (pairs, "is empty" in text, "one instrument" in text) == ([], True, True)
    one = TSLS.from_formula("y ~ [treated ~ offer]", small.data.query("offer < 2")).fit()
    ((low, high),) = one.weak_iv_interval()
    assert low < 8 < high


@pytest.mark.parametrize(
    ("cov_type", "remedy"), [("robust", {}), ("kernel", {"kernel": "bartlett"})]
)
def test_conventional_errors(cov_type, remedy):
    model = TSLS.from_formula(LATES.formula, LATES.data)
    _, text = told(model.fit, cov_type)
    assert "Report the default covariance" in text
    assert ("kernel='bartlett'" in text) == bool(remedy)
    assert model.fit(**remedy).std_errors["treated"] > 0.9


def test_an_instrument_that_varies_in_few_clusters():
    law = 1.0 * ((DATA.unit < 8) & (DATA.year > 2003))
    data = DATA.assign(z=law, x=law + DATA.z / 10, y=DATA.w)
    results, text = told(TSLS.from_formula("y ~ [x ~ z] | unit", data).fit)
    assert "the 60 of 'unit' count as about 8 equal ones" in text
    assert "Report weak_iv_interval()" in text
    ((low, high),) = results.weak_iv_interval()
    assert -np.inf < low < results.conf_int().lower["x"] < results.conf_int().upper["x"] < high
    model = TSLS.from_formula("y ~ [x + x2 ~ z + z2] | unit", data)
    assert "Try cov_type='jackknife'" in told(model.fit)[1]
    assert not model.fit("jackknife").notes


@pytest.mark.parametrize(
    ("options", "words", "remedy"),
    [
        ({"clusters": ["unit", "year"]}, "'driscoll-kraay'", {"cov_type": "driscoll-kraay"}),
        ({"cov_type": "driscoll-kraay", "bandwidth": 1}, "larger bandwidth=",
         {"cov_type": "driscoll-kraay", "bandwidth": 8}),
    ],
)  # fmt: skip
def test_shared_shocks_that_persist(options, words, remedy):
    data = panel(units=20, periods=300)
    shocks = signal.lfilter([1], [1, -0.85], np.random.default_rng(0).standard_normal((2, 300)))
    data[["x", "y"]] = data[["z", "v"]] + shocks.T[data.year - 2000]

    def fit(formula, options):
        return TSLS.from_formula(formula, data, unit="unit", time="year").fit(**options)

    short, text = told(fit, "y ~ x", options)
    assert "Shocks last longer" in text
    assert words in text
    assert fit("y ~ x", remedy).std_errors["x"] > 1.15 * short.std_errors["x"]
    assert "Shocks" not in told(fit, "diff(y) ~ diff(x)", options)[1]


def test_two_ways_that_rest_on_few_periods():
    shocks = np.random.default_rng(0).standard_normal((24, 2))
    data = panel(units=60, periods=24)
    data[["x", "y"]] = data[["z", "v"]] + shocks[data.year - 2000]
    options = {"clusters": ["unit", "year"], "debiased": True}
    _, text = told(TSLS.from_formula("y ~ x", data).fit, **options)
    assert "shared within 'year', which has only 24 clusters" in text
    assert "Absorb 'year' after the bar" in text
    TSLS.from_formula("y ~ x | year", data).fit(**options)


def test_a_trend_in_brackets():
    _, text = told(TSLS.from_formula("y ~ [x ~ z] + [year] | unit + year", DATA).fit)
    assert "write unit[year] after the bar" in text
    mended = TSLS.from_formula("y ~ [x ~ z] | unit + year + unit[year]", DATA).fit()
    assert mended.df_model == 1 + 2 * 60 + 6


def test_calls_that_the_model_does_not_support():
    ols = TSLS.from_formula("y ~ x | unit", DATA).fit()
    assert not hasattr(ols, "first_stage")
    with pytest.raises(exceptions.OptionError, match=r"Write \[x ~ z\]"):
        _ = ols.first_stage
    with pytest.raises(exceptions.OptionError, match=r"Use conf_int\(\)"):
        ols.weak_iv_interval()
    assert np.isfinite(ols.conf_int()).all(axis=None)


def test_many_effects():
    model = TSLS.from_formula("y ~ x | unit", DATA[DATA.year < 2002])
    assert "Pass debiased=True, or cluster" in told(model.fit, "robust")[1]
    assert not model.fit("robust", debiased=True).notes
    assert not model.fit().notes
    crossing = np.arange(120) % 31
    assert "Pass debiased=True." in told(model.fit, clusters=crossing)[1]
    assert not model.fit(clusters=crossing, debiased=True).notes


def test_nested_effects():
    model = TSLS.from_formula("y ~ x | unit", DATA[DATA.year < 2002])
    counted = model.fit(debiased=True)
    assert "counts 59 effects nested in the clusters, which adds 41%" in counted.notes[0]
    assert "extra_df=-59" in str(counted.summary)
    left_out = model.fit(debiased=True, extra_df=-59)
    assert counted.std_errors["x"] / left_out.std_errors["x"] == pytest.approx(1.41, abs=0.005)
    assert not left_out.notes


@pytest.mark.parametrize(("units", "words"), [(5, "unreliable"), (14, "Drop the others")])
def test_singletons_are_no_clusters(units, words):
    singletons = panel(1, units=300, periods=1).assign(unit=lambda d: d.unit + 100)
    rest = DATA[DATA.unit < units]
    model = TSLS.from_formula("y ~ x | unit + year", pd.concat([rest, singletons]))
    for debiased in (False, True):
        _, text = told(model.fit, debiased=debiased)
        assert f"only {units} clusters that contribute, of {units + 300}" in text
        assert words in text
    if units >= 10:
        assert "Pass debiased=True" in told(TSLS.from_formula(model.formula, rest).fit)[1]
        TSLS.from_formula(model.formula, rest).fit(debiased=True)


def test_a_dominant_cluster():
    data = DATA.assign(y=DATA.y + 40 * DATA.z * (DATA.unit == 7))
    model = TSLS.from_formula("y ~ [x ~ z] | unit", data)
    assert "Try cov_type='jackknife'" in told(model.fit)[1]
    for options in ({"cov_type": "jackknife"}, {"clusters": ["unit", "year"]}):
        results, text = told(model.fit, **options)
        assert "unit 7" in text
        assert "jackknife" not in text
        assert np.isfinite(results.std_errors).all()


def test_a_negative_variance():
    data = DATA.assign(y=(-1.0) ** (DATA.unit + DATA.year) + 0.01 * DATA.v)
    model = TSLS.from_formula("y ~ 1", data)
    results, text = told(model.fit, clusters=["unit", "year"])
    assert "negative variance" in text
    assert "NaN" in str(results)
    assert model.fit(clusters="unit").std_errors.item() > 0


def test_kernels_on_a_panel():
    model = TSLS.from_formula("y ~ x | unit + year", panel(units=20, periods=50))
    assert "use cov_type='driscoll-kraay', or the default" in told(model.fit, "kernel")[1]
    assert not model.fit("driscoll-kraay").notes
    short = TSLS.from_formula("y ~ x | unit + year", DATA)
    assert "the default covariance is safer" in told(short.fit, "driscoll-kraay")[1]
    assert not short.fit().notes


@pytest.mark.parametrize(
    ("options", "name", "remedy"),
    [
        ({}, "sargan", "j_stat"),
        ({}, "wooldridge_overid", "j_stat"),
        ({}, "wu_hausman", "wooldridge_regression"),
        ({"cov_type": "robust", "debiased": True}, "sargan", "basmann_f"),
        ({"cov_type": "robust", "debiased": True}, "durbin", "wu_hausman"),
    ],
)
def test_tests_for_independent_rows(options, name, remedy):
    def run(name):
        test = getattr(results, name)
        return test() if callable(test) else test

    data = DATA[DATA.year < 2003].assign(y=lambda d: d.y + d.x2)
    results = TSLS.from_formula("y ~ [x ~ z + z2] | unit", data).fit(**options)
    assert f"Use {remedy}" in told(run, name)[1]
    assert 0 <= run(remedy).pval <= 1


IV = "y ~ [x ~ z] | unit"
ONE = DATA.assign(all=1, d=1 * (DATA.x + 3 * DATA.v > 0), twin=2 * DATA.x)


@pytest.mark.parametrize(
    ("refused", "words", "mended"),
    [
        ((IV, {"cov_type": "robust", "clusters": "unit"}), "Leave out",
         (IV, {"cov_type": "robust"})),
        ((IV, {"clusters": "all"}), "cov_type='none'",
         (IV, {"cov_type": "none", "clusters": "all"})),
        ((IV, {"cov_type": "driscoll-kraay"}), "second after the bar",
         (f"{IV} + year", {"cov_type": "driscoll-kraay"})),
        ((IV, {"cov_type": "jackknife", "clusters": ["unit", "year"]}), "default covariance",
         (IV, {"clusters": ["unit", "year"]})),
        (("y ~ x", {"cov_type": "clustered"}), "unit after the bar",
         ("y ~ x | unit", {"cov_type": "clustered"})),
        (("y ~ [d ~ z] | kind", {"propensity_score": True}), r"as C\(\)",
         ("y ~ C(kind) + [d ~ z]", {"propensity_score": True})),
        (("y ~ [size ~ z] | unit", {}), "Remove the effect", ("y ~ [size ~ z]", {})),
        (("y ~ [x ~ size] | unit", {}), "remove what absorbs it", ("y ~ [x ~ size]", {})),
        (("y ~ [x + twin ~ z + z2]", {}), "Remove it", ("y ~ [x ~ z + z2]", {})),
        (("y ~ size | unit", {}), "Add one that varies", ("y ~ size + x | unit", {})),
    ],
)  # fmt: skip
def test_refusals(refused, words, mended):
    with pytest.raises(exceptions.CRCError, match=words):
        TSLS.from_formula(refused[0], ONE).fit(**refused[1])
    results, _ = told(TSLS.from_formula(mended[0], ONE).fit, **mended[1])
    assert np.isfinite(results.params).all()
