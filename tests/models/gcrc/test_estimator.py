from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from crcmodels import GCRC, exceptions
from crcmodels.datasets import simulate_masten_torgovitsky
from crcmodels.models.gcrc import core
from crcmodels.models.gcrc.estimator import estimator_of
from tests.literal import gcrc as literal
from tests.support import assert_same, assert_scores_are_derivatives, panel

FORMULA = "y ~ [x ~ z]"


def simulated(n=400, seed=0):
    data = simulate_masten_torgovitsky(n, seed=seed).data
    return data.assign(size=np.random.default_rng(seed).uniform(0.5, 2, n))


def with_constant(data, *names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


@pytest.mark.parametrize("kernel", literal.KERNELS)
@pytest.mark.parametrize("average", ["integral", "sample"])
def test_cell_ranks_equal_the_literal_estimator(kernel, average):
    data = simulated().round({"x": 2})
    weights = data["size"].to_numpy()
    model = GCRC.from_formula(FORMULA, data, weights="size")
    results = model.fit(
        "none", kernel=kernel, bandwidth=0.11, average=average, rank_range=(0.1, 0.9)
    )
    ranks = literal.cell_ranks(data.x.to_numpy(), data.z.to_numpy(), weights)
    inside = (ranks >= 0.1) & (ranks <= 0.9)
    points = ranks[inside] if average == "sample" else np.arange(0.1025, 0.9, 0.005)
    fits = literal.local_fits(
        data.y, with_constant(data, "x"), ranks[:, None], points, 0.11, kernel, weights
    )
    assert_allclose(results.ranks, ranks)
    shares = weights[inside] if average == "sample" else None
    assert_allclose(results.params, np.average(fits, axis=0, weights=shares))


@pytest.mark.parametrize("degree", [0, 1])
def test_two_quantile_ranks_and_derived_terms_equal_the_literal_estimator(degree):
    data = panel(units=15, periods=10)
    formula = "y ~ w + I(x**2) + [x + x2 + x:w ~ z + z2]"
    results = GCRC.from_formula(formula, data, weights="size").fit(
        "none", bandwidth=0.9, quantiles=8, degree=degree
    )
    weights, z = data["size"].to_numpy(), with_constant(data, "w", "z", "z2")
    ranks = np.transpose([literal.quantile_ranks(data[x], z, 8, weights) for x in ("x", "x2")])
    w = np.column_stack([with_constant(data, "w", "x", "x2"), data.x**2, data.x * data.w])
    fits = literal.local_fits(data.y, w, ranks, ranks, 0.9, "epanechnikov", weights, degree)
    assert list(results.params.index) == ["Intercept", "w", "x", "x2", "I(x ** 2)", "x:w"]
    assert_allclose(results.ranks, ranks)
    assert_allclose(results.params, np.average(fits, axis=0, weights=weights))


@pytest.mark.parametrize(("origin", "bandwidth"), [(0, 0.03), (0, 50), (2000, 0.1)])
def test_local_linear_fits_equal_the_literal_ones(origin, bandwidth):
    data = simulated().assign(own=lambda d: origin + d.x.rank(pct=True), w=np.arange(400) % 7)
    points = origin + np.array([0.02, 0.5, 0.97])
    results = GCRC.from_formula("y ~ w", data, weights="size").fit(
        "none", ranks="own", degree=1, bandwidth=bandwidth, average=points
    )
    arrays = data.y, with_constant(data, "w"), data[["own"]].to_numpy(), points, bandwidth
    expected = literal.local_fits(*arrays, "epanechnikov", data["size"].to_numpy(), 1)
    assert_allclose(results.local_params, expected, rtol=1e-7)


def test_local_linear_fits_remove_the_bias_of_a_wide_window():
    z, rank = np.random.default_rng(0).random((2, 2000))
    data = pd.DataFrame({"z": z, "x": z + rank, "y": 3 * rank + 2 * rank * (z + rank)})
    model = GCRC.from_formula(FORMULA, data)
    constant, linear = (model.fit("none", ranks=rank, bandwidth=0.3, degree=d) for d in (0, 1))
    assert_allclose(linear.params, [1.5, 1])
    assert constant.params["x"] > 1.3


def test_the_local_linear_bandwidth_follows_the_rows_and_the_kernel():
    model = GCRC.from_formula(FORMULA, simulated(1000))
    assert model.fit("none", degree=1).bandwidth == pytest.approx(0.16)
    gaussian = model.fit("none", degree=1, kernel="gaussian")
    assert gaussian.bandwidth == pytest.approx(0.16 / 5**0.5, rel=1e-4)
    assert "local linear" in str(gaussian.summary)


def test_precomputed_columns_can_be_named_as_derived():
    data = panel().assign(square=lambda d: d.x**2)
    named = GCRC.from_formula("y ~ square + [x ~ z]", data, derived=["square"])
    arrays = GCRC(data.y, data[["square"]], data.x, data.z, derived="square")
    found = GCRC.from_formula("y ~ I(x**2) + [x ~ z]", data).fit("analytic")
    assert_same(named.fit("analytic"), found)
    assert_same(arrays.fit("analytic"), found)


def test_bandwidth_rules():
    data = simulated(1000)
    model = GCRC.from_formula(FORMULA, data)
    rot = model.fit("none", bandwidth="rot")
    expected = literal.rule_of_thumb(data.y, with_constant(data, "x"), 1, rot.ranks.to_numpy())
    assert rot.bandwidth == pytest.approx(expected)
    assert model.fit("none").bandwidth == pytest.approx(expected * 10 ** (-2 / 15))
    assert model.fit("none", ranks="quantile", quantiles=6).bandwidth == pytest.approx(1.5 / 5)


def test_the_automatic_bandwidth_survives_a_far_origin_and_ivcrcs_rule_does_not():
    data = simulated(1000)
    near, far = (GCRC.from_formula(FORMULA, data.assign(x=data.x + shift)) for shift in (0, 1e3))
    assert (
        far.fit("none", bandwidth="rot").bandwidth
        < near.fit("none", bandwidth="rot").bandwidth / 10
    )
    assert far.fit("none").bandwidth == pytest.approx(near.fit("none").bandwidth, rel=0.25)


def test_own_ranks_give_a_varying_coefficient_model():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(20, 60, 3000), "x": rng.standard_normal(3000)})
    data["y"] = data.age / 10 * data.x + rng.normal(0, 0.1, 3000)
    model = GCRC.from_formula("y ~ x", data)
    results = model.fit("analytic", ranks="age", bandwidth=2, average=[30, 50])
    assert_allclose(results.local_params["x"], [3, 5], atol=0.05)
    assert model.fit("none", ranks=data.age[::-1]).params["x"] == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("average", ["integral", "sample"])
@pytest.mark.parametrize(("ranks", "degree"), [("cells", 0), ("cells", 1), ("own", 0), ("own", 1)])
def test_scores_equal_finite_differences(average, ranks, degree):
    data = simulated(90).assign(own=lambda d: d.x.rank(pct=True))
    model = GCRC.from_formula("y ~ I(x**2) + [x ~ z]", data, weights="size")
    options = {"ranks": ranks, "kernel": "triweight", "average": average, "degree": degree}
    results, width = model.fit("analytic", bandwidth=0.4 + degree / 2, **options), 0.4 + degree / 2
    query = results._details.settings.query(width)
    queries = [
        query,
        replace(query, gradient=np.array([0 * data.x, 1 + 0 * data.x, 2 * data.x])),
        core.Query(width, ranges=((0, 1),), row_weights=np.exp(-data.x.to_numpy()), degree=degree),
    ]
    assert_scores_are_derivatives(estimator_of(results._problem, queries), 90, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (simulated(1500), FORMULA, {}),
        (simulated(1500), FORMULA, {"average": "sample", "rank_range": (0.4, 0.9)}),
        (panel(units=80), "y ~ w + [x ~ z]", {"quantiles": 50}),
        (panel(units=80), "y ~ w + [x ~ z]", {"quantiles": 50, "degree": 1}),
        (panel(units=80), "y ~ w + [x ~ z]", {"quantiles": 50, "clusters": "unit"}),
    ],
)
def test_analytic_standard_errors_are_close_to_the_bootstrap(data, formula, options):
    model = GCRC.from_formula(formula, data)
    analytic = model.fit("analytic", bandwidth=0.08, **options)
    bootstrap = model.fit(bandwidth=0.08, reps=250, seed=0, progress=False, **options)
    # With 250 draws, three standard errors of a bootstrap standard error are 13% of it.
    assert_allclose(analytic.std_errors, bootstrap.std_errors, rtol=0.13)


def test_multiplicities_equal_repeated_rows():
    data = panel(units=20)
    counts = np.random.default_rng(0).integers(3, size=len(data))
    options = {"bandwidth": 0.2, "quantiles": 20}
    drawn = GCRC.from_formula(FORMULA, data).fit("none", **options)._estimator()
    repeated = GCRC.from_formula(FORMULA, data.loc[data.index.repeat(counts)])
    assert_allclose(drawn(1.0 * counts, False).params, repeated.fit("none", **options).params)


def test_a_rare_dummy_is_averaged_where_it_is_estimable():
    data = simulated(600).assign(own=lambda d: d.x.rank(pct=True), rare=0)
    data.loc[data.own.between(0.4, 0.41), ["rare", "y"]] = [1, 50]
    results = GCRC.from_formula("y ~ rare + [x ~ z]", data).fit("none", ranks="own", bandwidth=0.1)
    local = results.local_params
    assert local["rare"].notna().mean() == pytest.approx(0.21, abs=0.01)
    assert local[["Intercept", "x"]].notna().all().all()
    assert results.params["rare"] == pytest.approx(local["rare"].mean())
    assert results.params["rare"] == pytest.approx(50, abs=1)
    with pytest.warns(exceptions.NotEstimableWarning, match="x:rare"):
        GCRC.from_formula("y ~ x:rare + [x ~ z]", data).fit("none", ranks="own", bandwidth=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ [z ~ size]", {}, exceptions.IdentificationError, "binary"),
        ("y ~ [x ~ z] | z", {}, exceptions.FormulaError, "clusters="),
        (FORMULA, {"rank_range": (0.5, 0.5)}, exceptions.OptionError, "empty"),
        (FORMULA, {"rank_range": (0.8, 0.2)}, exceptions.OptionError, "reversed"),
        (FORMULA, {"rank_range": (10, 90)}, exceptions.OptionError, "between 0 and 1"),
        (FORMULA, {"rank_range": [(0, 0.6), (0.5, 1)]}, exceptions.OptionError, "overlap"),
        (FORMULA, {"bandwidth": 1e-4}, exceptions.IdentificationError, "too small"),
        (FORMULA, {"kernel": "uniform"}, exceptions.OptionError, "not differentiable.*bootstrap"),
        (FORMULA, {"kernel": "epanechnikoff"}, exceptions.OptionError, "mean 'epanechnikov'"),
        ("y ~ [np.round(5 * x) ~ z]", {}, exceptions.OptionError, "not continuous"),
        ("y ~ [x ~ size]", {"ranks": "cells"}, exceptions.OptionError, "discrete"),
        (FORMULA, {"degree": 2}, exceptions.OptionError, "0 .local constant. or 1"),
        (FORMULA, {"degree": True}, exceptions.OptionError, "not True"),
        (FORMULA, {"degree": 1, "bandwidth": 2e-3}, exceptions.IdentificationError, "too small"),
        ("y ~ x", {}, exceptions.OptionError, "no endogenous"),
    ],
)
def test_errors(formula, options, error, message):
    with pytest.raises(error, match=message):
        GCRC.from_formula(formula, simulated()).fit("analytic", **options)


def test_the_integral_over_uneven_ranks_warns():
    data = simulated(1000)
    with pytest.warns(exceptions.InferenceWarning, match="average='sample'"):
        GCRC.from_formula("y ~ x", data).fit(
            "none", ranks=data.x.rank(pct=True) ** 3, bandwidth=0.2
        )
