"""The half-panel jackknife and long-run effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.studies.pciv_designs import dynamic
from crcmodels import PCIV
from crcmodels.exceptions import (
    DroppedUnitsWarning,
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
    OptionError,
    SpecificationWarning,
)
from tests.support import assert_same, finite_differences, panel

pytestmark = pytest.mark.filterwarnings(
    "ignore::crcmodels.exceptions.MissingValueWarning", "ignore:A past outcome"
)


@pytest.mark.parametrize("formula", ["y ~ x + w | unit", "y ~ w + [x] | unit + year"])
def test_the_half_panel_jackknife_refits_each_half_of_each_unit(formula):
    data = panel(missing=0.1)
    early = data.groupby("unit").cumcount() < data.groupby("unit").y.transform("size") // 2
    whole, first, second = (
        PCIV.from_formula(formula, part).fit() for part in (data, data[early], data[~early])
    )
    shuffled = data.sample(frac=1, random_state=0)
    results = PCIV.from_formula(formula, shuffled, time="year").fit(bias_correction=True)
    for name in ("params", "unit_params"):
        a, b, c = (getattr(fit, name) for fit in (whole, first, second))
        assert_allclose(getattr(results, name), 2 * a - (b + c) / 2)


def test_period_dummies_cannot_be_corrected_but_leave_the_slopes_alone():
    data = panel()
    absorbed = PCIV.from_formula("y ~ [x] | unit + year", data).fit(bias_correction=True)
    with pytest.warns(NotEstimableWarning, match="One half of the panel"):
        dummies = PCIV.from_formula("y ~ C(year) + [x] | unit", data).fit(bias_correction=True)
    assert_same(dummies, absorbed)
    assert_allclose(dummies.predict(data), absorbed.fitted_values)


def test_units_that_a_half_cannot_estimate_are_dropped():
    data = panel()
    data.loc[(data.unit == 1) & (data.year > 2005), "x"] = 3.0
    data = data[(data.unit != 0) | (data.year < 2005)]
    with pytest.warns(DroppedUnitsWarning, match="Dropped 2 units"):
        results = PCIV.from_formula("y ~ x | unit + year", data).fit(bias_correction=True)
    rest = PCIV.from_formula("y ~ x | unit + year", data[data.unit > 1])
    assert_same(results, rest.fit(bias_correction=True))
    with pytest.raises(IdentificationError, match="Leave out bias_correction"):
        PCIV.from_formula("y ~ x | unit + year", panel(periods=5)).fit(bias_correction=True)
    with pytest.raises(OptionError, match="needs the period"):
        PCIV.from_formula("y ~ x | unit", data).fit(bias_correction=True)


def test_the_warning_of_a_past_outcome_names_the_jackknife_where_it_works():
    sim = dynamic(0, 500, 30)
    model = PCIV.from_formula(sim.formula, sim.data, time="period")
    with pytest.warns(SpecificationWarning, match="bias_correction=True"):
        plain = model.fit()
    corrected = model.fit(bias_correction=True)
    assert not any("Leave it out" in note for note in corrected.notes)
    assert abs(corrected.params["lag(y)"] - 0.5) < 0.02 < 0.05 < 0.5 - plain.params["lag(y)"]
    short = PCIV.from_formula(sim.formula, sim.data[sim.data.period < 7], time="period").fit()
    assert not any("bias_correction" in note for note in short.notes)


@pytest.fixture(scope="module")
def data():
    data = dynamic(1, 12, 60).data
    return data.assign(z=data.x + np.sin(np.arange(len(data))), size=data.unit + 1.0)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    "terms", ["lag(y) + lag(y, 2) + x + lag(x)", "lag(y) + lag(x) + [lag(y, 2)] + [x ~ z]"]
)
def test_the_long_run_effect_and_its_scores(data, terms, corrected):
    model = PCIV.from_formula(f"y ~ {terms} | unit + period", data, weights="size")
    results = model.fit(bias_correction=corrected, debiased=False)
    own, common = list(results.unit_params), list(results._design.exog.names)

    def effect_in(fit):
        b = dict(zip(own + common, [*fit.unit_params[1:], *fit.common_params], strict=True))
        return fit.shares @ ((b["x"] + b["lag(x)"]) / (1 - b["lag(y)"] - b["lag(y, 2)"]))

    def effect(counts):
        fit = results._coefficients.method.fit(results._panel, counts)
        if corrected and "z" not in terms:
            whole, first, second = map(effect_in, fit.parts)
            return np.array([2 * whole - (first + second) / 2])
        return np.array([effect_in(fit)])

    row = results.long_run("x").loc["x"]
    assert_allclose(row["estimate"], effect(np.ones(12)))
    assert_allclose(row["std_error"], np.linalg.norm(finite_differences(effect, 12)), rtol=1e-6)
    jackknife = model.fit("jackknife", bias_correction=corrected).long_run("x")
    left_out = [effect(counts) for counts in 1 - np.eye(12)]
    assert_allclose(jackknife["std_error"], np.std(left_out) * np.sqrt(11))


def test_lags_are_found_however_they_are_spelt(data):
    data = data.assign(level=np.exp(data.y), before=data.groupby("unit").y.shift())
    formulas = [
        "y ~ lag(y) + x + lag(x)",
        "y ~ before + x + diff(x)",
        "np.log(level) ~ np.log(lag(level)) + x + lag(x, k=1)",
    ]
    first, *others = (
        PCIV.from_formula(f"{f} | unit", data, time="period").fit().long_run("x") for f in formulas
    )
    for other in others:
        assert_allclose(other, first)


@pytest.mark.parametrize(
    ("formula", "term", "words"),
    [
        ("y ~ lag(y) + x + I(x**2)", "x", "also has"),
        ("diff(y) ~ lag(y) + x", "x", "also has"),
        ("y ~ lag(y) + x", "lag(y)", "is a past outcome"),
        ("y ~ lag(y) + x", "xx", "Did you mean"),
    ],
)
def test_long_run_refuses_what_it_would_get_wrong(data, formula, term, words):
    results = PCIV.from_formula(f"{formula} | unit", data, time="period").fit()
    with pytest.raises(OptionError, match=words):
        results.long_run(term)


def test_long_run_warns_when_the_corrected_persistence_is_one(real_data):
    formula = "logsales ~ lag(logsales) + logprice + logincome | state"
    model = PCIV.from_formula(formula, real_data("gasoline.csv"), time="year")
    with pytest.warns(InferenceWarning, match=r"past outcomes average 1\.01"):
        model.fit(bias_correction=True).long_run("logprice")


def test_long_run_warns_of_a_unit_that_never_settles(data):
    data = data.assign(y=data.y.where(data.unit != 3, data.y + 1.1**data.period))
    results = PCIV.from_formula("y ~ lag(y) + x | unit", data, time="period").fit()
    with pytest.warns(InferenceWarning, match=r"1 of 12 units \(3\)"):
        results.long_run("x")
