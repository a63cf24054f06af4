"""Frames that differ from the clean one only in form."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose

from crcmodels import ICRC, PCIV, TSLS
from crcmodels.exceptions import MissingValueWarning
from tests.support import FORMULAS, assert_same, fit


def refit(model, data, formula=None):
    return fit(model, data, formula, weights="size", clusters="region")


def with_unused_levels(data):
    extra = data.assign(unit=data.unit + 100, year=data.year + 50)
    return pd.concat([extra, data]).set_index(["unit", "year"]).iloc[len(data) :]


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.set_axis(d.index % 7),
        lambda d: d.set_axis([f"row {j}" for j in d.index[::-1]]),
        lambda d: d.set_index(["unit", "year"]),
        lambda d: d.set_index(["year", "unit"], drop=False),
        with_unused_levels,
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
    ],
)
def test_rows_indexes_and_frames(model, data, clean, change):
    assert_same(refit(model, change(data)), clean)


def test_residuals_follow_the_rows(model, data, clean):
    shuffled = data.sample(frac=1, random_state=0)
    results = refit(model, shuffled)
    pd.testing.assert_series_equal(results.resids, clean.resids.loc[shuffled.index])
    assert_allclose(results.resids + results.fitted_values, shuffled.y)


@pytest.mark.parametrize("panel_model", [PCIV, ICRC])
def test_the_unit_and_period_come_from_a_two_level_index(data, panel_model):
    indexed = panel_model.from_formula("y ~ [x]", data.set_index(["unit", "year"])).fit()
    named = panel_model.from_formula("y ~ [x]", data, unit="unit", time="year").fit()
    assert_same(indexed, named)


LABELS = {
    "text": lambda s: s.map(lambda v: f"Ñandú 東京 {v:04}"),
    "negative": lambda s: s - 5000,
    "huge": lambda s: s + 2**62,
    "beyond int64": lambda s: s.map(lambda v: int(v) + 10**30),
    "float": lambda s: s + 0.25,
    "date": lambda s: pd.to_datetime(s, unit="D"),
    "date object": lambda s: pd.to_datetime(s, unit="D").dt.date,
    "zoned": lambda s: pd.to_datetime(s, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
    "period": lambda s: pd.to_datetime(s, unit="D").dt.to_period("D"),
    "categorical": lambda s: pd.Categorical(s, categories=np.arange(-3, 3000)),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels(model, data, clean, kind):
    changed = data.assign(**{name: LABELS[kind](data[name]) for name in ("unit", "year", "region")})
    results = refit(model, changed)
    assert_same(results, clean)
    assert_allclose(results.predict(changed), clean.fitted_values)
    assert results.summary.as_latex()


@pytest.mark.parametrize(
    "dtype",
    ["int8", "uint8", "bool", "float32", "Int64", "Float64", "boolean", "int64[pyarrow]", Decimal],
)
def test_regressor_dtypes(model, data, dtype):
    data["w"] = 1.0 * (data.w > 0)
    changed = data.w.map(Decimal) if dtype is Decimal else data.w.astype(int).astype(dtype)
    assert_same(refit(model, data.assign(w=changed)), refit(model, data))


def test_small_integers_do_not_overflow(data):
    data["age"] = 30 + data.unit
    wide, narrow = (fit(TSLS, d, "y ~ I(age**2)") for d in (data, data.astype({"age": "int8"})))
    assert_same(narrow, wide)


@pytest.mark.parametrize("dtype", [object, str, "string", "string[pyarrow]", "category"])
@pytest.mark.parametrize("term", ["kind", "C(kind)"])
def test_category_dtypes(model, data, clean, dtype, term):
    formula = FORMULAS[model].replace("kind", term)
    assert_same(refit(model, data.astype({"kind": dtype}), formula), clean)


def test_polars_nulls_and_nans_are_both_missing(model, data):
    columns = data.to_dict("list")
    columns["y"][0], columns["y"][20], columns["kind"][40], columns["region"][60] = (
        None,
        np.nan,
        None,
        None,
    )
    with pytest.warns(MissingValueWarning, match=r"y \(2\)"):
        results = refit(model, pl.DataFrame(columns))
    assert_same(results, refit(model, data.drop([0, 20, 40, 60])))


@pytest.mark.parametrize("name", ["a b", "a|b", "a~b", "a[1]", "p (é)", "x_hat", "lambda", "2nd"])
@pytest.mark.parametrize("spelling", ["`{}`", "Q('{}')", "I(`{}` + 0)"])
def test_awkward_names(model, data, clean, name, spelling):
    formula = FORMULAS[model].replace("+ w +", f"+ {spelling.format(name)} +")
    assert_same(refit(model, data.rename(columns={"w": name}), formula), clean)


@pytest.mark.parametrize("term", ["w", "center(w)", "scale(w)"])
def test_missing_values_equal_dropped_rows_with_one_warning(model, data, term):
    formula = FORMULAS[model].replace("+ w +", f"+ {term} +")
    names = ["y", "w", "kind", "z", "size", "region"] + ["unit", "year"] * ("|" in formula)
    holes = {name: data[name].mask(data.index == 15 * j) for j, name in enumerate(names)}
    with pytest.warns(MissingValueWarning) as caught:
        results = refit(model, data.assign(**holes).set_axis(data.index % 5), formula)
    (message,) = (str(w.message) for w in caught if w.category is MissingValueWarning)
    assert all(f"{name} (1)" in message for name in names)
    assert_same(results, refit(model, data.drop(15 * np.arange(len(names))), formula))


def test_series_are_matched_by_label_and_arrays_by_position(model, data, clean):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(fit(model, data, weights=shuffled["size"], clusters=shuffled.region), clean)
    arrays = {"weights": shuffled["size"].to_numpy(), "clusters": list(shuffled.region)}
    assert_same(fit(model, shuffled, **arrays), clean)


@pytest.mark.parametrize("panel_model", [PCIV, ICRC, TSLS])
def test_a_series_indexed_by_unit(data, panel_model):
    by_unit = data.groupby("unit").first()[::-1]
    results = fit(panel_model, data, weights=by_unit["size"], clusters=by_unit.region)
    assert_same(results, refit(panel_model, data))


def test_patsy_design_matrices(data):
    y, exog = patsy.dmatrices("y ~ w + kind", data)
    results = TSLS(y, exog, data.x.to_numpy(), data[["z", "z2"]]).fit()
    expected = TSLS.from_formula("y ~ w + kind + [x ~ z + z2]", data).fit()
    assert list(results.params.index) == ["Intercept", "kind[T.b]", "kind[T.c]", "w", "endog"]
    assert_allclose(results.std_errors.iloc[[0, 3, 1, 2, 4]], expected.std_errors)


def test_the_callers_names_do_not_shadow_columns_or_operators(model, data):
    I, C, x, w = 1, "text", np.zeros(len(data)), None  # noqa: E741, F841
    formula = FORMULAS[model].replace("w + kind", "I(w + 0) + C(kind)")
    built = model.from_formula(formula, data)
    assert_same(built.fit("analytic"), model.from_formula(FORMULAS[model], data).fit("analytic"))


def test_the_frame_is_neither_changed_nor_watched(model, data):
    original, weights = data.copy(), data["size"].to_numpy().copy()
    built = model.from_formula(FORMULAS[model], data, weights=weights)
    before = built.fit("analytic", clusters="region")
    fitted = before.fitted_values
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, ["y", "x", "z", "region"]] = 0
    del data["w"]
    weights[:] = 1
    assert_same(built.fit("analytic", clusters="region"), before)
    pd.testing.assert_series_equal(before.fitted_values, fitted)
