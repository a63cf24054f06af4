"""Input that cannot be used gets our own error, with the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest

from crcmodels import GCRC, ICRC, PCIV, TSLS
from crcmodels.exceptions import DataError, FormulaError, IdentificationError, OptionError
from crcmodels.formula import limits
from tests.support import FORMULAS, fit


def with_term(model, term):
    return FORMULAS[model].replace("+ w +", f"+ {term} +")


def test_a_parse_error_points_at_the_place(model, data):
    with pytest.raises(FormulaError) as caught:
        model.from_formula("y ~ w + (x * z", data)
    *_, line, marks = str(caught.value).splitlines()
    assert line[marks.index("^")] == "("
    assert "\x1b" not in str(caught.value)


def test_misspellings_get_the_nearest_name(model, data):
    with pytest.raises(FormulaError, match="Did you mean 'region'"):
        fit(model, data, with_term(model, "np.sqrt(regoin)"))
    with pytest.raises(FormulaError, match="Did you mean 'size'"):
        fit(model, data, weights="Size")
    with pytest.raises(OptionError, match="Did you mean 'clusters'"):
        fit(model, data, cluster="region")
    with pytest.raises(OptionError, match="Did you mean 'bootstrap'"):
        fit(model, data, cov_type="bootstap")


def test_fixests_spelling_is_translated(model, data):
    with pytest.raises(FormulaError, match=r"y ~ w \+ \[x ~ z\] \| unit \+ year"):
        model.from_formula("y ~ w | unit + year | x ~ z", data)


@pytest.mark.parametrize("term", ["w", "np.log(w)", "I(2 * w)"])
@pytest.mark.parametrize(
    ("spelling", "stray"),
    [("1,23{}.5", None), ("3,{}", None), ("1{}%", None), ("{}.5", "."), ("{}.5", "n/a")],
)
def test_numbers_stored_as_text(model, data, spelling, stray, term):
    data["w"] = [spelling.format(j % 10) for j in data.index]
    data.loc[7, "w"] = stray or data.w[7]
    with pytest.raises(DataError, match="'w' holds numbers stored as text") as caught:
        fit(model, data, with_term(model, term))
    assert repr(stray or data.w[0]) in str(caught.value)


def test_c_asks_for_dummies_on_purpose(model, data):
    data["w"] = np.where(data.w > 0, "1,5", "2,5")
    assert "C(w)[T.2,5]" in fit(model, data, with_term(model, "C(w)")).params


@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_as_a_regressor(model, data, as_text):
    dates = pd.to_datetime(data.year * 30, unit="D")
    with pytest.raises(DataError, match="'w' holds dates"):
        fit(model, data.assign(w=dates.dt.strftime("%d/%m/%Y") if as_text else dates))


@pytest.mark.parametrize("spelling", ["%b %Y", "%m/%d/%Y", "%d.%m.%Y", "%m%Y"])
def test_text_periods_where_order_matters(model, data, spelling):
    data["year"] = pd.to_datetime((data.year - 1990) * 40, unit="D").dt.strftime(spelling)
    with pytest.raises(DataError, match="may not sort in time"):
        model.from_formula(with_term(model, "lag(w)"), data, unit="unit", time="year")
    with pytest.raises(DataError, match="base="):
        fit(ICRC, data)
    assert fit(PCIV, data).nobs == len(data)


def test_infinite_values(model, data):
    data["w"] = data.w.abs().mask(data.index < 3, 0)
    with pytest.raises(DataError, match=r"'np.log\(w\)' is infinite in 3 rows"):
        fit(model, data, with_term(model, "np.log(w)"))


@pytest.mark.parametrize("instrumented", [PCIV, GCRC, TSLS])
@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ [x + x2 ~ z]", IdentificationError, "2 endogenous regressors.*1 instrument"),
        ("y ~ x + [x ~ z]", FormulaError, "both endogenous and exogenous"),
        ("y ~ [x ~ x + z]", FormulaError, "both endogenous and an instrument"),
        ("y ~ [x ~ np.exp(x)]", FormulaError, "uses the endogenous"),
    ],
)
def test_roles(data, instrumented, formula, error, message):
    with pytest.raises(error, match=message):
        instrumented.from_formula(formula, data, unit="unit")


@pytest.mark.parametrize("instrumented", [PCIV, TSLS])
@pytest.mark.parametrize("term", ["I(x**2)", "x:w", "[np.exp(x)]"])
def test_an_exogenous_term_that_uses_an_endogenous_variable(data, instrumented, term):
    with pytest.raises(FormulaError, match="uses the endogenous 'x'"):
        instrumented.from_formula(f"y ~ {term} + [x ~ z] | unit", data)


@pytest.mark.parametrize("shift", ["lag", "lead", "diff"])
def test_a_repeated_pair_under_a_shift(model, data, shift):
    repeated = pd.concat([data, data.iloc[[20]]])
    with pytest.raises(DataError, match="unit 1 has year 2006 more than once"):
        model.from_formula(with_term(model, f"{shift}(w)"), repeated, unit="unit", time="year")


def test_bad_weights(model, data):
    with pytest.raises(DataError, match="negative"):
        fit(model, data, weights="w")
    with pytest.raises(DataError, match="all zero"):
        fit(model, data, weights=0 * data.w)
    with pytest.raises(DataError, match="has 3 values"):
        fit(model, data, weights=[1, 2, 3])
    with pytest.raises(DataError, match="do not match"):
        fit(model, data, weights=data["size"].set_axis(data.index + 10_000))


def test_bad_clusters(model, data):
    with pytest.raises(DataError, match="single cluster"):
        fit(model, data, clusters=np.ones(len(data)))
    too_many = ["unit", "year", "kind"] if model is TSLS else ["unit", "year"]
    with pytest.raises(OptionError, match="in TSLS two" if model is TSLS else "more than one way"):
        fit(model, data, clusters=too_many)


@pytest.mark.parametrize("panel_model", [PCIV, ICRC])
def test_clusters_that_cut_across_units(data, panel_model):
    with pytest.raises(DataError, match="cut across units: unit 0"):
        fit(panel_model, data, clusters="year")


def test_no_rows_left(model, data):
    with pytest.raises(DataError, match=r"No rows are left.*w \(336\)"):
        fit(model, data.assign(w=np.nan))
    with pytest.raises(DataError, match="empty"):
        fit(model, data.head(0))


def test_a_design_too_large_for_memory(model, data, monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 2**20)
    with pytest.raises(DataError, match=r"C\(unit\):C\(year\).*Absorb"):
        fit(model, data, with_term(model, "C(unit):C(year)"))


@pytest.mark.parametrize(("theirs", "ours"), [("i.year", r"C\(year\)"), ("L.w", r"lag\(w\)")])
def test_statas_prefixes_are_translated(model, data, theirs, ours):
    with pytest.raises(FormulaError, match=f"Stata's spelling; write {ours}"):
        fit(model, data, with_term(model, theirs))
