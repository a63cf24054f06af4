"""The Python inside a term, in the fit and again in ``predict``."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crcmodels import TSLS
from crcmodels.exceptions import MissingValueWarning, PredictionWarning, SpecificationWarning
from tests.support import FORMULAS, assert_same, fit, panel

DATA = panel(units=6, periods=6).assign(
    sic=lambda d: np.where(d.z > 0, 2111, 21),
    people=lambda d: 10**7 * (d.index + 1),
    key=lambda d: 2**62 + d.index,
    treated=lambda d: d.w > 0,
    post=lambda d: d.year > 2002,
)
KNOT = 0


def digits(codes):
    return codes.astype(str).str.len()


def log_cube(values):
    return np.log(values**3)


def powers(values):
    return {"cube": values**3}


def either(first, second):
    return first + second


def hinge(values):
    return np.maximum(values - KNOT, 0)


def filled(values):
    return values.fillna(0)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(sic.astype(str).str.len() == 4)", DATA.sic == 2111),
        (
            "I((sic + 1).astype(str).str.len() * np.log(people))",
            (2 + 2 * (DATA.z > 0)) * np.log(DATA.people),
        ),
        ("digits(sic)", 2 + 2 * (DATA.z > 0)),
        ("I(sic.map(lambda code: len(str(code))))", 2 + 2 * (DATA.z > 0)),
        ("I([len(str(code)) for code in sic])", 2 + 2 * (DATA.z > 0)),
        ("I(key % 10)", [(2**62 + j) % 10 for j in DATA.index]),
        ("I(people**3)", (1.0 * DATA.people) ** 3),
        (
            "I(people * people * people * (treated & post))",
            (1.0 * DATA.people) ** 3 * (DATA.treated & DATA.post),
        ),
        ("np.power(people, 3)", (1.0 * DATA.people) ** 3),
        ("people.pow(3)", (1.0 * DATA.people) ** 3),
        ("log_cube(people)", 3 * np.log(DATA.people)),
        ("log_cube(values=people)", 3 * np.log(DATA.people)),
        ("I(powers(people)['cube'])", (1.0 * DATA.people) ** 3),
        ("np.prod([people, people, people], axis=0)", (1.0 * DATA.people) ** 3),
        ("I(people.groupby(unit).transform(log_cube))", 3 * np.log(DATA.people)),
        (
            "np.log(people.groupby(unit).transform('prod'))",
            np.log(DATA.people).groupby(DATA.unit).transform("sum"),
        ),
        ("I((1 * treated) ^ (1 * post))", DATA.treated != DATA.post),
        ("I(sic**-1)", 1 / DATA.sic),
        ("I(10**unit)", 10.0**DATA.unit),
        ("np.exp(treated)", np.exp(1.0 * DATA.treated)),
        ("either(treated, post)", 1 * DATA.treated + 1 * DATA.post),
        ("I(~(treated * post))", ~(DATA.treated & DATA.post)),
        ("I(treated ^ post)", DATA.treated != DATA.post),
        ("I(treated.map({0: 2, 1: 5}))", 2 + 3 * DATA.treated),
        ("I((sic & 8) > 0)", DATA.sic == 2111),
        (
            "I(w.groupby(unit).transform(lambda part: center(part)))",
            DATA.w - DATA.w.groupby(DATA.unit).transform("mean"),
        ),
    ],
)
@pytest.mark.parametrize("nullable", [False, True])
def test_integers_stay_integers_and_never_overflow(term, expected, nullable):
    model = TSLS.from_formula(f"y ~ {term}", DATA.convert_dtypes() if nullable else DATA)
    assert_allclose(model._design.exog.values[0], np.asarray(expected, float), rtol=1e-12)


def test_a_transform_used_twice_remembers_the_sample(model, data):
    results = fit(
        model, data, FORMULAS[model].replace("+ w +", "+ I(center(w) * (center(w) > 0)) +")
    )
    assert_allclose(results.predict(data.head(20)), results.fitted_values[:20])


def test_a_function_that_reads_a_loop_variable(model, data, monkeypatch):
    def bent(values):
        return hinge(values) + np.minimum(values - knot, 0) ** 2

    formula, fits = FORMULAS[model].replace("+ w +", "+ bent(w) +"), []
    for knot in (-0.5, 0.5):
        monkeypatch.setitem(globals(), "KNOT", knot)
        fits.append(model.from_formula(formula, data).fit("none"))
    for results in (fits[0], pickle.loads(pickle.dumps(fits[0]))):
        assert_allclose(results.predict(data), results.fitted_values)


def test_predict_warns_of_an_object_that_has_changed(data):
    class Hinge:
        knot = 0

        def __call__(self, values):
            return np.maximum(values - self.knot, 0)

    bend = Hinge()
    results = TSLS.from_formula("y ~ bend(w)", data).fit()
    assert_allclose(results.predict(data), results.fitted_values)
    bend.knot = 1
    with pytest.warns(PredictionWarning, match=r"'bend\(w\)' no longer gives"):
        results.predict(data)


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "I(w.groupby(unit).transform('mean'))",
        "I(w / w.max())",
        "lag(w - w.mean())",
        "x | I(w > w.median())",
    ],
)
def test_predict_warns_of_every_term_that_depends_on_other_rows(data, terms):
    data.loc[0, "w"] = 5
    results = TSLS.from_formula(f"y ~ {terms}", data, unit="unit", time="year").fit()
    with pytest.warns(PredictionWarning, match="depends on other rows"):
        results.predict(data[data.year < 2005])


@pytest.mark.parametrize("term", ["w.fillna(0)", "np.nan_to_num(w)", "filled(w)"])
def test_a_term_that_handles_missing_values_itself(model, data, term):
    formula = FORMULAS[model].replace("+ w +", f"+ {term} +")
    holes = data.assign(w=data.w.mask(data.index % 50 == 0))
    with (
        pytest.warns(MissingValueWarning),
        pytest.warns(SpecificationWarning, match=r"never sees them.*7 rows"),
    ):
        results = model.from_formula(formula, holes).fit("analytic")
    assert_same(results, model.from_formula(formula, holes.dropna()).fit("analytic"))


def test_a_term_that_runs_along_the_rows(data):
    grouped = "y ~ I(w.groupby(unit).cumsum()) | unit + year"
    summed = data.assign(total=data.groupby("unit").w.cumsum())
    assert_same(fit(TSLS, data, grouped), fit(TSLS, summed, "y ~ total | unit + year"))
    with pytest.warns(SpecificationWarning, match="not in the order of 'year'"):
        fit(TSLS, data[::-1], grouped)
    with pytest.warns(SpecificationWarning, match="from one unit to the next"):
        fit(TSLS, data, "y ~ w.cumsum() | unit")
    with pytest.warns(MissingValueWarning), pytest.warns(SpecificationWarning, match="left out"):
        fit(TSLS, data.assign(y=data.y.mask(data.index == 3)), grouped)
