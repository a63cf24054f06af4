"""The quantile process against HiGHS, closed forms and its own invariances."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from crcmodels.numerics import quantile_process as planning
from crcmodels.numerics import simplex, simplex_compiled, simplex_path
from crcmodels.numerics.quantile_process import quantile_process

TAUS = np.arange(1, 20) / 20
FINE = np.arange(1, 400) / 400
KINDS = ["continuous", "no intercept", "integer outcome", "dummies", "censored", "heavy tails"]


def draw(kind, rows=200, columns=5, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, columns))
    noise = rng.normal(size=rows)
    if kind == "dummies":
        design = (rng.random((rows, columns)) < np.linspace(0.6, 0.05, columns)).astype(float)
    if kind == "heavy tails":
        design, noise = rng.standard_cauchy((rows, columns)), rng.standard_cauchy(rows)
    if kind != "no intercept":
        design[:, 0] = 1
    outcome = 0.5 * design.sum(axis=1) + noise
    if kind in ("integer outcome", "dummies"):
        outcome = np.round(outcome)
    if kind == "censored":
        outcome = np.maximum(outcome, 0.5)
    return design, outcome


def draw_weights(kind, rows):
    rng = np.random.default_rng(1)
    if kind == "equal":
        return np.ones(rows)
    counts = rng.multinomial(rows, np.full(rows, 1 / rows)).astype(float)
    return counts if kind == "bootstrap" else counts * rng.lognormal(sigma=2, size=rows)


def use(pivots, monkeypatch):
    """Make every path take these pivots. The loops are what numba compiles, run as Python."""
    if pivots == "numba":
        pytest.importorskip("numba")
        walk = simplex_compiled.compiled_walk()
        assert walk is not None
    else:
        walk = simplex_compiled.walk if pivots == "loops" else None
    along = planning._along_the_path
    monkeypatch.setattr(planning, "_along_the_path", lambda *a: along(*a[:-1], walk))


@pytest.fixture(params=["numpy", "numba"])
def either_path(request, monkeypatch):
    use(request.param, monkeypatch)


@pytest.fixture(params=["points", "numpy", "numba"])
def any_method(request, monkeypatch):
    monkeypatch.setattr(planning, "_path_pays", lambda *size: request.param != "points")
    if request.param != "points":
        use(request.param, monkeypatch)


def by_points(*problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "_path_pays", lambda *size: False)
        return quantile_process(*problem)


def by_path(*problem):
    """Rounding may spoil the end of a lane, but the path must solve nearly all the quantiles."""
    follow, gaps = planning._along_the_path, []

    def counting(*arguments):
        coefficients, unsolved = follow(*arguments)
        gaps.append(unsolved.mean())
        return coefficients, unsolved

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "_along_the_path", counting)
        coefficients = quantile_process(*problem)
    assert gaps[0] < 0.1
    return coefficients


def fitted(design, outcome, weights=None):
    return quantile_process(design, outcome, TAUS, weights) @ design.T


def assert_optimal(design, outcome, taus, weights=None, every=1):
    coefficients = quantile_process(design, outcome, taus, weights)
    weights = np.ones(len(outcome)) if weights is None else weights
    rank = np.linalg.matrix_rank(design[weights > 0])
    for tau, row in zip(taus[::every], coefficients[::every], strict=True):
        bounds = np.outer(weights, [tau - 1, tau])
        dual = linprog(-outcome, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds)
        residuals = outcome - design @ row
        objective = weights @ (residuals * (tau - (residuals < 0)))
        assert objective == pytest.approx(-dual.fun, rel=1e-10, abs=1e-11)
        assert np.linalg.matrix_rank(design[(np.abs(residuals) < 1e-10) & (weights > 0)]) == rank
    return coefficients


@pytest.mark.parametrize("weighting", ["equal", "bootstrap", "real"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("any_method")
def test_objective_matches_highs(kind, weighting):
    assert_optimal(*draw(kind), TAUS, draw_weights(weighting, 200), every=3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("any_method")
def test_fine_grid(kind):
    assert_optimal(*draw(kind, columns=8), np.arange(1, 700) / 700, every=53)


@pytest.mark.parametrize("kind", ["continuous", "integer outcome"])
def test_many_rows(kind):
    assert_optimal(*draw(kind, rows=12_000, columns=4), np.arange(1, 100) / 100, every=90)


@pytest.mark.usefixtures("any_method")
def test_extreme_quantiles():
    assert_optimal(*draw("continuous"), np.array([1e-5, 1e-3, 1 - 1e-3, 1 - 1e-5]))


@pytest.mark.parametrize("rows", [1, 2, 4, 5, 6])
@pytest.mark.usefixtures("any_method")
def test_few_rows(rows):
    assert_optimal(*draw("continuous", rows=rows), TAUS, every=6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.usefixtures("any_method")
def test_most_rows_on_one_plane(seed):
    design, _ = draw("heavy tails", rows=40, columns=3, seed=seed)
    outcome = design @ [1, -1, 1] + (np.arange(40) % 10 == 0)
    assert_optimal(design, outcome, np.arange(1, 100) / 100, draw_weights("real", 40), every=45)


@pytest.mark.usefixtures("any_method")
def test_cell_dummies_give_the_lower_sample_quantiles():
    rng = np.random.default_rng(0)
    cells, outcome = np.arange(120) % 3, rng.normal(size=120)
    expected = [np.sort(outcome[cells == cell])[1:-1:2] for cell in range(3)]
    assert_allclose(quantile_process(np.eye(3)[cells], outcome, TAUS).T, expected, atol=1e-14)


@pytest.mark.parametrize("line", [[0, 0, 0], [7, 0, 0], [1, 2, -3]])
@pytest.mark.usefixtures("any_method")
def test_perfect_fit(line):
    design, _ = draw("continuous", columns=3)
    assert_allclose(quantile_process(design, design @ line, TAUS), [line] * len(TAUS), atol=1e-12)


def test_later_redundant_columns_get_zero():
    base, outcome = draw("integer outcome", columns=3)
    rare = (np.arange(200) < 2).astype(float)
    design = np.column_stack([base[:, :2], rare, 3 - base[:, 1], base[:, 2], base[:, 0]])
    coefficients = assert_optimal(design, outcome, TAUS, 1 - rare, every=3)
    assert_array_equal(coefficients[:, [2, 3, 5]], 0)
    assert_allclose(coefficients[:, [0, 1, 4]], quantile_process(base, outcome, TAUS, 1 - rare))


def test_a_column_is_redundant_after_its_shifted_copy():
    base, outcome = draw("continuous", columns=2)
    design = np.column_stack([base[:, 0], base[:, 1] + 1e6, base[:, 1]])
    assert_array_equal(quantile_process(design, outcome, TAUS)[:, 2], 0)


def test_an_intercept_is_redundant_after_a_full_set_of_dummies():
    _, outcome = draw("continuous")
    design = np.column_stack([np.eye(2)[np.arange(200) % 2], np.ones(200)])
    assert_array_equal(assert_optimal(design, outcome, TAUS, every=6)[:, 2], 0)


def test_design_of_zeros():
    assert_array_equal(quantile_process(np.zeros((4, 2)), np.arange(4.0), TAUS), 0)


@pytest.mark.parametrize("factor", [1e9, 1e-9])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("any_method")
def test_units_do_not_matter(kind, factor):
    design, outcome = draw(kind)
    expected = fitted(design, outcome)
    assert_allclose(fitted(design, outcome * factor) / factor, expected, atol=1e-10)
    assert_allclose(fitted(design * [1, factor, 1, 1 / factor, 1], outcome), expected, atol=1e-10)


@pytest.mark.parametrize("intercept", [0, 4])
@pytest.mark.parametrize("kind", ["continuous", "integer outcome", "dummies"])
@pytest.mark.usefixtures("any_method")
def test_origins_do_not_matter(kind, intercept):
    design, outcome = draw(kind)
    design = np.roll(design, intercept, axis=1)
    expected = fitted(design, outcome)
    assert_allclose(fitted(design, outcome + 1e6) - 1e6, expected, atol=1e-8)
    assert_allclose(fitted(design + 1e6 * np.eye(5)[2], outcome), expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.usefixtures("any_method")
def test_ties_are_broken_by_the_data_alone(seed):
    design, outcome = draw("dummies", rows=40, seed=seed)
    outcome += np.arange(40) / 64 * (seed % 2)
    weights = draw_weights("bootstrap", 40)
    repeated = np.random.default_rng(seed).permutation(np.repeat(range(40), weights.astype(int)))
    expected = quantile_process(design, outcome, TAUS, weights)
    for other in (
        quantile_process(design[repeated], outcome[repeated], TAUS),
        quantile_process(design[::-1], outcome[::-1], TAUS, 0.37 * weights[::-1]),
        quantile_process(design, outcome, FINE, weights)[19::20],
    ):
        assert_allclose(other, expected, atol=1e-12)


@pytest.mark.usefixtures("any_method")
def test_the_size_of_an_outlier_does_not_matter():
    design, outcome = draw("continuous")
    first = np.arange(200) == 0
    expected = fitted(design, outcome + 100 * first)
    assert_allclose(fitted(design, outcome + 1e15 * first), expected, atol=1e-12)


@pytest.mark.usefixtures("any_method")
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_plane_through_a_huge_outlier_does_not_spoil_the_next(sign):
    design, outcome = draw("continuous")
    first, taus = sign * (np.arange(200) == 0), np.arange(1, 2000) / 2000
    expected = quantile_process(design, outcome + 1000 * first, taus)
    clear = np.abs(expected @ design[0]) < 100
    assert 0 < (~clear).sum() < 50
    found = quantile_process(design, outcome + 1e15 * first, taus)
    assert_allclose(found[clear], expected[clear], atol=1e-12)


@pytest.mark.parametrize("weighting", ["equal", "bootstrap", "real"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("either_path")
def test_the_path_solves_a_fine_grid(kind, weighting):
    problem = (*draw(kind, columns=8), FINE, draw_weights(weighting, 200))
    assert_allclose(by_path(*problem), by_points(*problem), rtol=0, atol=1e-12)


@pytest.mark.usefixtures("either_path")
def test_the_path_breaks_ties_in_years_of_schooling_as_the_points_do(real_data):
    data = real_data("schooling.csv").assign(one=1.0)
    design = data.filter(regex="one|col4|black|south|smsa|^exp|reg[1-8]").to_numpy()
    taus, weights = np.arange(1, 2000) / 2000, draw_weights("bootstrap", len(data))
    problem = design, data["grade76"], taus, weights
    assert_allclose(by_path(*problem), by_points(*problem), rtol=0, atol=1e-11)


@pytest.mark.usefixtures("either_path")
def test_the_path_takes_uneven_and_repeated_quantiles():
    taus = np.sort(np.concatenate([FINE**3, FINE[::7], FINE[::7], [1 - 1e-5]]))
    problem = (*draw("dummies"), taus)
    assert_allclose(quantile_process(*problem), by_points(*problem), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", ["continuous", "dummies"])
@pytest.mark.parametrize("pivots", ["loops", "numba"])
def test_a_lane_goes_on_after_a_full_batch(pivots, kind, monkeypatch):
    use(pivots, monkeypatch)
    monkeypatch.setattr(simplex_path, "_BATCH_CELLS", 200)
    problem = (*draw(kind, rows=60, columns=3), FINE)
    assert_allclose(by_path(*problem), by_points(*problem), rtol=0, atol=1e-12)


def test_numba_waits_for_enough_repeated_calls(monkeypatch):
    asked = []
    monkeypatch.setattr(simplex_compiled, "compiled_walk", lambda: asked.append(True))
    monkeypatch.setattr(simplex_compiled, "_rows_so_far", 0)
    monkeypatch.setattr(simplex_compiled, "_ROWS_BEFORE_LOADING", 500)
    for repeated, expected in [(False, 0), (True, 0), (True, 0), (True, 1), (False, 1)]:
        quantile_process(*draw("continuous"), FINE, repeated=repeated)
        assert len(asked) == expected


def test_numba_with_its_compiler_switched_off_is_not_used(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("numba").config, "DISABLE_JIT", 1)
    assert simplex_compiled.compiled_walk.__wrapped__() is None


def test_repeated_calls_need_no_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(
        simplex_compiled, "compiled_walk", simplex_compiled.compiled_walk.__wrapped__
    )
    monkeypatch.setattr(simplex_compiled, "_ROWS_BEFORE_LOADING", 0)
    problem = (*draw("dummies"), FINE)
    assert_array_equal(quantile_process(*problem, repeated=True), quantile_process(*problem))


FAULTS = {
    "run starts early": lambda p: replace(p, first=np.maximum(p.first - 1, 0)),
    "run ends late": lambda p: replace(p, stop=np.minimum(p.stop + 1, len(FINE))),
    "wrong basis": lambda p: replace(p, basis=np.roll(p.basis, 1, axis=0)),
    "wrong sides": lambda p: replace(p, below=np.roll(p.below, 1, axis=0)),
    "inexact edges": lambda p: replace(p, edges=p.edges * 1.001),
    "no edges": lambda p: replace(p, edges=p.edges * np.nan),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", ["continuous", "dummies"])
def test_faulty_proposals_are_refused(kind, fault, monkeypatch):
    problem = (*draw(kind), FINE)
    monkeypatch.setattr(planning, "follow", lambda *a: map(FAULTS[fault], simplex_path.follow(*a)))
    assert_allclose(quantile_process(*problem), by_points(*problem), rtol=0, atol=1e-12)


def test_the_path_of_a_slightly_different_outcome_is_refused(monkeypatch):
    def follow(rows, vertices, *rest):
        drifted = vertices.residuals * np.linspace(0.9, 1.1, len(rows.weights))
        return simplex_path.follow(rows, replace(vertices, residuals=drifted), *rest)

    problem = (*draw("continuous"), FINE)
    monkeypatch.setattr(planning, "follow", follow)
    assert_allclose(quantile_process(*problem), by_points(*problem), rtol=0, atol=1e-12)


@pytest.mark.parametrize("shift", [-1e-8, 1e-8])
def test_a_plane_that_just_misses_its_basis_is_refused(shift, monkeypatch):
    problem, planes = (*draw("continuous"), FINE), planning._Problem.planes
    monkeypatch.setattr(planning._Problem, "planes", lambda *a: planes(*a) + shift * np.eye(5)[0])
    assert_allclose(quantile_process(*problem), by_points(*problem), rtol=0, atol=1e-12)


@pytest.mark.usefixtures("any_method")
def test_deterministic_and_leaves_inputs_alone():
    arrays = (*draw("dummies"), TAUS.copy(), draw_weights("real", 200))
    for array in arrays:
        array.flags.writeable = False
    assert_array_equal(quantile_process(*arrays), quantile_process(*arrays))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": np.array([1, np.nan, 2])}, "finite"),
        ({"taus": np.array([0.5, 1.0])}, "between 0 and 1"),
        ({"weights": np.array([1.0, -1.0, 1.0])}, "non-negative"),
        ({"weights": np.zeros(3)}, "positive"),
    ],
)
def test_bad_input_is_refused(change, message):
    problem = {"design": np.ones((3, 1)), "outcome": np.arange(3.0), "taus": TAUS}
    with pytest.raises(ValueError, match=message):
        quantile_process(**(problem | change))


@pytest.mark.usefixtures("any_method")
def test_failure_to_converge_raises(monkeypatch):
    monkeypatch.setattr(simplex, "_MAX_ROUNDS", 1)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        quantile_process(*draw("continuous"), TAUS)
