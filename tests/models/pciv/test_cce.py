import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV
from crcmodels.exceptions import OptionError, PredictionWarning, SpecificationWarning
from tests.support import assert_same, panel


@pytest.fixture(scope="module")
def data():
    data = panel(periods=24, missing=0.1).assign(trend=lambda d: d.year)
    return data.join(
        data.groupby("year")[["y", "x", "w", "z"]].transform("mean").add_prefix("mean_")
    )


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("terms", ["[x + w]", "w + [x ~ z]", "[trend] + [x + w]"])
def test_cce_gives_each_unit_slopes_on_the_means_of_those_present(data, terms, corrected):
    means = "mean_y + mean_x + mean_w" + " + mean_z" * ("z" in terms)
    results, peer = (
        PCIV.from_formula(f"y ~ {terms}{more} | unit", data, time="year", cce=not more)
        for more in ("", f" + [{means}]")
    )
    results, peer = (model.fit(bias_correction=corrected) for model in (results, peer))
    names = [name for name in peer.params.index if not name.startswith("mean_")]
    assert list(results.params.index) == names
    assert_allclose(results.tidy(), peer.tidy().loc[names], rtol=1e-6)
    assert_allclose(results.predict(data.drop(columns="y")), peer.fitted_values, atol=1e-7)


def test_cce_beside_period_effects_however_they_are_written(data):
    absorbed = PCIV.from_formula("y ~ [x ~ z] | unit + year", data, cce=True).fit()
    arrays = PCIV(
        data.y, None, data.x, data.z, unit=data.unit, time=data.year, absorb=data.year, cce=True
    )
    assert list(absorbed.params.index) == ["x"]
    assert_same(arrays.fit(), absorbed)
    assert "CCE" in str(absorbed.summary)


def test_what_units_share_of_an_instrument_does_not_drown_its_first_stage(real_data):
    formula, data = "logsales ~ [logprice ~ logtax] | state", real_data("gasoline.csv")
    first = PCIV.from_formula(formula, data, time="year", cce=True).fit().first_stage
    assert first.f_statistic["logprice"] > 30


def test_a_new_period_has_no_means_to_predict_from(data):
    results = PCIV.from_formula("y ~ x | unit", data, time="year", cce=True).fit()
    with pytest.warns(PredictionWarning):
        assert np.isnan(results.predict(data.assign(year=2050))).all()


def test_cce_needs_the_period_and_several_units_in_each(data):
    with pytest.raises(OptionError, match="Pass time="):
        PCIV.from_formula("y ~ x | unit", data, cce=True)
    thin = data[(data.year > 2000) | (data.unit < 2)]
    with pytest.warns(SpecificationWarning, match=r"1 period \(2000\)"):
        PCIV.from_formula("y ~ x | unit", thin, time="year", cce=True).fit()
