"""Whatever linearmodels' IV2SLS offers, TSLS offers too. The names are read from it."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from linearmodels import iv
from linearmodels.iv.data import IVData
from linearmodels.iv.model import COVARIANCE_ESTIMATORS
from linearmodels.iv.results import FirstStageResults, IVResults, OLSResults
from linearmodels.shared.hypotheses import WaldTestStatistic
from numpy.testing import assert_allclose

from crcmodels import TSLS, exceptions
from tests.support import FORMULAS, assert_same, fit, panel

BLOCK = "[x + x2 ~ z + z2 + z3 + v]"
FORMULA = f"y ~ 1 + w + {BLOCK}"
# The names whose released meaning differs; docs/tsls.md lists them.
DIFFERENT = {"summary", "cragg_donald"}
# Before 7.1, linearmodels' tests left out the weights, and two of them the exogenous regressors.
MENDED_IN_7_1 = {"durbin", "wu_hausman"}
MENDED_FOR_WEIGHTS = {"sargan", "basmann", "wooldridge_score", "wooldridge_overid"}
MENDED_FOR_WEIGHTS |= {"wooldridge_regression"}
OLD = not hasattr(FirstStageResults, "kleibergen_paap")


@pytest.fixture(scope="module")
def data():
    return panel(units=16, periods=9, missing=0.1).sample(frac=1, random_state=0)


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def assert_equal(ours, theirs, path, skip=()):
    """Compare two values of any of the kinds that linearmodels hands out."""
    if isinstance(theirs, OLSResults | FirstStageResults | iv.IV2SLS):
        for name in public_names(theirs):
            mine, other = getattr(ours, name), getattr(theirs, name)
            if name in DIFFERENT or name in skip:
                continue
            if inspect.isroutine(other):
                parameters = inspect.signature(other).parameters.values()
                named = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
                assert named <= inspect.signature(mine).parameters.keys(), f"{path}.{name}"
                if name not in ("conf_int", "predict", "durbin", "wu_hausman") or "model" in path:
                    continue
                mine, other = mine(), other()
            assert_equal(mine, other, f"{path}.{name}", skip)
    elif isinstance(theirs, WaldTestStatistic):
        assert (ours.dist_name, type(ours)) == (theirs.dist_name, type(theirs)), path
        assert_equal([ours.stat, ours.pval], [theirs.stat, theirs.pval], path)
    elif isinstance(theirs, dict):
        assert ours.keys() == theirs.keys(), path
        for key in theirs:
            # linearmodels fits a first stage with its LIML class, and renumbers the rows' names.
            inner = {"method", "kappa", "cov_config", "model", *skip}
            assert_equal(ours[key], theirs[key], f"{path}[{key}]", inner)
    elif isinstance(theirs, IVData):
        assert ours.cols == theirs.cols, path
        assert_equal(ours.ndarray, theirs.ndarray, path)
    elif isinstance(theirs, pd.DataFrame):
        assert list(pd.DataFrame(ours).columns) == list(theirs.columns), path
        for column in theirs:
            assert_equal(pd.DataFrame(ours)[column], theirs[column], f"{path}[{column}]")
    elif isinstance(theirs, str):
        assert ours == theirs, path
    else:
        if isinstance(theirs, pd.Series):
            assert list(ours.index) == list(theirs.index), path
        if isinstance(np.ravel(theirs)[:1].tolist()[0] if np.size(theirs) else 0, str):
            assert list(ours) == list(theirs), path
        else:
            expected = np.asarray(theirs, dtype=float)
            assert_allclose(np.asarray(ours, dtype=float), expected, 1e-7, 1e-11, err_msg=path)


def unreliable(weighted):
    return (MENDED_IN_7_1 | (MENDED_FOR_WEIGHTS if weighted else set())) if OLD else set()


@pytest.mark.parametrize(
    ("formula", "cov_type", "debiased", "weighted"),
    [
        (FORMULA, "robust", False, False),
        (FORMULA, "robust", True, True),
        (FORMULA, "unadjusted", False, True),
        (FORMULA, "unadjusted", True, False),
        (FORMULA, "clustered", False, True),
        (FORMULA, "kernel", True, False),
        ("y ~ 0 + w + [x ~ z]", "kernel", False, True),
        ("y ~ 0 + C(kind) + [x ~ z + z2]", "robust", False, False),
        ("y ~ 1 + w + x", "robust", True, False),
    ],
)
def test_every_public_name_has_an_equal_value(data, formula, cov_type, debiased, weighted):
    weights = np.exp(data.v / 2) if weighted else None
    options = {"cov_type": cov_type, "debiased": debiased}
    options |= {"clusters": data.unit} if cov_type == "clustered" else {}
    ours, theirs = (
        model.from_formula(formula, data, weights=weights).fit(**options)
        for model in (TSLS, iv.IV2SLS)
    )
    assert len(public_names(theirs)) > 25
    assert_equal(ours, theirs, "results", unreliable(weighted))


@pytest.mark.parametrize(
    ("bar", "dummies", "options"),
    [
        ("unit + year", "C(unit) + C(year)", {"cov_type": "robust", "debiased": True}),
        ("unit[year]", "C(unit) + C(unit):year", {"cov_type": "unadjusted"}),
    ],
)
def test_absorbed_effects_give_the_values_of_dummies(data, bar, dummies, options):
    data = data.assign(year=data.year - 2004)
    ours = TSLS.from_formula(f"{FORMULA} | {bar}", data, weights="size").fit(**options)
    theirs = iv.IV2SLS.from_formula(f"{FORMULA} + {dummies}", data, weights=data["size"])
    theirs = theirs.fit(**options)
    # These hold or test the dummies' own coefficients.
    skip = {"params", "std_errors", "tstats", "pvalues", "cov", "conf_int", "f_statistic", "exog"}
    assert_equal(ours, theirs, "results", {*skip, "formula", *unreliable(True)})
    slopes = theirs.wald_test(formula="w = 0, x = 0, x2 = 0").stat
    assert_allclose(ours.f_statistic.stat, slopes / (3 if ours.debiased else 1))
    effects = iv.IV2SLS.from_formula(f"y ~ 1 + {dummies}", data, weights=data["size"]).fit()
    assert_allclose(ours.rsquared_within, 1 - theirs.resid_ss / effects.resid_ss)
    assert_allclose(ours.model.resids(ours.params)[:, 0], theirs.resids, atol=1e-9)
    first = ours.first_stage.individual["x"]
    assert_allclose(first.predict(data), first.fitted_values)


def test_durbin_and_wu_hausman_are_the_control_function_test(data):
    data = data.assign(r=TSLS.from_formula("x ~ w + z + z2 | unit", data).fit().resids)
    added = TSLS.from_formula("y ~ w + x + r | unit", data).fit("unadjusted", debiased=True)
    results = TSLS.from_formula("y ~ w + [x ~ z + z2] | unit", data).fit("unadjusted")
    assert_allclose(results.wu_hausman().stat, added.tstats["r"] ** 2)
    assert_allclose(results.wu_hausman("x").pval, added.pvalues["r"])
    with pytest.raises(exceptions.OptionError, match="Choose from 'x'"):
        results.durbin(["w"])


def test_the_overall_f_leaves_out_any_constant(data):
    exog = data[["w"]].assign(two=2.0)
    ours, theirs = (m(data.y, exog, data.x, data.z).fit() for m in (TSLS, iv.IV2SLS))
    assert_equal(ours.f_statistic, theirs.f_statistic, "f_statistic")


def test_some_regressors_can_be_tested_alone(data):
    formula = f"y ~ 0 + {BLOCK}" if OLD else FORMULA
    ours, theirs = (m.from_formula(formula, data).fit(cov_type="robust") for m in (TSLS, iv.IV2SLS))
    assert_equal(ours.durbin("x2"), theirs.durbin("x2"), "durbin")
    assert_equal(ours.wu_hausman(["x"]), theirs.wu_hausman(["x"]), "wu_hausman")


def test_a_test_that_cannot_be_computed_says_why(data):
    data = data.assign(rest=data.z3 - data.x, twice=2 * data.x)
    cases = {
        "y ~ w + x": ("durbin", "no endogenous"),
        "y ~ [x ~ z]": ("sargan", "not over-identified"),
        "y ~ [x + rest ~ z + z3]": ("wooldridge_score", "exactly"),
        "twice ~ [x ~ z + z2]": ("basmann", "fits the outcome exactly"),
    }
    for formula, (name, reason) in cases.items():
        test = getattr(TSLS.from_formula(formula, data).fit(), name)
        test = test() if callable(test) else test
        assert np.isnan(test.pval)
        assert reason in str(test)


def test_every_spelling_and_option_of_fit(data):
    ours, theirs = (model.from_formula(FORMULA, data) for model in (TSLS, iv.IV2SLS))
    for spelling, kind in COVARIANCE_ESTIMATORS.items():
        options = {"cov_type": spelling, "center": True}
        options |= {"clusters": data.unit} if "Clustered" in kind.__name__ else {}
        peer = theirs.fit(**options)
        results = ours.fit(**options)
        assert_same(results, peer)
        assert_same(ours.fit(cov_type=spelling, **peer.cov_config), peer)
        assert_same(ours.fit(cov_type=results.cov_type, **results.cov_config), peer)
    with pytest.raises(exceptions.OptionError, match="IVLIML"):
        ours.fit(kappa=0.5)
    ratio = ours.fit(debiased=True, extra_df=7).cov / ours.fit(debiased=True).cov
    assert_allclose(ratio, (len(data) - 4) / (len(data) - 11))
    with pytest.warns(exceptions.OptionWarning, match="extra_df"):
        ours.fit(extra_df=7)


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
@pytest.mark.parametrize("index", ["shuffled", "default", "repeated"])
def test_clusters_may_be_as_long_as_the_rows_kept(data, index):
    labels = {"shuffled": data.index, "default": range(len(data)), "repeated": data.region}[index]
    data = data.assign(x=data.x.mask(data.v > 1)).set_axis(list(labels))
    model, kept = TSLS.from_formula(f"{FORMULA} | year", data), data.dropna()
    assert list(model.notnull) == list(data.x.notna())
    expected = model.fit(clusters="unit")
    for clusters in (kept.unit, kept.unit.to_numpy(), kept.unit.reset_index(drop=True)):
        assert_same(model.fit(clusters=clusters), expected)
    both = ["unit", "year"]
    assert_allclose(model.fit(clusters=kept[both].to_numpy()).cov, model.fit(clusters=both).cov)


@pytest.mark.filterwarnings("ignore:(?s).*missing values")
def test_predictions(data):
    data = data.assign(const=1.0, x=data.x.mask(data.v > 1)).astype({"kind": "category"})
    exog, endog = data[["w", "const", "kind"]], data[["x"]]
    ours, theirs = (m(data.y, exog, endog, data[["z", "z2"]]).fit() for m in (TSLS, iv.IV2SLS))
    numbers = IVData(exog).ndarray, endog.to_numpy()
    for arguments, options in [
        ((exog, endog), {}),
        (numbers, {"missing": True}),
        ((), {"exog": theirs.model.exog.pandas, "endog": theirs.model.endog.pandas}),
        ((), {"idiosyncratic": True}),
        ((), {"fitted": False, "idiosyncratic": True, "missing": True}),
    ]:
        expected = theirs.predict(*arguments, **options)
        assert_equal(ours.predict(*arguments, **options), expected, str(options))
    assert_allclose(ours.predict(np.hstack(numbers)), ours.predict(data))
    with pytest.raises(exceptions.DataError, match="need 5 columns"):
        ours.predict(numbers[0][:, :2], numbers[1])
    with pytest.raises(exceptions.DataError, match="same rows"):
        ours.predict(exog, endog[::-1])
    with pytest.raises(exceptions.OptionError, match="data="):
        TSLS.from_formula("y ~ w + [x ~ z] | unit", data).fit().predict(data.w, data.x)


def test_the_methods_of_the_model(data):
    ours, theirs = (m.from_formula(FORMULA, data, weights=data["size"]) for m in (TSLS, iv.IV2SLS))
    params = np.arange(4.0)[:, None]
    assert_allclose(ours.resids(params), theirs.resids(params))
    assert_allclose(ours.wresids(params), theirs.wresids(params))
    assert_equal(ours.predict(params, data=data), theirs.predict(params, data=data), "predict")
    x, y, z = ours.endog.ndarray, ours.dependent.ndarray, ours.instruments.ndarray
    assert_allclose(ours.estimate_parameters(x, y, z, 0), np.linalg.lstsq(x, y, rcond=None)[0])
    parts = ours.dependent, ours.exog, ours.endog, ours.instruments
    assert_same(TSLS(*parts, weights=ours.weights).fit("robust"), theirs.fit())


@pytest.mark.parametrize("ones", ["const", "one"])
def test_restrictions_take_linearmodels_names(data, ones):
    exog = data.assign(**{ones: 1.0}).astype({"kind": "category"})[[ones, "kind"]]
    ours, theirs = (m(data.y, exog, data.x, data.z).fit() for m in (TSLS, iv.IV2SLS))
    assert list(ours.params.index) == ["Intercept", "kind[T.b]", "kind[T.c]", "x"]
    expected = theirs.wald_test(np.eye(4)[:2], [0, 1]).stat
    assert_allclose(ours.wald_test(formula=f"{ones} = 0, kind.b = 1").stat, expected)
    with pytest.raises(exceptions.FormulaError, match="'Intercept'"):
        ours.t_test("constant = 0")


@pytest.mark.parametrize("model", FORMULAS)
def test_every_name_of_to_linearmodels_answers(model):
    data = panel()
    results = fit(model, data)
    view = pickle.loads(pickle.dumps(results.to_linearmodels()))
    for name in public_names(IVResults if model is TSLS else OLSResults):
        value = getattr(view, name)
        assert value is not None or name == "kappa"
    assert np.isfinite(view.rsquared) == (model is TSLS)
    assert list(view.predict(idiosyncratic=True)) == ["fitted_values", "residual"]
    assert_allclose(view.predict(data=data)["predictions"], results.predict(data).dropna())
    assert view.wald_test(formula="x = 0").stat == pytest.approx(results.tstats["x"] ** 2)
    assert str(results.summary) in repr(view)
    assert "<table" in view._repr_html_()


def test_a_fit_and_its_summary_do_not_import_linearmodels():
    code = (
        "import sys; from crcmodels import TSLS, datasets;"
        "sim = datasets.simulate_multiple_lates();"
        "str(TSLS.from_formula(sim.formula, sim.data).fit(kernel='qs'));"
        "assert 'linearmodels' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
