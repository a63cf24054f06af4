import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from crcmodels import ICRC, PCIV
from crcmodels.exceptions import (
    DataError,
    IdentificationError,
    InferenceWarning,
    MissingValueWarning,
    NotEstimableWarning,
    SpecificationWarning,
)
from tests.literal.pciv import pciv
from tests.models.panel.simulated import FORMULA, KINDS
from tests.support import finite_differences, panel


def test_mechanisms_carry_the_common_error(data, results):
    size = data.groupby("unit")["size"].first()

    def regression(counts):
        slopes = pciv(data, ["x"], ["z"], common=["w"], effects=["year"], counts=counts)[1]
        return np.polyfit(size, slopes[:, 0], 1, w=np.sqrt(counts))[::-1]

    table, scores = results.mechanisms("size"), finite_differences(regression, 16)
    assert list(table.index) == ["Intercept", "size"]
    assert_allclose(table["estimate"], regression(np.ones(16)))
    assert_allclose(table["std_error"], np.sqrt((scores**2).sum(axis=1) * 16 / 15), rtol=1e-6)
    pd.testing.assert_frame_equal(results.mechanisms(size[::-1]), table)
    pd.testing.assert_frame_equal(results.mechanisms("size", data=size.reset_index()), table)


def test_mechanisms_with_missing_or_constant_traits(data, results):
    size = data.groupby("unit")["size"].first()
    with pytest.warns(MissingValueWarning) as caught:
        table = results.mechanisms(size[2:])
    assert "unit 0, 1" in str(caught[-1].message)
    assert_allclose(table["estimate"], np.polyfit(size[2:], results.unit_params["x"][2:], 1)[::-1])
    with pytest.raises(IdentificationError, match="constant or collinear"):
        results.mechanisms("year")


def test_a_trait_that_varies_over_time_is_averaged_with_a_warning(data, results):
    with pytest.warns(SpecificationWarning, match="'v' varies within unit.*mean.*pass a Series"):
        table = results.mechanisms("v + size")
    assert_allclose(table, results.mechanisms(data.groupby("unit")[["v", "size"]].mean()))


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 20, "seed": 1}])
@pytest.mark.parametrize("kind", KINDS)
def test_groups_are_a_regression_on_dummies_and_one_group_is_the_fit(kind, options):
    data = panel().assign(south=lambda d: d.unit % 2, country="all")
    results = KINDS[kind](data, **options)
    table = results.by_group("south")
    assert_allclose(table["estimate"], results.unit_params["x"].groupby(lambda u: u % 2).mean())
    assert_allclose(table, results.mechanisms("0 + C(south)"))
    assert_allclose(table, results.mechanisms("C(south) - 1"))
    assert_allclose(results.by_group("country").loc["all"], results.tidy().loc["x"], rtol=1e-6)


def test_groups_are_weighted_and_indexed_by_term(data):
    results = PCIV.from_formula("y ~ [x + v] | unit", data, weights="size").fit()
    table = results.by_group(data.unit < 8)
    assert table.index.names == ["term", "unit"]
    slopes, weights = results.unit_params["v"][:8], results.unit_weights[:8]
    assert_allclose(table.loc[("v", True), "estimate"], np.average(slopes, weights=weights))


def test_stayers_are_in_no_group():
    data = panel(units=200, periods=2).assign(south=lambda d: d.unit % 2)
    results = ICRC.from_formula("y ~ [x] | unit + year", data).fit(trim=0.2)
    expected = results.unit_params["x"].groupby(lambda u: u % 2).mean()
    assert_allclose(results.by_group("south")["estimate"], expected)


def test_small_groups_are_warned_of(data):
    results = PCIV.from_formula(FORMULA, data).fit("jackknife")
    groups = pd.Series(["alone", *["few"] * 3, *["many"] * 12], pd.RangeIndex(16, name="unit"))
    with (
        pytest.warns(InferenceWarning, match="fewer than 10 clusters where group is 'few'"),
        pytest.warns(NotEstimableWarning, match="'alone' is NaN"),
    ):
        table = results.by_group(groups)
    assert table["std_error"].isna().tolist() == [True, False, False]


def test_a_unit_must_stay_in_one_group(data, results):
    with pytest.raises(DataError, match=r"'kind' varies within unit.*first\(\)"):
        results.by_group("kind")
    assert len(results.by_group(data.groupby("unit")["kind"].first())) == 3


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.InferenceWarning")
def test_an_error_that_no_score_shows_reaches_groups():
    """Two units alone give the base period's shifts, so their residuals there are zero."""
    data = panel(units=600, periods=3).query("year > 2000 or unit < 2").assign(one=1)
    results = ICRC.from_formula("y ~ [x] | unit + year", data, slope_shifts=True).fit()
    assert results._unit_fit.hidden is not None
    assert_allclose(results.by_group("one").loc[1], results.tidy().loc["x"])
