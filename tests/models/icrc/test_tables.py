from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.datasets import wage_panel
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.regression.linear_model import OLS

from crcmodels import ICRC, compare
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning, OptionError
from crcmodels.models.icrc import core
from crcmodels.models.icrc.scores import Averages
from tests.support import finite_differences, panel

FORMULA = "y ~ [x] | unit + year"


@pytest.mark.parametrize("options", [{"trim": 0.2}, {"bandwidth": "plugin"}])
def test_the_average_effect_of_a_linear_term_is_its_coefficient(options):
    results = ICRC.from_formula(FORMULA, panel(units=300, periods=2), slope_shifts=True)
    results = results.fit(**options)
    assert_allclose(results.average_effect("x"), results.period_params.xs("x", level=1), rtol=1e-6)


def test_average_effect_follows_every_term():
    data = panel(units=40, periods=5).assign(x=lambda d: d.x / 4)
    formula = "y ~ x:w + [x + np.exp(-x)] | unit + year"
    results = ICRC.from_formula(formula, data, slope_shifts=True).fit(trim=0.1, debiased=False)
    last = data[data.year == 2004].set_index("unit")
    movers = results.unit_params["x"].notna().to_numpy()

    def effect(counts):
        fit = Averages(results._problem, counts, False)
        _, linear, curved = fit.unit_params
        common, *_, shift, curved_shift = fit.common().params
        own = np.average(linear - curved * np.exp(-last.x), weights=counts * movers)
        shared = shift - curved_shift * np.exp(-last.x) + common * last.w
        return np.array([own + np.average(shared, weights=counts)])

    row = results.average_effect("x").loc[2004]
    assert_allclose(row["estimate"], effect(np.ones(40)), rtol=1e-7)
    assert_allclose(row["std_error"], np.linalg.norm(finite_differences(effect, 40)), rtol=1e-5)
    with pytest.raises(OptionError, match="No regressor uses"):
        results.average_effect("z")


def simulated_stayers(slope_of):
    rng = np.random.default_rng(0)
    first, change = rng.standard_normal(60_000), rng.standard_normal(60_000)
    x = np.column_stack([first, first + change])
    y = slope_of(change)[:, None] * x + [0, 0.3] + rng.normal(0, 0.05, x.shape)
    unit, year = np.divmod(np.arange(x.size), 2)
    return pd.DataFrame({"unit": unit, "year": year, "x": x.ravel(), "y": y.ravel()})


def test_stayer_effects_recover_a_slope_that_differs_among_stayers():
    data = simulated_stayers(lambda change: 1.0 + (abs(change) < 0.3))
    results = ICRC.from_formula(FORMULA, data).fit(bandwidth=0.3)
    slopes = results.stayer_effects().xs("x", level="term")["estimate"]
    share = results.n_stayers / results.n_units
    assert_allclose(slopes, [1, 2, 1 + share], atol=0.02)


def test_the_plug_in_correction_removes_the_bias_of_trimming():
    data = simulated_stayers(lambda change: 10 * np.exp(-(change**2) / 2))
    model = ICRC.from_formula(FORMULA, data)
    corrected = model.fit(bandwidth="plugin")
    plain = model.fit(bandwidth=corrected.bandwidth)
    everyone = 10 * np.exp(-(corrected.determinants**2) / 2)
    bias = everyone[plain.unit_params["x"].notna()].mean() - everyone.mean()
    assert plain.params["x"] - corrected.params["x"] == pytest.approx(bias, rel=0.25)
    assert "bias-corrected" in str(corrected.summary)


def test_sensitivity_equals_separate_fits():
    model = ICRC.from_formula(FORMULA, panel(units=300, periods=2))
    with pytest.warns(NotEstimableWarning, match="too few stayers"):
        table = model.fit("jackknife", clusters="region").sensitivity([0, 0.5, 1])
    for width in (0.5, 1):
        single = model.fit("jackknife", clusters="region", bandwidth=width)
        assert_allclose(table.loc[width].iloc[:, :6], single.tidy())
        assert (table.loc[width, "n_stayers"] == single.n_stayers).all()


def test_period_test_is_the_wald_test_of_equal_period_averages():
    data = panel(units=200, periods=3).assign(y=lambda d: d.y + d.x * (d.year == 2002))
    first, last = (
        ICRC.from_formula(FORMULA, data, slope_shifts=True, base=base).fit(trim=0.05)
        for base in (None, 2002)
    )
    test = first.period_test("x")
    assert (test.df, test.pval < 1e-3) == (2, True)
    assert test.stat == pytest.approx(last.period_test().stat)
    plain = ICRC.from_formula(FORMULA, data).fit(trim=0.05)
    assert plain.period_test("Intercept").stat == plain.time_effects_test.stat


def test_period_test_adds_what_the_leverage_of_stayers_hides():
    """An exact stayer's two rows amount to one: Δy on (1, x), with the weight 1 + x²."""
    data = panel(units=100, periods=2)
    data["x"] = data.x.where(data.unit >= 30, data.groupby("unit").x.transform("first"))
    model = ICRC.from_formula(FORMULA, data, slope_shifts=True)
    with pytest.warns(InferenceWarning, match="slope shifts rest in effect"):
        results = model.fit(bandwidth=0, debiased=False)
    rows = data[data.unit < 30].assign(change=data.groupby("unit").y.diff()).dropna()
    root = np.sqrt(1 + rows.x.to_numpy() ** 2)
    peer = OLS(rows.change.to_numpy() * root, np.column_stack([root, rows.x * root])).fit()
    hat, squares = peer.get_influence().hat_matrix_diag, peer.resid**2
    variance = np.maximum(squares / (1 - hat), root**2 * (squares / root**2).sum() / 28)
    hidden, weights = hat * (2 - hat) * variance * (hat > 0.01), peer.model.pinv_wexog[1] ** 2
    assert_allclose(results.time_effects["std_error"].iloc[1], peer.HC0_se[1])
    assert_allclose(
        results.period_test().stat, peer.params[1] ** 2 / (weights @ (squares + hidden))
    )


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.CRCWarning")
@pytest.mark.parametrize(
    ("periods", "options", "step"),
    [
        (4, {}, "System.solve"),
        (4, {"efficient": True}, "Weighting"),
        (2, {"common": "partial"}, "Partialled"),
    ],
)
def test_later_tables_reuse_the_costly_step_of_each_draw(periods, options, step, monkeypatch):
    model = ICRC.from_formula("y ~ w + [x] | unit + year", panel(units=100, periods=periods))
    fit = partial(model.fit, "bootstrap", reps=20, seed=1, **options)
    results, calls, original = fit(bandwidth=0.5), [], attrgetter(step)(core)
    with monkeypatch.context() as patch:
        patch.setattr(f"{core.__name__}.{step}", lambda *given: calls.append(1) or original(*given))
        table, slopes = results.sensitivity([0.5, 1]), results.mechanisms("1")
        results.average_effect("x")
    assert 0 < len(calls) < 10
    assert_allclose(slopes.iloc[0], results.tidy().loc["x"])
    # Without what is known, the estimator runs every step on the same draws.
    other = fit(bandwidth=1.0)
    whole = other._tabulate(other._estimator().whole, pd.RangeIndex(periods + 2))
    assert_allclose(table.loc[1].iloc[:, :6], whole[:3])


@pytest.mark.parametrize("near", [None, 1.5])
def test_comparing_stayers_is_a_regression_on_being_one(near):
    data = panel(units=300, periods=2).assign(share=lambda d: 1 + d.unit % 3)
    model = ICRC.from_formula(FORMULA, data, weights="share")
    results = model.fit(trim=0.2, clusters="region", debiased=False)
    units = data.groupby("unit")[["size", "x", "region", "share"]].mean()
    sizes = results.determinants.abs() / results.bandwidth
    units = units.assign(stays=1.0 * (sizes <= 1))[sizes <= (near or np.inf)]
    for trait, traits in [("size", "size"), ("x", None)]:
        options = {"groups": units.region, "use_correction": False}
        peer = smf.wls(f"{trait} ~ stays", units, weights=units.share)
        peer = peer.fit(cov_type="cluster", cov_kwds=options)
        row = results.compare_stayers(traits, near=near).loc[trait]
        expected = [
            peer.params["stays"],
            peer.bse["stays"],
            peer.params["Intercept"],
            peer.params.sum(),
        ]
        assert_allclose(row[["estimate", "std_error", "movers", "stayers"]], expected)


def test_comparing_few_stayers_uses_their_degrees_of_freedom():
    results = ICRC.from_formula(FORMULA, panel(units=100, periods=4)).fit(trim=0.12)
    row = results.compare_stayers("size").iloc[0]
    assert row["pvalue"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), 11))


def test_sensitivity_steps_through_how_often_a_binary_regressor_switches():
    data = wage_panel.load()
    model = ICRC.from_formula("lwage ~ married + [union] | nr + year", data)
    results, years = model.fit(), data.groupby("nr").union.sum()
    table = results.sensitivity().xs("union", level="term")
    assert list(table.index) == [0, 7, 12, 15]
    # Rounding must not split the men with the same determinant.
    assert list(table.n_stayers) == [(years * (8 - years) <= h).sum() for h in table.index]
    assert model.fit(trim=0.6).n_stayers == table.n_stayers[7]
    ax = results.plot_sensitivity(Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    bars = results.plot_determinants(Figure().subplots()).containers
    assert [list(bar.datavalues) for bar in bars] == [
        [299],
        list(years.mul(8 - years).value_counts().sort_index()[1:]),
    ]
    assert "the 246 movers only" in str(results.summary)
    assert "Movers 246" in " ".join(str(compare([results])).split())
    two = ICRC.from_formula("lwage ~ [union] | nr + year", data[data.year > 1985]).fit()
    assert "changes nothing" in two.plot_sensitivity(Figure().subplots()).get_title("right")


def test_sensitivity_trims_movers_where_many_units_never_move():
    data = panel(units=300, periods=3).assign(x=lambda d: d.x * (d.unit >= 100))
    table = ICRC.from_formula(FORMULA, data).fit("none").sensitivity()
    assert list(table.xs("x", level="term").n_stayers) == [100, 102, 104, 108, 116, 132]
