"""Every formula builds a design or raises our own error."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from crcmodels import TSLS
from crcmodels.exceptions import CRCError, FormulaError
from tests.support import panel

DATA = panel(units=6, periods=6).assign(**{"a b": lambda d: d.w * d.v})
ATOMS = ["w", "v", "kind", "C(region)", "np.exp(v)", "I(w**2)", "`a b`", "lag(w)", "center(v)"]
PIECES = [*"~|[]()+-*/:^`'\"{},.=\\%!@#$&;<> \n01é", "**", "C(", "lag(", "Q(", "x", "2.5", "%in%"]

terms = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.tuples(inner, st.sampled_from(["+", ":", "*", "/"]), inner).map(
        lambda parts: f"({' '.join(parts)})"
    ),
    max_leaves=4,
)
formulas = st.tuples(
    st.sampled_from(["y ~ ", "diff(y) ~ 0 + ", "np.exp(y) ~ 1 + "]),
    terms,
    st.sampled_from(["", " + [x ~ z]", " + [x + x2 ~ z + z2 + z3]", " + [x]"]),
    st.sampled_from(["", " | unit", " | unit + region:year"]),
).map("".join)
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 3), st.sampled_from(["", *PIECES])),
    min_size=1,
    max_size=3,
)


def build(formula):
    return TSLS.from_formula(formula, DATA, unit="unit", time="year")


def assert_builds_or_refuses(formula):
    try:
        outcome = build(formula)._design.nobs > 0
    except CRCError as error:
        outcome = "\x1b" not in str(error)
    assert outcome


@settings(max_examples=150)
@given(formulas)
def test_valid_formulas_build(formula):
    assume(all(formula.count(atom) < 2 for atom in ATOMS))
    assert build(formula)._design.nobs >= 30


@settings(max_examples=600)
@given(formulas, edits)
def test_mangled_formulas(formula, changes):
    for place, removed, inserted in changes:
        at = int(place * len(formula))
        formula = formula[:at] + inserted + formula[at + removed :]
    assert_builds_or_refuses(formula)


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES + ATOMS), max_size=10).map("".join) | st.text(max_size=20))
def test_arbitrary_text(text):
    assert_builds_or_refuses(text)
    assert_builds_or_refuses(f"y ~ {text}")


OVERSIZED = {
    "characters": "y ~ w" + " " * 50_000,
    "nesting": "y ~ " + "(" * 2000 + "w" + ")" * 2000,
    "nesting in code": "y ~ I" + "(" * 2000 + "w" + ")" * 2000,
    "terms": "y ~ " + " + ".join(f"w{j}" for j in range(3000)),
    "products": "y ~ " + " * ".join(f"w{j}" for j in range(40)),
    "power": "y ~ (w + v + x + z)**99",
    "chain": "y ~ I(" + " + ".join(["w"] * 5000) + ")",
    "constant": "y ~ I(w * 9**9**9)",
    "spline": "y ~ bs(w, df=100000)",
    "columns": "y ~ C(w):C(v):C(z)",
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_limits(name):
    with pytest.raises(FormulaError, match="limit"):
        build(OVERSIZED[name])


def test_a_long_real_formula_is_within_the_limits():
    data = panel(units=100)
    wide = data.join(data[["w"] * 1000].set_axis([f"c{j}" for j in range(1000)], axis=1))
    model = TSLS.from_formula("y ~ " + " + ".join(wide.columns[-1000:]), wide)
    assert len(model.exog_names) == 1001
