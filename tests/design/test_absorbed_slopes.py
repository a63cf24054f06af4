"""fixest's ``| unit[year]``."""

import pytest

from crcmodels import TSLS
from crcmodels.exceptions import DataError, FormulaError
from tests.support import assert_same, fit, panel


@pytest.mark.parametrize(
    ("bar", "slopes"),
    [
        ("unit + year + unit[year]", ("year",)),
        ("unit[year] + year", ("year",)),
        ("unit + year + unit[[year]]", ("year",)),
        ("`unit`[`year`] + year", ("year",)),
        ("C(unit)[year] + year", ("year",)),
        ("unit [year] + year", ("year",)),
        ("unit[year, I(v**2)] + year", ("year", "I(v ** 2)")),
        ("unit[year] + unit[v] + year", ("year", "v")),
        ("unit[poly(v, 2)] + year", ("poly(v, 2)[1]", "poly(v, 2)[2]")),
    ],
)
def test_spellings(bar, slopes):
    design = TSLS.from_formula(f"y ~ w + [x ~ z] | {bar}", panel())._design
    assert design.absorbed_slopes == design.varying.names == slopes
    assert [labels.name for labels in design.absorbed] == ["unit", "year"]


@pytest.mark.parametrize(
    ("bar", "error", "message"),
    [
        ("unit + region[year]", FormulaError, r"C\(region\):year"),
        ("year + unit[year]", FormulaError, "Put 'unit' first"),
        ("unit[[year]]", FormulaError, "single brackets"),
        ("unit[year + v]", FormulaError, "commas"),
        ("unit[x]", FormulaError, "both endogenous and exogenous"),
        ("unit + C(unit[region])", FormulaError, "would pick rows"),
        ("unit[kind]", DataError, "'kind' holds labels"),
    ],
)
def test_refusals(bar, error, message):
    with pytest.raises(error, match=message):
        TSLS.from_formula(f"y ~ w + [x ~ z] | {bar}", panel())


def test_the_callers_own_subscripts_stay_python():
    data = panel()
    results = TSLS.from_formula("y ~ w | data['unit']", data).fit()
    assert_same(results, fit(TSLS, data, "y ~ w | unit"))
