"""Fits that go on, and say what they did."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import GCRC, ICRC, PCIV, TSLS, exceptions
from tests.support import FORMULAS, assert_same, fit


def test_the_later_of_collinear_regressors_is_dropped_by_name(model, data):
    formula = FORMULAS[model].replace("kind", "kind + twice")
    with pytest.warns(exceptions.CollinearityWarning, match="'twice'"):
        results = fit(model, data.assign(twice=2 * data.w + 1), formula)
    assert_same(results, fit(model, data))
    assert "twice" in " ".join(results.notes)


@pytest.mark.parametrize("column", ["kind", "region"])
def test_lookalike_labels_are_shown(model, data, column):
    data["region"] = data.region.map(lambda j: {0: "CA", 1: "ca "}.get(j, f"r{j}"))
    data["kind"] = data.kind.replace({"a": "CA", "b": "ca "}) if column == "kind" else data.kind
    with pytest.warns(exceptions.LabelWarning, match="'CA', 'ca '"):
        fit(model, data, clusters="region" if column == "region" else None)


def test_few_clusters(model, data):
    with pytest.warns(exceptions.InferenceWarning, match="only 6 clusters"):
        fit(model, data, clusters=data.unit // 4)


def test_normal_intervals_need_more_clusters_than_t_intervals(model, data):
    advice = re.compile("only 12 clusters.*debiased=True")
    with pytest.warns(exceptions.InferenceWarning, match=advice):
        fit(model, data, clusters="region", debiased=False)
    assert not any(map(advice.search, fit(model, data, clusters="region", debiased=True).notes))


@pytest.mark.parametrize("panel_model", [PCIV, ICRC, TSLS])
def test_one_unit_with_most_of_the_variance(data, panel_model):
    data["y"] += 40 * data.x * (data.unit == 5)
    with pytest.warns(exceptions.InferenceWarning, match="comes from unit 5"):
        fit(panel_model, data)


def test_warnings_point_at_the_users_line(model, data):
    data.loc[0, "y"] = np.nan
    with pytest.warns(exceptions.CRCWarning) as caught:
        model.from_formula(FORMULAS[model], data).fit("analytic", clusters=data.unit // 4)
    assert {warning.filename for warning in caught} == {__file__}


def test_predict_on_some_levels(model, data):
    results = fit(model, data, FORMULAS[model].replace("+ w +", "+ scale(w) + bs(v, df=4) +"))
    part = data[(data.kind == "c") & (data.year > 2005)].drop(columns=["y", "z2"])[::-1]
    assert_allclose(results.predict(part), results.fitted_values.loc[part.index])


@pytest.mark.parametrize(("column", "value"), [("kind", "new"), ("unit", 99), ("year", 1990)])
def test_an_unseen_level_predicts_nan(model, data, column, value):
    if model is GCRC:
        column, value = "kind", "other"
    results, new = fit(model, data), data.head(3).copy()
    new.loc[1, column] = value
    with pytest.warns(exceptions.PredictionWarning, match=str(value)):
        predictions = results.predict(new)
    assert_allclose(predictions, results.fitted_values[:3].mask(new.index == 1))


def test_a_perfect_fit_raises_no_numpy_warning(model, data):
    for slope in (2, 0):
        results = fit(model, data.assign(y=slope * data.w))
        assert results.params["w"] == pytest.approx(slope, abs=1e-9)
        assert "Estimate" in str(results.summary)


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
@pytest.mark.filterwarnings("ignore:The fit has no estimate for year 2000")
def test_predict_takes_no_lag_across_a_period_that_the_new_data_lack(model, data):
    formula = FORMULAS[model].replace("+ w +", "+ lag(w) +")
    results = model.from_formula(formula, data, unit="unit", time="year").fit("analytic")
    new = data[data.year != 2005]
    expected = results.fitted_values.reindex(new.index).mask(new.year == 2006)
    assert_allclose(results.predict(new), expected)


@pytest.mark.parametrize("levels", ["['a', 'b', 'c', 'q']", "['q', 'a', 'b', 'c']"])
def test_a_listed_level_that_the_sample_lacks_predicts_nan(model, data, levels):
    with pytest.warns(exceptions.CollinearityWarning):
        results = fit(model, data, FORMULAS[model].replace("kind", f"C(kind, levels={levels})"))
    new = data.assign(kind=data.kind.mask(data.index == 1, "q"))
    with pytest.warns(exceptions.PredictionWarning, match="1 row"):
        assert_allclose(results.predict(new), results.fitted_values.mask(new.index == 1))


def test_terms_that_depend_on_other_rows(data):
    results = fit(ICRC, data, "y ~ [I(x - np.mean(x))] | unit + year")
    with pytest.warns(exceptions.PredictionWarning, match="depends on other rows"):
        results.predict(data.head(30))
    with pytest.raises(exceptions.OptionError, match="center"):
        results.average_effect("x")
    with pytest.raises(exceptions.OptionError, match="steps"):
        fit(ICRC, data, "y ~ [np.round(x)] | unit").average_effect("x")
    centred = fit(ICRC, data, "y ~ [center(x)] | unit + year")
    assert_allclose(centred.average_effect("x")["estimate"], centred.params["center(x)"])


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
def test_a_lookalike_label_is_shown_even_if_a_lag_drops_its_row(data):
    data["unit"] = data.unit.astype(str).mask(data.index == 5, "0 ")
    with pytest.warns(exceptions.LabelWarning):
        fit(TSLS, data, "y ~ lag(w) | unit + year")


@pytest.mark.parametrize("panel_model", [PCIV, ICRC, TSLS])
def test_a_slope_that_one_cluster_identifies(data, panel_model):
    data["w"] = (data.unit == 0) & (data.year > 2006)
    with pytest.warns(exceptions.InferenceWarning, match="'w' comes almost all from one cluster"):
        fit(panel_model, data)


@pytest.mark.parametrize("panel_model", [PCIV, ICRC])
def test_units_without_weight_do_not_count_as_clusters(data, panel_model):
    with pytest.warns(exceptions.InferenceWarning, match="only 3 clusters in the average"):
        results = fit(panel_model, data, "y ~ [x] | unit", weights=data.unit < 3)
    assert_allclose(results.tidy(), fit(panel_model, data[data.unit < 3], "y ~ [x] | unit").tidy())
    with pytest.raises(exceptions.DataError, match="single cluster in the average"):
        fit(panel_model, data, weights=data.region == 0, clusters="region")


def test_many_effects_without_clusters(data):
    with pytest.warns(exceptions.InferenceWarning, match="50% of the degrees of freedom"):
        fit(TSLS, data[data.year < 2002], "y ~ x | unit", "robust")


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
@pytest.mark.parametrize("panel_model", [PCIV, ICRC, TSLS])
def test_a_lagged_outcome_beside_unit_effects(data, panel_model):
    with pytest.warns(exceptions.SpecificationWarning, match=r"'lag\(y\)'.*Nickell"):
        fit(panel_model, data, "y ~ lag(y) + [x] | unit + year")
    assert "Nickell" not in str(fit(panel_model, data, "I(y - w) ~ lag(w) + [x] | unit + year"))


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
def test_a_lagged_outcome_is_fine_without_unit_effects(data):
    assert "Nickell" not in str(fit(TSLS, data.set_index(["unit", "year"]), "y ~ lag(y)"))


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
def test_differences_that_run_across_units(data):
    formula = "diff(y) ~ diff(x) | year + unit"
    with pytest.warns(exceptions.SpecificationWarning, match="along 'unit' within each 'year'"):
        guessed = fit(TSLS, data, formula)
    assert_same(TSLS.from_formula(formula, data, unit="year", time="unit").fit(), guessed)


@pytest.mark.parametrize("function", [np.square, np.exp, lambda w: np.log(w + 6)])
@pytest.mark.parametrize(
    ("estimator", "formula"), [(ICRC, "y ~ v + f + [w] | unit"), (GCRC, "y ~ v + f + w + [x ~ z]")]
)
def test_an_average_effect_cannot_follow_a_precomputed_column(data, estimator, formula, function):
    results = fit(estimator, data.assign(f=function(data.w)), formula)
    with pytest.warns(exceptions.NotEstimableWarning, match="holds 'f' fixed"):
        results.average_effect("w")
    assert_allclose(results.average_effect("v")["estimate"], results.params["v"])
