import numpy as np
import pytest
from linearmodels.datasets import card, mroz
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

from crcmodels import GCRC, exceptions
from crcmodels.numerics.ranks import QuantileRanks
from tests.support import panel


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_curve_on_cards_data_is_smooth_and_surrounds_the_average(ax):
    formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc4]"
    results = GCRC.from_formula(formula, card.load()).fit("none")
    drawn = results.plot_local_params(ax).lines[0].get_ydata()
    rough = results.local_effects()["estimate"]
    assert np.abs(np.diff(drawn)).max() < 0.05 < 0.5 < np.abs(np.diff(rough)).max()
    assert np.quantile(drawn, 0.1) < results.params["educ"] < np.quantile(drawn, 0.9)


def test_the_curve_shades_the_ranks_that_ties_leave_unidentified(ax):
    formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    model = GCRC.from_formula(formula, mroz.load().dropna(subset="lwage"))
    results = model.fit("none", bandwidth=0.2)
    (shade,) = results.plot_local_params(ax).patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert_allclose([corners.min(), corners.max()], [0.27, 0.43])


def test_the_curve_is_a_local_linear_fit_unless_the_user_chose_the_smoothing():
    model = GCRC.from_formula("y ~ [x ~ z]", panel())
    curve = model.fit("analytic").local_effects(bandwidth="curve")
    linear = model.fit("analytic", degree=1, bandwidth=1.2 * len(panel()) ** -0.2)
    assert_allclose(curve, linear.local_effects())
    varying = GCRC.from_formula("y ~ x", panel()).fit("analytic", ranks="v", bandwidth=1.5)
    assert_allclose(varying.local_effects(bandwidth="curve"), varying.local_effects())


@pytest.mark.parametrize("clusters", [None, "unit"])
def test_figure_2_has_a_band_between_pointwise_and_bonferroni(ax, clusters):
    results = GCRC.from_formula("y ~ w + [x ~ z + z2]", panel()).fit("none", clusters=clusters)
    lines = results.plot_first_stage_params(ax, instrument="z2").lines
    first, (middle, lower, upper) = results.first_stage, (line.get_ydata() for line in lines[:3])
    assert_allclose(middle, first.params["x", "z2"])
    critical = (upper - lower) / 2 / first.std_errors["x", "z2"].to_numpy()
    assert_allclose(critical, critical[0])
    assert 2.5 < critical[0] < special.ndtri(1 - 0.025 / len(middle))
    with pytest.raises(exceptions.OptionError, match="Choose from 'z', 'z2'"):
        results.plot_first_stage_params(ax, instrument="w")


@pytest.mark.parametrize("clusters", [None, np.arange(1000)])
def test_the_covariance_across_quantiles_is_that_of_a_brownian_bridge(clusters):
    z, e = np.random.default_rng(0).standard_normal((2, 1000))
    process = QuantileRanks(np.array([np.ones(1000), z]), z + e, np.ones(1000), 4)
    cov = process.covariance_across(np.arange(3), np.array([0.0, 1]), clusters)
    assert_allclose(np.diag(cov), process.covariances(np.arange(3), 1, clusters).ravel())
    correlations = (cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))[0]
    assert_allclose(correlations, [1, 3**-0.5, 1 / 3], atol=0.06)


def test_sensitivity_draws_a_line_for_each_degree(ax):
    results = GCRC.from_formula("y ~ [x ~ z]", panel()).fit("analytic")
    table = results.sensitivity(degrees=[0, 1])["estimate"].xs("x", level="term")
    lines = results.plot_sensitivity(ax, degrees=[0, 1]).lines
    assert_allclose([line.get_ydata() for line in lines[:2]], [table[0], table[1]])
