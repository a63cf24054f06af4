"""Every score is a derivative, and every draw is a fit to the units drawn."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import ICRC
from crcmodels.design.derivatives import derivative
from crcmodels.models.icrc import scores, tables
from crcmodels.models.icrc.bandwidth import local_system
from tests.support import panel

pytestmark = pytest.mark.filterwarnings("ignore::crcmodels.exceptions.CRCWarning")
FORMULA = "y ~ w + [x] | unit + year"


def persistent(units, periods, missing=0.0):
    """Errors so persistent that an eigenvalue of their covariance is floored."""
    data = panel(units=units, periods=periods, missing=missing)
    shock = data.groupby("unit").z3.transform("first")
    return data.assign(y=data.y + 20 * shock * (data.year - 2000) ** 2)


UNEVEN = panel(units=240, periods=3).query("year > 2000 or unit < 70")
CASES = {
    "short": (panel(units=120, periods=2), {"trim": 0.3}),
    "plug-in": (panel(units=120, periods=2), {"bandwidth": "plugin"}),
    "long": (panel(units=60, periods=4), {"trim": 0.1}),
    "mixed": (UNEVEN, {}),
    "mixed plug-in": (UNEVEN, {"bandwidth": "plugin"}),
    "partial": (panel(units=120, periods=2), {"common": "partial", "trim": 0.2}),
    "partial plug-in": (panel(units=120, periods=2), {"common": "partial", "bandwidth": "plugin"}),
    "mixed partial": (UNEVEN, {"common": "partial"}),
    "efficient": (panel(units=60, periods=4), {"efficient": True, "trim": 0.1}),
    "efficient with gaps": (panel(units=90, periods=5, missing=0.3), {"efficient": True}),
    "efficient and floored": (persistent(500, 4), {"efficient": True}),
}


def assert_derivatives(estimator, size):
    """Compare the scores with finite differences, in a few random directions."""
    directions, step = np.random.default_rng(0).standard_normal((3, size)), 1e-5
    expected = [
        (estimator(1 + step * d, False).params - estimator(1 - step * d, False).params) / (2 * step)
        for d in directions
    ]
    assert np.abs(expected).max() > 1e-3
    assert_allclose(directions @ estimator(None, True).scores.T, expected, rtol=2e-6, atol=1e-7)


@pytest.mark.parametrize("slope_shifts", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_scores_equal_finite_differences(case, slope_shifts):
    data, options = CASES[case]
    model = ICRC.from_formula(FORMULA, data, weights="size", slope_shifts=slope_shifts)
    results = model.fit(**options)
    problem, design = results._problem, results._design
    slopes = derivative(results._origin.bound, design, "x")
    periods = tables.gradients(design, results._details.shifts, slopes)
    checked = [scores.reported, partial(tables.average_effects, periods)]
    if results._routes.irregular:
        checked.append(partial(tables.stayer_effects, local_system(problem, results.bandwidth)))
    for table in checked:
        assert_derivatives(partial(scores.estimate, table, problem), results.n_units)
    if "floored" in case:
        assert scores.Averages(problem, None, False).weighting._values[0] < 0.05


@pytest.mark.parametrize("option", [{"efficient": True}, {"common": "partial"}])
def test_scores_without_period_effects(option):
    formula = "y ~ [x] | unit + year" if "efficient" in option else FORMULA
    results = ICRC.from_formula(formula, panel(units=60, periods=3), period_effects=False)
    assert_derivatives(results.fit(**option)._estimator(), 60)


@pytest.mark.parametrize("case", ["mixed", "mixed partial", "efficient with gaps"])
def test_the_common_steps_move_unit_slopes_as_the_shared_tools_are_told(case):
    data, options = CASES[case]
    results = ICRC.from_formula(FORMULA, data).fit(**options)
    fit, rng = results._unit_fit, np.random.default_rng(0)
    loadings, nudge = rng.standard_normal((2, 2, results.n_units)), rng.random(results.n_units)
    moved = (fit.refit(1 + 1e-5 * nudge) - fit.refit(1 - 1e-5 * nudge)) / 2e-5
    assert_allclose(fit.propagate(loadings) @ nudge, np.tensordot(loadings, moved), rtol=1e-5)


@pytest.mark.parametrize("options", [{"bandwidth": 0.5}, {"bandwidth": 0.5, "common": "partial"}])
def test_a_draw_equals_a_fit_to_repeated_units(options):
    data = panel(units=300, periods=2)
    drawn = np.random.default_rng(0).integers(300, size=300)
    repeated = data.set_index("unit").loc[drawn].assign(unit=np.arange(600) // 2)
    repeated = repeated.reset_index(drop=True)
    draw = ICRC.from_formula(FORMULA, data).fit(**options)._estimator()
    params = draw(np.bincount(drawn, minlength=300).astype(float), False).params
    assert_allclose(params[:3], ICRC.from_formula(FORMULA, repeated).fit(**options).params)
