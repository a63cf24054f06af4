import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, compare
from crcmodels.exceptions import OptionError
from tests.support import fit, panel


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.savefig(io.BytesIO(), dpi=30)


@pytest.fixture(scope="module")
def pciv():
    return fit(PCIV, panel(), weights="size")


def heights(ax):
    return ax.lines[0].get_ydata()


def test_unit_slopes(pciv, ax):
    assert pciv.plot_unit_slopes(ax) is ax
    slopes = pciv.unit_params["x"].sort_values()
    assert_allclose(heights(ax), slopes)
    assert [label.get_text() for label in ax.get_xticklabels()] == [*map(str, slopes.index)]
    lengths = [np.ptp(segment[:, 1]) for segment in ax.collections[0].get_segments()]
    assert_allclose(lengths, 2 * 1.96 * pciv.unit_std_errors["x"][slopes.index])


def test_first_stage_by_unit(pciv, ax):
    assert_allclose(heights(pciv.plot_first_stage(ax)), np.sort(pciv.first_stage.unit_f["x"]))


def test_slopes_against_variation(pciv, ax):
    points = pciv.plot_heterogeneity(ax).collections[0].get_offsets()
    assert_allclose(points.T, [pciv.variation_shares, pciv.unit_params["x"]])


def test_implicit_against_chosen_weights(pciv, ax):
    points = pciv.plot_weights(ax).collections[0].get_offsets()
    assert_allclose(points.T, [pciv.unit_weights, pciv.implicit_weights])


def test_late_by_threshold(pciv, ax):
    threshold, estimate = pciv.plot_late(ax).lines[0].get_xydata()[-2]
    assert estimate == pytest.approx(pciv.late(threshold).params["x"])


def test_determinants(ax):
    results = ICRC.from_formula("y ~ [x] | unit + year", panel(units=200, periods=2)).fit(trim=0.1)
    results.plot_determinants(ax)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 200
    assert ax.get_legend().get_texts()[0].get_text() == "Stayers (20)"


@pytest.mark.parametrize("model", [ICRC, GCRC])
def test_sensitivity(model, ax):
    results = fit(model, panel())
    expected = results.sensitivity().xs("x", level="term")["estimate"]
    assert_allclose(heights(results.plot_sensitivity(ax, term="x")), expected)


def test_local_params_leave_a_gap_between_ranges(ax):
    results = fit(GCRC, panel(), rank_range=[(0, 0.3), (0.6, 1)])
    drawn = heights(results.plot_local_params(ax))
    assert np.isnan(drawn).sum() == 1
    assert_allclose(drawn[~np.isnan(drawn)], results.local_effects(bandwidth="curve")["estimate"])


def test_first_stage_by_quantile(ax):
    results = fit(GCRC, panel())
    assert_allclose(heights(results.plot_first_stage(ax)), results.first_stage.quantile_f["x"])


def test_a_comparison_makes_its_own_axes(pciv):
    ax = compare([pciv, pciv.late(20)], keep=["w", "x"]).plot()
    pyplot.close(ax.figure)
    assert_allclose(ax.lines[0].get_xdata(), pciv.params[["w", "x"]])


def test_without_matplotlib_the_error_says_how_to_install_it(pciv, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        pciv.plot_unit_slopes()


def test_a_term_in_the_place_of_the_axes(pciv):
    with pytest.raises(OptionError, match="pass term="):
        pciv.plot_unit_slopes("x")
