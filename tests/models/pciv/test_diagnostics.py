import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.exceptions import (
    IdentificationError,
    OptionError,
    WeakInstrumentWarning,
)
from tests.support import assert_same, panel

FORMULA = "y ~ w + [x ~ z] | unit + year"


@pytest.fixture(scope="module")
def data():
    return panel(units=16)


@pytest.fixture(scope="module")
def results(data):
    return PCIV.from_formula(FORMULA, data).fit()


def test_unit_f_statistics_equal_statsmodels(data):
    first = PCIV.from_formula("y ~ [v] + [x ~ z + z2] | unit", data, time="year").fit().first_stage
    peer = smf.ols("x ~ v + z + z2", data[data.unit == 5])
    hac = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}}
    ours = first.unit_f, first.robust_f, first.hac_f(3)
    for table, options in zip(ours, [{}, {"cov_type": "HC1"}, hac], strict=True):
        assert_allclose(table.loc[5, "x"], peer.fit(**options).f_test("z = 0, z2 = 0").fvalue)
    assert_allclose(first.unit_params.loc[5, "x"], peer.fit().params[["z", "z2"]])


def test_conditional_f_is_that_of_sanderson_and_windmeijer(data):
    results = PCIV.from_formula("y ~ [x + x2 ~ z + z2 + z3] | unit", data).fit()
    one = data[data.unit == 2]
    left = IV2SLS.from_formula("x ~ 1 + [x2 ~ z + z2 + z3]", one).fit().resids
    expected = smf.ols("left ~ z + z2 + z3", one.assign(left=left)).fit().fvalue * 3 / 2
    conditional = results.first_stage.conditional_f
    assert_allclose(conditional.loc[2, "x"], expected)
    cut = conditional.min(axis=1).median()
    assert list(results.late(cut).unit_params.index) == list(
        conditional.index[conditional.min(axis=1) > cut]
    )


def test_first_stage_and_reduced_form_are_mean_group_fits(data):
    results = PCIV.from_formula("y ~ w + [x ~ z + z2] | unit + year", data, weights="size").fit()
    first, reduced = (
        PCIV.from_formula(f"{name} ~ w + [z + z2] | unit + year", data, weights="size").fit()
        for name in ("x", "y")
    )
    assert_allclose(results.first_stage.params["x"], first.params[["z", "z2"]])
    assert_allclose(results.first_stage.std_errors["x"], first.std_errors[["z", "z2"]])
    assert_allclose(results.first_stage.f_statistic, first.wald_test("z = 0, z2 = 0").fvalue)
    assert_same(results.reduced_form, reduced)
    assert_allclose(results.reduced_form.predict(data), reduced.fitted_values)


def test_late_separates_compliers_from_defiers(data):
    data = data.assign(z=data.z.where(data.unit < 10, -data.z))
    results = PCIV.from_formula(FORMULA, data).fit()
    defiers = results.late(0, sign="negative")
    assert_same(defiers, PCIV.from_formula(FORMULA, data[data.unit >= 10]).fit())
    compliers = results.late(0, sign="positive", refit=False)
    assert compliers.n_units == len(compliers.unit_weights) == 10
    assert_allclose(compliers.params["x"], results.unit_params["x"][:10].mean())
    assert compliers.params["w"] == pytest.approx(results.params["w"])
    assert "LATE" in str(compliers.summary)


def test_late_needs_two_units(results):
    with pytest.raises(IdentificationError, match="Fewer than two"):
        results.late(results.first_stage.unit_f["x"].nlargest(2).mean())


def test_weak_units_are_named(data):
    data = data.assign(z=data.z.where(data.unit != 4, data.z3))
    with pytest.warns(WeakInstrumentWarning, match=r"1 of 16 units \(4\)"):
        PCIV.from_formula(FORMULA, data).fit()


def test_a_mean_group_fit_has_no_first_stage(data):
    results = PCIV.from_formula("y ~ x + w | unit", data).fit()
    assert list(results.unit_params) == ["Intercept", "x", "w"]
    with pytest.raises(OptionError, match="no instruments"):
        results.late()


def test_hausman_after_averaging_over_some_units_compares_those_units(data):
    data = data.assign(z=data.z.where(data.unit < 10, -data.z))
    results = PCIV.from_formula("y ~ [x ~ z] | unit", data).fit()
    averaged, refitted = (results.late(0, sign="positive", refit=refit) for refit in (False, True))
    assert_allclose(averaged.hausman().difference, refitted.hausman().difference)
    assert_allclose(averaged.implicit_weights, refitted.implicit_weights)


def test_pooled_f_is_the_clustered_wald_f_of_one_first_stage(data):
    first = PCIV.from_formula("y ~ w + [x ~ z + z2] | unit + year", data).fit(debiased=False)
    peer = smf.ols("x ~ w + z + z2 + C(unit) + C(year)", data)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data.unit, "use_correction": False})
    at = ["z", "z2"]
    wald = peer.params[at] @ np.linalg.solve(peer.cov_params().loc[at, at], peer.params[at])
    assert_allclose(first.first_stage.pooled_f["x"], wald / 2)


def test_unit_first_stages_have_the_errors_of_a_mean_group_fit(data):
    results = PCIV.from_formula("y ~ w + [v] + [x + x2 ~ z + z2] | unit + year", data).fit()
    peer = PCIV.from_formula("x2 ~ w + [v + z + z2] | unit + year", data).fit()
    assert_allclose(results.first_stage.unit_std_errors["x2"], peer.unit_std_errors[["z", "z2"]])

    ax = results.plot_first_stage_params(Figure().subplots(), term="x2", instrument="z2")
    assert_allclose(ax.lines[0].get_ydata(), peer.unit_params["z2"].sort_values())
    widths = [np.ptp(segment[:, 1]) for segment in ax.collections[0].get_segments()]
    assert_allclose(sorted(widths), 2 * 1.96 * peer.unit_std_errors["z2"].sort_values())


def test_plot_late_passes_ten_even_if_most_units_are_weak():
    data = panel(units=60).assign(z=lambda d: d.z.where(d.unit < 10, d.z3))
    results = PCIV.from_formula(FORMULA, data).fit()
    assert results.first_stage.unit_f["x"].quantile(0.75) < 10
    drawn = dict(results.plot_late(Figure().subplots()).lines[0].get_xydata())
    assert_allclose(drawn[10], results.late(10).params["x"])
    assert max(drawn) == 20
