import re

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS
from crcmodels.exceptions import FormulaError
from tests.support import assert_same, panel

pytestmark = pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")


@pytest.fixture
def data():
    return panel().assign(group=lambda d: np.where(d.z2 > 0, "up", "down"))


def halved(values):
    return values / 2


def design_frame(model):
    design = model._design
    frame = pd.DataFrame(design.exog.values.T, design.rows, design.exog.names).sort_index()
    return frame.assign(Intercept=1.0) if design.intercept else frame


def spelt(name):
    """Remove the spaces and quotes on which patsy and formulaic differ."""
    return re.sub(r"[\s'\"]", "", name)


@pytest.mark.parametrize(
    "terms",
    [
        "x + w",
        "0 + x",
        "x - 1",
        "x * w * z - x:w:z",
        "(x + w + z)**2",
        "kind",
        "0 + kind + group",
        "kind * group",
        "kind:group",
        "kind / x",
        "x:kind",
        "C(year) + np.log(size) + I(x**2)",
        "C(kind, Treatment('b'))",
        "C(kind, Sum)",
        "C(kind, levels=['c', 'a', 'b'])",
        "Q('w') + halved(x) + center(z) + standardize(v)",
    ],
)
def test_design_matrices_equal_patsys(data, terms):
    ours = design_frame(TSLS.from_formula(f"y ~ {terms}", data)).rename(columns=spelt)
    theirs = patsy.dmatrix(terms, data, return_type="dataframe").rename(columns=spelt)
    assert sorted(ours) == sorted(theirs)
    assert_allclose(ours[theirs.columns], theirs)


@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=4)", "C(kind, Helmert)"])
def test_values_equal_patsys_where_names_differ(data, term):
    ours = design_frame(TSLS.from_formula(f"y ~ {term}", data)).drop(columns="Intercept")
    assert_allclose(ours, patsy.dmatrix(term, data)[:, 1:], atol=1e-12)


def test_categoricals_get_the_right_rank_on_both_sides(data):
    design = TSLS.from_formula("y ~ kind + [x:kind ~ C(group):kind]", data)._design
    assert design.endog.names == ("x:kind[a]", "x:kind[b]", "x:kind[c]")
    assert len(design.instruments) == 3


def test_several_blocks_pool_their_instruments(data):
    split = PCIV.from_formula("y ~ [x ~ z + z2] + [x2 ~ z2 + z3] | unit", data).fit()
    assert_same(split, PCIV.from_formula("y ~ [x + x2 ~ z + z2 + z3] | unit", data).fit())


def test_an_interacted_effect(data):
    crossed = data.assign(cell=data.region // 3 * 10_000 + data.year, zone=data.region // 3)
    first, second = (
        PCIV.from_formula(f"y ~ [x ~ z] | unit + {effect}", crossed).fit()
        for effect in ("zone:year", "cell")
    )
    assert_same(first, second)
    assert_allclose(first.predict(crossed), second.fitted_values)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", lambda x: x.shift(1)),
        ("lag(x, 2)", lambda x: x.shift(2)),
        ("lead(x, k=3)", lambda x: x.shift(-3)),
        ("diff(x)", lambda x: x.diff()),
        ("lag(diff(np.exp(x)))", lambda x: np.exp(x).diff().shift(1)),
    ],
)
def test_shifts_stay_in_the_unit_and_respect_gaps(term, expected):
    data = panel(missing=0.15).sample(frac=1, random_state=0).reset_index(drop=True)
    data["year"] *= 5
    wide = expected(data.pivot(index="year", columns="unit", values="x"))
    values = pd.Series([wide.loc[pair] for pair in zip(data.year, data.unit, strict=True)]).dropna()
    ours = design_frame(TSLS.from_formula(f"y ~ {term} | unit + year", data)).iloc[:, 0]
    assert list(ours.index) == list(values.index)
    assert_allclose(ours, values)


def test_lags_are_taken_before_rows_are_dropped(data):
    data["lagged"] = data.groupby("unit").x.shift()
    data.loc[data.year == 2005, "y"] = np.nan
    indexed = data.set_index(["unit", "year"])
    first, second = (TSLS.from_formula(f"y ~ {x}", indexed) for x in ("lag(x)", "lagged"))
    assert_same(first.fit("robust"), second.fit("robust"))


def test_a_shift_needs_the_unit_and_the_period(data):
    with pytest.raises(FormulaError, match="unit= and time="):
        TSLS.from_formula("y ~ lag(x)", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(year^2)", "exclusive or"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I(x.diff())", "Use lag, lead or diff"),
        ("y ~ lag(x) | year", "cannot tell the unit from the period"),
    ],
)
def test_spellings_that_would_fit_another_model_are_refused(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        TSLS.from_formula(formula, data.set_index(["unit", "year"]))


def test_c_after_the_bar_is_the_column(data):
    plain, wrapped = (
        PCIV.from_formula(f"y ~ lag(w) + [x ~ z] | {bar}", data, unit="unit").fit()
        for bar in ("unit + year", "C(unit) + C(year)")
    )
    assert_same(wrapped, plain)


def test_a_dot_stands_for_the_columns_with_no_other_role(data):
    columns = data[["y", "x", "z", "w", "v", "unit", "size"]]
    model = TSLS.from_formula("y ~ . + [x ~ z]", columns, unit="unit", weights="size")
    assert model.exog_names == ["Intercept", "w", "v", "x"]
