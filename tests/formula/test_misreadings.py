"""Whatever is typed reaches the design as a user would read it, or is refused."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from crcmodels import TSLS
from crcmodels.exceptions import CRCError, FormulaError, IdentificationError, SpecificationWarning
from tests.support import FORMULAS, assert_same, fit, panel

DATA = panel(units=6, periods=6).assign(
    count=lambda d: d.index % 5 + 1,
    treated=lambda d: d.z > 0,
    **{
        "1": lambda d: d.z3,
        "0": lambda d: d.x2,
        "2019": lambda d: d.w > 0,
        "firm.size": lambda d: d.z2,
        "firm": 1,
    },
)


def shifted(name, steps):
    return DATA.groupby("unit")[name].shift(steps)


# Terms as users of Stata and R write them, each with the columns that its writer has in mind.
MEANT = {
    "w": [DATA.w],
    "`1`": [DATA["1"]],
    "`0`": [DATA["0"]],
    "firm.size": [DATA.z2],
    "I(v / firm.size)": [DATA.v / DATA.z2],
    "log(count)": [np.log(DATA["count"])],
    "ln(count)": [np.log(DATA["count"])],
    "log(count, size)": [np.log(DATA["count"]) / np.log(DATA["size"])],
    "x^2": [DATA.x**2],
    "I(x^2)": [DATA.x**2],
    "I(count^unit)": [DATA["count"] ** DATA.unit],
    "I(count^-1)": [1 / DATA["count"]],
    "x:x": [DATA.x**2],
    "x*x": [DATA.x, DATA.x**2],
    "c.x#c.x": [DATA.x**2],
    "x*v": [DATA.x, DATA.v, DATA.x * DATA.v],
    "x##v": [DATA.x, DATA.v, DATA.x * DATA.v],
    "x/size": [DATA.x / DATA["size"]],
    "1/size": [1 / DATA["size"]],
    "x/100": [DATA.x / 100],
    "2*x": [2 * DATA.x],
    "(x - v)": [DATA.x - DATA.v],
    "(x - 1):v": [(DATA.x - 1) * DATA.v],
    "(year - 2000):v": [(DATA.year - 2000) * DATA.v],
    "v:(1 - treated)": [DATA.v * ~DATA.treated],
    "I(v * (1 - treated))": [DATA.v * ~DATA.treated],
    "I(v * ~treated)": [DATA.v * ~DATA.treated],
    "I(v * ~(count % 2))": [DATA.v * (DATA["count"] % 2 == 0)],
    "I(!treated)": [~DATA.treated],
    "I((x > 0) + (v > 0))": [1 * (DATA.x > 0) + 1 * (DATA.v > 0)],
    "I(v * -(x > 0))": [-DATA.v * (DATA.x > 0)],
    "I(count > 2 & treated)": [(DATA["count"] > 2) & DATA.treated],
    "I((count > 2) & treated)": [(DATA["count"] > 2) & DATA.treated],
    "(x > 0)": [DATA.x > 0],
    "max(x, 0)": [DATA.x.clip(lower=0)],
    "I(v * np.max(x, 0))": [DATA.v * DATA.x.clip(lower=0)],
    "v:2019": [DATA.v * DATA["2019"]],
    "z2-z3": [DATA.z2, DATA.z3],
    "L.x": [shifted("x", 1)],
    "lag(x, 1:2)": [shifted("x", 1), shifted("x", 2)],
    "lag(x)": [shifted("x", 1)],
    "I(x.shift(1).fillna(0))": [shifted("x", 1).fillna(0)],
    "x[count]": [DATA.x * DATA["count"]],
    "i.kind": [DATA.kind == "b", DATA.kind == "c"],
    "factor(kind)": [DATA.kind == "b", DATA.kind == "c"],
    "kind": [DATA.kind == "b", DATA.kind == "c"],
}
OUTCOMES = {
    "y": DATA.y,
    "(y)": DATA.y,
    "I(y - z)": DATA.y - DATA.z,
    "y - z": DATA.y - DATA.z,
    "y - 1": DATA.y - 1,
    "y * y": DATA.y**2,
    "y / size": DATA.y / DATA["size"],
    "exp(y) - exp(z)": np.exp(DATA.y) - np.exp(DATA.z),
}


def assert_read_as_meant(outcome, terms, template="{}"):
    """Unless it is refused or warned of, the design has just the columns that were meant."""
    formula = f"{outcome} ~ {template.format(' + '.join(terms))}"
    try:
        design = TSLS.from_formula(formula, DATA, unit="unit", time="year")._design
    except CRCError:
        return False
    if any(note.category is SpecificationWarning for note in design.notes):
        return False
    meant = np.array([column for term in terms for column in MEANT[term]], float)[:, design.rows]
    built = np.vstack([design.exog.values, design.endog.values])
    same = np.isclose(meant[:, None], built[None]).all(axis=2)
    assert same.any(axis=1).all(), formula
    assert same.any(axis=0).all(), formula
    assert design.intercept
    assert_allclose(design.outcome.values[0], OUTCOMES[outcome].iloc[design.rows])
    return True


def test_each_spelling_alone():
    accepted = [term for term in MEANT if assert_read_as_meant("y", [term])]
    assert len(accepted) == 14
    assert [y for y in OUTCOMES if assert_read_as_meant(y, ["w"])] == ["y", "(y)", "I(y - z)"]


@settings(max_examples=300)
@given(
    st.sampled_from(["y"] * 8 + list(OUTCOMES)),
    st.lists(st.sampled_from(list(MEANT)), min_size=1, max_size=3, unique=True),
    st.sampled_from(["{}", "1 + {}", "({})", "[{}]", "[{} ~ C(region):z]", "{} | unit"]),
)
def test_formulas_as_stata_and_r_users_write_them(outcome, terms, template):
    assert_read_as_meant(outcome, terms, template)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - v ~ w", r"I\(y - v\)"),
        ("() ~ w", "must be one term"),
        ("y ~ C(unit, year)", "C takes one variable"),
        ("y ~ C(unit, ref=2)", r"Treatment\(level\)"),
        ("y ~ np.log(yield)", "Python reserves"),
        ("y ~ scale(w, scale=FALSE)", "Write False"),
        ("y ~ w [aw=size]", "weights="),
        ("y ~ np.maximum(w, v, z)", "takes 2 arguments"),
        ("y ~ w + year.dt.year", r"I\(year.dt.year\)"),
        ("y ~ w - v", "'v' is not among the terms before it"),
        ("y ~ [x - v ~ z]", "'v' is not among"),
        ("y ~ w | unit - year", "'year' is not among"),
        ("y ~ (0 + w)", "only outside parentheses"),
        ("y ~ . - regoin", "Did you mean 'region'"),
        ("y ~ w / 100", r"I\(x / 100\)"),
        ("y ~ w + w:w", r"I\(w\*\*2\)"),
        ("y ~ w + {}", "empty"),
        ("y = w", "with '~'"),
        ("y ~ w if year > 2002", "Filter the data"),
        ("y ~ w, robust", r"arguments of fit\(\)"),
        ("y ~ w + (1 | unit)", "lme4"),
        ("y ~ i.kind#c.w", "a:b and a \\* b"),
        ("y ~ L2.D.w", r"lag\(diff\(w\), 2\)"),
        ("y ~ np.exp(L.w)", r"lag\(w\)"),
        ("y ~ ib2003.year", r"C\(year, Treatment\(2003\)\)"),
        ("y ~ L(1/2).w", "once for each k"),
        ("y ~ as.factor(year)", r"C\(x\)"),
        ("y ~ sqrt(size)", r"np.sqrt\(x\)"),
        ("y ~ I(w > 0 and v > 0)", "row by row"),
        ("y ~ w − v", "typographic"),
        ("y ~ w + unit[year]", "would pick rows"),
        ("y ~ w.groupby(unit).transform('mean')", r"I\(w.groupby\(unit\).transform\('mean'\)\)"),
    ],
)
def test_a_refusal_names_the_true_cause(model, data, formula, message):
    with pytest.raises(FormulaError, match=message):
        model.from_formula(formula, data, unit="unit")


def test_a_frame_called_d_is_not_statas_difference(model, data):
    d = data
    with pytest.raises(FormulaError, match="without its frame 'd'") as caught:
        model.from_formula("d.y ~ d.x", d, unit="unit")
    assert "Stata" not in str(caught.value)


@pytest.mark.parametrize("name", ["1", "0", "2"])
@pytest.mark.parametrize("term", ["`{}`", "`{}`:kind"])
def test_a_column_named_like_a_number(model, data, name, term):
    formula = FORMULAS[model].replace("+ w +", f"+ {term} +")
    results = fit(model, data.rename(columns={"w": name}), formula.format(name))
    assert_same(results, fit(model, data, formula.format("w")))


def test_removing_what_is_there_and_crossing_dummies_still_work(data):
    data["post"] = 1 * (data.year > 2006)
    expected = fit(TSLS, data, "y ~ post + w + post:w")
    for terms in ("post * (w + post)", "post * w + v - v", "post / w + w", "post:post + post * w"):
        assert_same(fit(TSLS, data, f"y ~ {terms}"), expected)
    dotted = TSLS.from_formula("y ~ . - unit - v", data[["y", "w", "v", "unit"]], unit="unit")
    assert dotted.exog_names == ["Intercept", "w"]


@pytest.mark.parametrize(
    ("formula", "message", "same"),
    [
        ("y ~ w / size", "nests terms", "y ~ w + w:size"),
        ("y ~ w * (w + v)", "crossed with itself", "y ~ w + v + w:v"),
        ("y ~ w | unit + C(region):year", "not a slope on 'year'", "y ~ w | unit + region:year"),
    ],
)
def test_a_risky_spelling_keeps_its_number_and_warns(data, formula, message, same):
    with pytest.warns(SpecificationWarning, match=message):
        results = fit(TSLS, data, formula)
    assert_same(results, fit(TSLS, data, same))


def test_ivregs_instruments_after_the_bar(data):
    with pytest.raises(IdentificationError, match=r"\[x ~ z\]"):
        TSLS.from_formula("y ~ x + w | z + w", data)
    with warnings.catch_warnings(action="ignore"):
        results = fit(TSLS, data.assign(z=data.z > 0), "y ~ x + kind | z + kind")
    assert "as in R's ivreg" in " ".join(results.notes)


def test_a_column_named_like_a_module(data):
    results = fit(TSLS, data.assign(np=data.v), "y ~ np.exp(w) + np.exp(np) + I(np - np.mean())")
    assert_same(results, fit(TSLS, data, "y ~ exp(w) + exp(v) + center(v)"))


def test_an_effect_cannot_hide_in_the_coding_of_another(data):
    with pytest.raises(FormulaError, match="C takes one variable"):
        fit(TSLS, data, "y ~ w | C(unit, year)")


def test_brackets_inside_a_string(data):
    data["band"] = data.kind.map({"a": "(0, 5]", "b": "(5, 9]", "c": "10+)"})
    results = fit(TSLS, data, "y ~ C(band, Treatment('(5, 9]'))")
    expected = fit(TSLS, data, "y ~ C(kind, Treatment('b'))")
    assert_same(results, expected)


def test_a_name_that_python_would_respell(data):
    results = fit(TSLS, data.rename(columns={"w": "\N{MICRO SIGN}g"}), "y ~ I(2 * \N{MICRO SIGN}g)")
    assert_same(results, fit(TSLS, data, "y ~ I(2 * w)"))
