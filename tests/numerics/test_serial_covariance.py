import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels.numerics import groups as groups_module
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.serial_covariance import SerialRegression, Timeline, moderated
from crcmodels.numerics.unit_basis import UnitBasis
from tests.literal.serial import covariances


def layout(kind, units=12, periods=11):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * periods), periods)
    if kind == "gaps":
        kept = rng.random(len(unit)) > 0.25
        unit, period = unit[kept], (period + 3 * unit)[kept]
    if kind == "every third":
        period *= 3
    if kind == "repeats":
        period //= 2
    return Groups.from_codes(unit), period


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["balanced", "gaps", "repeats"])
def test_the_covariance_is_that_of_the_literal_regression(kind, intercept, monkeypatch):
    monkeypatch.setattr(groups_module, "BLOCK", 40)
    groups, periods = layout(kind)
    x, w, errors, h = np.random.default_rng(1).standard_normal((4, groups.rows))
    timeline = Timeline(groups, periods, intercept=intercept)
    basis, residuals = UnitBasis(groups, [x, w], intercept=intercept), errors.copy()
    basis.sweep(residuals)
    regression = SerialRegression(timeline, basis, np.ones(groups.size))
    theta = regression.solve(timeline.forms(residuals))

    rows = [slice(a, b) for a, b in zip(groups.starts, groups.ends, strict=True)]
    regressors = np.column_stack([np.ones(groups.rows), x, w])[:, 1 - intercept :]
    sigmas = covariances([(periods[at], regressors[at], errors[at]) for at in rows], intercept)
    expected = [h[at] @ sigma @ h[at] for at, sigma in zip(rows, sigmas, strict=True)]
    assert regression.identified
    assert_allclose(theta @ timeline.forms(h), expected)
    assert_allclose(timeline.total_form(h[None], theta), np.sum(expected))


@pytest.mark.parametrize("kind", ["balanced", "gaps", "repeats"])
def test_draws_have_the_covariance_asked_for(kind):
    groups, periods = layout(kind, units=2)
    timeline = Timeline(groups, periods, intercept=True)
    theta = np.full(timeline.size, 1 / timeline.size)
    lags = np.abs(periods[:, None] - periods)
    matrices = [np.eye(groups.rows), *(np.maximum(0, 1 - lags / w) for w in timeline.widths)]
    expected = np.mean(matrices, axis=0) * (groups.codes[:, None] == groups.codes)
    draws = timeline.draw(theta, np.random.default_rng(0), 20_001)
    assert_allclose(draws.T @ draws / len(draws), expected, atol=0.04)


def test_a_trend_in_three_periods_leaves_the_covariance_open():
    groups, periods = layout("balanced", periods=3)
    basis = UnitBasis(groups, [1.0 * periods], intercept=True)
    timeline = Timeline(groups, periods, intercept=True)
    assert not SerialRegression(timeline, basis, np.ones(groups.size)).identified


def test_lags_that_never_occur_do_not_leave_it_open():
    groups, periods = layout("every third", periods=4)
    basis = UnitBasis(groups, [np.random.default_rng(0).random(groups.rows)], intercept=True)
    timeline = Timeline(groups, periods, intercept=True)
    assert SerialRegression(timeline, basis, np.ones(groups.size)).identified


def test_scattered_periods_take_no_more_room_than_the_rows():
    groups, periods = layout("balanced")
    assert Timeline(groups, periods**4, intercept=True).span == 11


def test_moderation_recovers_the_posterior_mean():
    rng, dof = np.random.default_rng(0), np.full(20_000, 3.0)
    true = 2 * 10 / rng.chisquare(10, len(dof))
    estimates = true * rng.chisquare(dof) / dof
    assert_allclose(moderated(estimates, dof), (10 * 2 + 3 * estimates) / (10 + 3 - 2), rtol=0.1)
