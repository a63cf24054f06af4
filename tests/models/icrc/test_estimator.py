import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from crcmodels import ICRC, TSLS, exceptions
from crcmodels.datasets import simulate_graham_powell
from tests.support import assert_same, panel

FORMULA = "y ~ [x] | unit + year"


def stacked_iv(data, random, bandwidth):
    """The instrumental-variables fit of section 2, with slope shifts and a common w."""
    blocks, p = [], len(random) + 1
    for unit, rows in enumerate(data[["y", "w", *random]].to_numpy().reshape(-1, p, p + 1)):
        x = np.column_stack([np.ones(p), rows[:, 2:]])
        w = np.column_stack([rows[:, 1], *(np.diag(np.eye(p)[t]) @ x for t in range(1, p))])
        d = np.linalg.det(x)
        adjugate, mover = d * np.linalg.inv(x), abs(d) > bandwidth
        regressors = np.hstack([mover * d * np.eye(p), adjugate @ w])
        instruments = np.hstack([mover / d * np.eye(p), (1 - mover) * adjugate @ w])
        blocks.append((adjugate @ rows[:, 0], regressors, instruments, np.full(p, unit)))
    y, r, q, units = map(np.concatenate, zip(*blocks, strict=True))
    return IV2SLS(y, None, r, q).fit(cov_type="clustered", clusters=units)


@pytest.mark.parametrize("random", [["x"], ["x", "v"], ["x", "v", "z3", "z2"]])
def test_equals_the_stacked_iv_regression(random):
    data = panel(units=300, periods=len(random) + 1)
    formula = f"y ~ w + [{' + '.join(random)}] | unit + year"
    results = ICRC.from_formula(formula, data, slope_shifts=True).fit(trim=0.2, debiased=False)
    peer = stacked_iv(data, random, results.bandwidth * (1 + 1e-9))
    ours = pd.concat([results.tidy(), results.time_effects])
    assert results.n_stayers == 60
    assert_allclose(ours["estimate"], peer.params, rtol=1e-6)
    assert_allclose(ours["std_error"], peer.std_errors, rtol=1e-6)
    shifts = np.eye(len(ours))[len(results.params) :]
    assert_allclose(results.time_effects_test.stat, peer.wald_test(shifts).stat, rtol=1e-6)


def test_chamberlain_on_an_unbalanced_panel_equals_a_dummy_regression():
    data = panel(units=60, periods=4, missing=0.25)
    data = data[data.groupby("unit").x.transform("size") != 2]
    with pytest.warns(exceptions.DroppedUnitsWarning, match="fewer rows"):
        results = ICRC.from_formula("y ~ w + [x] | unit + year", data, weights="size").fit()
    kept = data[~data.unit.isin(results.dropped_units.index)]
    assert set(kept.groupby("unit").size()) == {3, 4}
    peer = smf.ols("y ~ 0 + C(unit) + C(unit):x + C(year) + w", kept).fit()
    weights = kept.groupby("unit")["size"].first()
    assert_allclose(results.params["x"], np.average(peer.params.filter(like=":x"), weights=weights))
    assert_allclose(results.params["w"], peer.params["w"])
    assert_allclose(results.time_effects["estimate"], peer.params.filter(like="year"))
    assert_allclose(results.resids, peer.resid, atol=1e-9)


def test_recovers_the_average_where_fixed_effects_does_not():
    sim = simulate_graham_powell(40_000)
    ours, within = (m.from_formula(sim.formula, sim.data).fit() for m in (ICRC, TSLS))
    assert (abs(ours.params - sim.truth) < 3 * ours.std_errors).all()
    assert ours.std_errors["x"] < 0.02
    assert within.params["x"] - sim.truth["x"] > 0.12


def test_a_binary_regressor_gives_the_movers_effect():
    data = panel(units=200, periods=2).assign(x=lambda d: 1 * (d.z > 0))
    results = ICRC.from_formula(FORMULA, data).fit()
    change = data.groupby("unit")[["x", "y"]].diff().dropna()
    stay, move = change[change.x == 0], change[change.x != 0]
    assert results.n_stayers == len(stay)
    shift = results.time_effects["estimate"].item()
    assert_allclose(results.params["x"], ((move.y - shift) / move.x).mean())
    # adj(X) has the rows (x, −x) and (−1, 1), so a stayer at x = 1 counts twice.
    level = data.groupby("unit").x.first().to_numpy()[change.x == 0]
    assert_allclose(shift, np.average(stay.y, weights=1 + level**2))
    assert "movers only" in str(results.summary)
    assert results.unit_params["x"].isna().sum() == len(stay)
    with pytest.warns(exceptions.NotEstimableWarning, match="not identified"):
        table = results.stayer_effects()
    assert table["estimate"].isna().tolist() == [False] * 2 + [True] * 4


def test_with_as_many_periods_as_coefficients_only_the_time_effects_depend_on_the_origin():
    """Equation (24) weights stayers by their level of x, so it is not invariant to a shift."""
    data = panel(units=200, periods=2)
    moved = data.assign(x=data.x + 100)
    first, second = (ICRC.from_formula(FORMULA, d).fit(trim=0.2) for d in (data, moved))
    assert abs(first.time_effects["estimate"] - second.time_effects["estimate"]).item() > 1e-3
    first, second = (ICRC.from_formula("y ~ [x] | unit", d).fit(trim=0.2) for d in (data, moved))
    assert_allclose(first.params["x"], second.params["x"])


def test_without_a_period_row_order_does_not_matter():
    data = panel(units=200, periods=2)
    first, second = (
        ICRC.from_formula("y ~ [x] | unit", d).fit()
        for d in (data, data.sample(frac=1, random_state=0))
    )
    assert first.bandwidth == second.bandwidth > 0
    assert_same(first, second)


def test_the_base_period_only_relabels():
    data = panel(units=80, periods=4)
    first, last = (
        ICRC.from_formula(FORMULA, data, slope_shifts=True, base=base).fit()
        for base in (None, 2003)
    )
    pd.testing.assert_frame_equal(first.period_params, last.period_params)
    assert_allclose(last.params, first.period_params.loc[2003, "estimate"])


def test_arrays_equal_the_formula():
    data = panel(units=80, periods=3)
    arrays = ICRC(data.y, data[["x"]], unit=data.unit, time=data.year, common=data.w)
    assert_same(arrays.fit(), ICRC.from_formula("y ~ w + [x] | unit + year", data).fit())


@pytest.mark.parametrize("common", ["size", "size:x"])
def test_a_common_regressor_that_unit_coefficients_absorb_is_dropped(common):
    data = panel(units=200, periods=2)
    with pytest.warns(exceptions.CollinearityWarning, match=common):
        results = ICRC.from_formula(f"y ~ {common} + [x] | unit + year", data).fit()
    assert_same(results, ICRC.from_formula(FORMULA, data).fit())


def test_a_few_units_with_most_of_the_variance_are_named():
    data = panel(units=200, periods=3)
    data.loc[data.unit == 17, "x"] = [1, 1.0001, 1.0002]
    with pytest.warns(exceptions.InferenceWarning, match="comes from unit 17"):
        ICRC.from_formula(FORMULA, data).fit()


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ [x + v] | unit + year", {}, exceptions.IdentificationError, "too few periods"),
        (FORMULA, {"bandwidth": 0}, exceptions.IdentificationError, "no stayers.*trim="),
        (FORMULA, {"bandwidth": 1e9}, exceptions.IdentificationError, "no movers"),
        ("y ~ [x] | region + year", {}, exceptions.DataError, "more than once"),
        ("y ~ [x ~ z] | unit + year", {}, exceptions.FormulaError, "Use PCIV"),
        ("y ~ [x] | unit + year + kind", {}, exceptions.FormulaError, r"C\("),
        (FORMULA, {"bandwidth": 1, "trim": 0.1}, exceptions.OptionError, "not both"),
        (FORMULA, {"trim": 4}, exceptions.OptionError, "below 1"),
        (FORMULA, {"bandwidth": "plug-in"}, exceptions.OptionError, "'plugin'"),
    ],
)
def test_errors(formula, options, error, message):
    with pytest.raises(error, match=message):
        ICRC.from_formula(formula, panel(units=50, periods=2)).fit(**options)


def test_a_common_function_of_the_random_regressor_is_not_identified():
    data = panel(units=2000, periods=2).assign(square=lambda d: d.x**2)
    with pytest.warns(exceptions.NotEstimableWarning, match="'square' hardly moves"):
        ICRC.from_formula("y ~ square + w + [x] | unit + year", data).fit()


def test_rounding_among_stayers_identifies_nothing():
    data = panel(units=400, periods=3)
    stays = data.unit < 240
    data = data.assign(
        x=data.x.mask(stays, 0.3 * data.v + data["size"]), w=data.w.mask(stays, data["size"])
    )
    with pytest.raises(exceptions.IdentificationError, match="too few stayers"):
        ICRC.from_formula("y ~ w + [x + v] | unit + year", data).fit()


def test_few_movers_are_few_clusters():
    data = panel(units=100, periods=2).assign(x=lambda d: d.x * (d.unit < 4))
    with pytest.warns(exceptions.InferenceWarning, match="only 4 clusters in the average"):
        ICRC.from_formula(FORMULA, data).fit()
