import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from crcmodels.inference.ratio_sets import critical_value, ratio_set, set_in_words


def problem(seed, count, strength):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((2 * count, 2 * count + 1)) / np.sqrt(2 * count)
    means = strength * rng.standard_normal(count)
    gap = np.concatenate([2 * means, means]) + 1.3 * root @ rng.standard_normal(2 * count + 1)
    return gap[:count], gap[count:], root @ root.T


def statistic(numerator, denominator, cov, b):
    combine = np.kron([1, -b], np.eye(len(numerator)))
    gap = numerator - b * denominator
    return gap @ np.linalg.solve(combine @ cov @ combine.T, gap)


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_set_is_what_a_grid_accepts(count):
    critical, shapes = stats.chi2.ppf(0.9, count), set()
    grid = np.tan(np.linspace(-1.57, 1.57, 60))
    for seed in range(30):
        given = problem(seed, count, seed % 3)
        pairs = ratio_set(*given, None, 0.9)
        inside = [any(low <= b <= high for low, high in pairs) for b in grid]
        assert inside == [statistic(*given, b) <= critical for b in grid]
        ends = [b for b in np.ravel(pairs) if np.isfinite(b)]
        assert_allclose([statistic(*given, b) for b in ends], critical, rtol=1e-7)
        shapes.add((len(pairs), len(ends)))
    assert shapes >= {(1, 2), (2, 2), (1, 0) if count == 1 else (0, 0)}


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e4)])
def test_the_set_moves_with_the_units_of_the_data(factor, shift):
    numerator, denominator, cov = problem(1, 3, 50)
    change = np.kron([[factor, shift], [0, 1]], np.eye(3))
    moved = factor * numerator + shift * denominator, denominator, change @ cov @ change.T
    expected = ratio_set(numerator, denominator, cov, 30, 0.99)
    assert len(expected) == 1
    assert_allclose((np.array(ratio_set(*moved, 30, 0.99)) - shift) / factor, expected)


def test_a_known_denominator_gives_the_t_interval():
    pairs = ratio_set(np.array([3.0]), np.array([2.0]), np.diag([4.0, 0.0]), 9, 0.95)
    assert_allclose(pairs, [stats.t.interval(0.95, 9, loc=1.5)])


def test_hotellings_critical_value_has_its_level():
    sample = np.random.default_rng(0).standard_normal((4000, 12, 5))
    centred, means = sample - sample.mean(axis=1, keepdims=True), sample.mean(axis=1)
    cov = centred.transpose(0, 2, 1) @ centred / (11 * 12)
    squares = (means * np.linalg.solve(cov, means[..., None])[..., 0]).sum(axis=1)
    assert np.mean(squares > critical_value(5, 11, 0.95)) == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("cov", [np.full((4, 4), np.nan), np.ones((4, 4))])
def test_a_covariance_that_cannot_be_used_gives_nan(cov):
    assert set_in_words(ratio_set(np.array([1.0, 2]), np.ones(2), cov, None, 0.95)) == "NaN"


def test_words():
    assert set_in_words([(-np.inf, 0.2), (1.1, np.inf)]) == "(-inf, 0.2000] or [1.1000, inf)"
    assert set_in_words([(2e-9, 3e7)]) == "[2e-09, 3e+07]"
    assert set_in_words([]) == "empty"
