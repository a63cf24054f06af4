import pickle
from itertools import combinations, permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.exceptions import OptionError
from crcmodels.numerics import cross_dependence
from tests.literal.serial import covariances
from tests.models.panel.simulated import KINDS, persistent
from tests.support import panel


def within(data):
    """Return each unit's (times, centred x and v, residuals of the fixed-effects fit)."""
    centred = data[["y", "x", "v"]] - data.groupby("unit")[["y", "x", "v"]].transform("mean")
    x = centred[["x", "v"]].to_numpy()
    residuals = centred["y"].to_numpy() - x @ np.linalg.lstsq(x, centred["y"], rcond=None)[0]
    rows = data.groupby("unit").indices.values()
    return [(data.year.to_numpy()[at], x[at], residuals[at]) for at in rows]


def test_the_homogeneity_statistic_is_the_literal_one():
    data = panel(missing=0.15)
    units = [(t, x, e / np.linalg.norm(e)) for t, x, e in within(data)]
    sigmas = covariances([(t, np.column_stack([t**0, x]), e) for t, x, e in units])
    hats = [x @ np.linalg.pinv(x) for _, x, _ in units]
    observed = sum(e @ hat @ e for hat, (_, _, e) in zip(hats, units, strict=True))
    predicted = sum(np.trace(hat @ sigma) for hat, sigma in zip(hats, sigmas, strict=True))
    test = PCIV.from_formula("y ~ x + v | unit", data, time="year").fit().homogeneity_test()
    assert_allclose(test.stat, observed / predicted)


def test_pesaran_and_yamagata_is_the_literal_one(data):
    periods, k, units = 14, 2, within(data)
    precisions = [x.T @ x / (e @ e / (periods - 1)) for _, x, e in units]
    slopes = [np.linalg.lstsq(x, e, rcond=None)[0] for _, x, e in units]
    pairs = list(zip(precisions, slopes, strict=True))
    pooled = np.linalg.solve(sum(precisions), sum(p @ b for p, b in pairs))
    swamy = sum((b - pooled) @ p @ (b - pooled) for p, b in pairs)
    expected = 4 * (swamy / 16 - k) / np.sqrt(2 * k * (periods - k - 1) / (periods + 1))
    test = PCIV.from_formula("y ~ x + v | unit", data, time="year").fit().homogeneity_test()
    assert_allclose(test.pesaran_yamagata, expected)


def test_both_tests_keep_their_size_under_serial_correlation():
    pvalues = []
    for seed in range(40):
        results = KINDS["iv"](persistent(seed, units=25, periods=30))
        test, cd = results.homogeneity_test(seed, reps=19), results.dependence_test(seed)
        pvalues.append([test.pval, cd.pval, test.pesaran_yamagata_pval])
    homogeneity, dependence, pesaran_yamagata = (np.array(pvalues) <= 0.05).mean(axis=0)
    assert max(homogeneity, dependence) <= 0.15
    assert pesaran_yamagata > 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_unequal_slopes_are_found_and_shown_in_the_summary(kind):
    results = KINDS[kind](persistent(units=30, rho=0.5, sd=0.5))
    assert results.homogeneity_test().pval == 1 / 500
    assert "same slope of 'x': p = 0.002" in " ".join(str(results).split())


def test_swapping_residuals_is_the_literal_permutation_test():
    data = persistent(1, 12, 6, rho=0, sd=0.1).query("unit % 2 == 1 or year != 3")
    data = data.assign(v=data.w).sample(frac=1, random_state=0)
    units = within(data.sort_values("year"))
    hats = [x @ np.linalg.pinv(x) for _, x, _ in units]
    halves = []
    for members in (range(0, 12, 2), range(1, 12, 2)):
        errors = [units[j][2] / np.linalg.norm(units[j][2]) for j in members]
        leans = np.array([[e @ hats[i] @ e for e in errors] for i in members])
        halves.append(leans[range(6), list(permutations(range(6)))].sum(axis=1))
    totals = np.add.outer(*halves)
    results = PCIV.from_formula("y ~ x + v | unit", data, time="year").fit()
    expected = np.mean(totals >= totals[0, 0])
    assert 0.05 < expected < 0.95
    assert results.homogeneity_test(reps=9999).swapped_pval == pytest.approx(expected, abs=0.02)


def test_units_that_share_no_calendar_cannot_swap():
    data = persistent(units=18).query("unit != year")
    test = KINDS["mean group"](data).homogeneity_test(reps=19)
    assert np.isnan(test.swapped_pval)
    assert "swapped" not in repr(test)


@pytest.mark.parametrize(("scale", "words"), [(4, "could also cause"), (0.2, "no evidence of")])
def test_errors_that_change_over_time_get_a_caution(scale, words):
    data, rng = persistent(units=400, periods=5), np.random.default_rng(0)
    x = 4.0 * (data.year == 0) + 0.5 * rng.standard_normal(len(data))
    y = x + np.where(data.year == 0, scale, 1) * rng.standard_normal(len(data))
    results = KINDS["mean group"](data.assign(x=x, y=y))
    test = results.homogeneity_test()
    assert not 0.01 < test.pval < 0.99
    assert 0.01 < test.swapped_pval < 0.99
    assert words in test.caution
    assert words in " ".join(str(results).split())


def test_one_slope_can_be_tested_alone():
    data = persistent(rho=0.3).eval("y = y + 0.05 * unit * w")
    results = PCIV.from_formula("y ~ [w] + [x ~ z] | unit + year", data).fit()
    assert results.homogeneity_test().pval < 0.01 < results.homogeneity_test(term="x").pval
    with pytest.raises(OptionError, match="Leave out term="):
        results.homogeneity_test(term="w")


def test_a_large_summary_names_the_call_instead():
    text = " ".join(str(KINDS["mean group"](persistent(units=600))).split())
    assert "homogeneity_test() tests whether" in text


def test_seeds_and_pickles():
    results = KINDS["iv"](persistent(units=20))
    for test in (results.homogeneity_test, results.dependence_test):
        assert test(seed=1) == test(np.random.default_rng(1)) != test(seed=2)
        assert pickle.loads(pickle.dumps(test())) == test()
        assert f"{test().pval:.4f}" in test()._repr_html_()


def test_cd_on_munnells_data(real_data):
    formula = "np.log(gsp) ~ 1 + np.log(pcap) + np.log(pc) + np.log(emp) + unemp | state"
    data = real_data("produc.csv")
    test = PCIV.from_formula(formula, data, time="year").fit().dependence_test()
    assert (round(test.stat, 3), test.randomized) == (40.198, False)
    assert test.pval < 1e-10
    assert (
        PCIV.from_formula(formula, data, time="year", cce=True).fit().dependence_test().randomized
    )


def test_cd_of_an_unbalanced_panel_is_the_sum_over_pairs(monkeypatch):
    monkeypatch.setattr(cross_dependence, "_PAIRS", 100)
    data = panel(periods=20, missing=0.2).query("abs(year - 2000 - unit * 0.7) < 5")
    results = PCIV.from_formula("y ~ x | unit", data, time="year").fit()
    grid = data.assign(e=results.resids).pivot_table("e", "year", "unit")
    pairs = [grid[[i, j]].dropna() for i, j in combinations(grid, 2)]
    terms = [np.sqrt(len(pair)) * pair.corr().iloc[0, 1] for pair in pairs if len(pair) > 1]
    assert len(terms) < len(pairs)
    assert_allclose(results.dependence_test().stat, sum(terms) / np.sqrt(len(terms)))


@pytest.mark.parametrize(
    ("formula", "randomized"),
    [
        ("y ~ w + [x] | unit", False),
        ("y ~ [x] | unit + kind", False),
        ("y ~ [x] | unit + year", True),
    ],
)
def test_signs_are_flipped_only_after_period_effects(data, formula, randomized):
    test = PCIV.from_formula(formula, data, time="year").fit().dependence_test()
    assert test.randomized == randomized


def test_cd_needs_the_period(data):
    with pytest.raises(OptionError, match="Pass time="):
        PCIV.from_formula("y ~ x | unit", data).fit().dependence_test()
