"""Quick draws against the row-wise fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.inference.resampling import replicate
from crcmodels.models.pciv import draws
from crcmodels.numerics import reweighting
from tests.numerics.test_conditioning import CONTROLS
from tests.support import panel

# Fewer units than periods are solved in the units' space, and more in the periods'.
SHAPES = {"long": (8, 40), "wide": (30, 16)}


@pytest.fixture
def by_rows(monkeypatch):
    """The multiplicities of the draws that were fitted row by row."""
    calls, fit = [], draws.Refit._by_rows

    def spy(refit, multiplicity):
        calls.extend([] if multiplicity is None else [multiplicity])
        return fit(refit, multiplicity)

    monkeypatch.setattr(draws.Refit, "_by_rows", spy)
    return calls


def row_wise(results, rtol=1e-8):
    """Check the fit's draws against row-wise fits, and return those."""
    expected = replicate(results._estimator().whole, results._plan, len(results.params))
    assert_allclose(results._inference.draws, expected, rtol=rtol, atol=1e-11)
    return expected


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.NotEstimableWarning")
@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [x ~ z] | unit",
        "y ~ w + [v] + [x ~ z + z2] | unit",
        "y ~ [x ~ z] | unit + year",
        "y ~ w + [v] + [x + x2 ~ z + z2 + z3] | unit + year",
        "y ~ 0 + w + [x ~ z] | unit + year",
        "y ~ w + [year] + [x ~ z] | unit + year",
        "y ~ w + [x ~ z] | unit + year + kind",
        "y ~ w + [x] | unit + year",
    ],
)
def test_draws_equal_row_wise_fits(by_rows, formula, shape, corrected):
    model = PCIV.from_formula(formula, panel(0, *SHAPES[shape], missing=0.1), weights="size")
    results = model.fit("bootstrap", reps=4, seed=0, bias_correction=corrected)
    assert np.isfinite(row_wise(results)).all()
    assert not by_rows


@pytest.mark.parametrize("corrected", [False, True])
def test_units_of_measurement_do_not_matter(by_rows, corrected):
    data = panel(0, *SHAPES["long"])
    data = data.assign(x=1e9 + 1e7 * data.x, z=1e-8 * data.z, w=1e6 + data.w)
    model = PCIV.from_formula("y ~ w + [x ~ z] | unit + year", data)
    results = model.fit("jackknife", clusters="region", bias_correction=corrected)
    expected = row_wise(results)
    assert_allclose(results._inference.draws[:, 0] / expected[:, 0], 1, rtol=1e-9)
    assert not by_rows


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("effects", ["year", "year + kind"])
def test_a_period_or_a_level_may_be_absent_from_a_draw(by_rows, shape, effects):
    data = panel(0, *SHAPES[shape]).query("year > 2000 or unit == 3")
    data = data.assign(kind=data.kind.mask((data.unit == 5) & (data.year % 3 == 0), "rare"))
    results = PCIV.from_formula(f"y ~ w + [x ~ z] | unit + {effects}", data).fit("jackknife")
    assert np.isfinite(row_wise(results)).all()
    assert not by_rows


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("case", ["regressor", "instrument", "link"])
def test_only_the_singular_draw_is_fitted_row_by_row(by_rows, case, shape, corrected):
    data = panel(0, *SHAPES[shape])
    special = data.unit == 3
    if case == "regressor":
        data["w"] *= special
    elif case == "instrument":
        data["z"] = data.z.where(special, data.groupby("year").z.transform("first"))
    else:
        data = data[special | ((data.year < data.year.median()) == (data.unit % 2 == 0))]
    model = PCIV.from_formula("y ~ w + [x ~ z] | unit + year", data)
    results = model.fit("jackknife", bias_correction=corrected)
    assert np.isnan(row_wise(results)[3]).any() == (case != "link")
    assert [np.argmin(multiplicity) for multiplicity in by_rows] == [3]


def test_effects_with_too_many_cells_are_fitted_row_by_row(by_rows):
    data = panel(0, 400, 8)
    data["level"] = np.random.default_rng(0).permutation(len(data)) % 400
    model = PCIV.from_formula("y ~ [x ~ z] | unit + level", data)
    row_wise(model.fit("bootstrap", reps=2, seed=0))
    assert len(by_rows) == 2


@pytest.mark.parametrize(("effects", "short_rows"), [("", 5), (" + year", 40), (" + kind", 3 + 5)])
def test_short_rows_that_would_take_too_much_memory_are_not_made(
    by_rows, effects, short_rows, monkeypatch
):
    model = PCIV.from_formula(f"y ~ w + [x ~ z] | unit{effects}", panel(0, 8, 40))
    for spare, expected in [(0, 0), (-1, 2)]:
        monkeypatch.setattr(reweighting, "_MOST_NUMBERS", 8 * short_rows * 5 + spare)
        row_wise(model.fit("bootstrap", reps=2, seed=0))
        assert len(by_rows) == expected


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("formula", ["a + b + [x ~ z]", "[a + b] + [x ~ z]"])
def test_ill_conditioned_draws_equal_row_wise_fits(control, formula):
    data = panel(0, *SHAPES["long"], missing=0.1)
    data["a"], data["b"] = CONTROLS[control](data)
    row_wise(PCIV.from_formula(f"y ~ {formula} | unit + kind", data).fit("jackknife"), rtol=1e-6)
