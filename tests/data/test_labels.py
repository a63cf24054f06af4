"""Labels and text that are not what they seem."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from crcmodels import TSLS
from crcmodels.exceptions import DataError, FormulaError, LabelWarning
from tests.support import assert_same, fit

FORMULA = "y ~ x | unit"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("CA", "CA\N{ZERO WIDTH SPACE}"),
        ("CA", "\N{ZERO WIDTH NO-BREAK SPACE}CA"),
        ("New York", "New\N{NO-BREAK SPACE}York"),
        ("New York", "New  York"),
        ("Bogot\xe1", "Bogota\N{COMBINING ACUTE ACCENT}"),
        ("06", "6"),
        ("6", "6.0"),
    ],
)
def test_lookalikes_are_shown_with_a_remedy_that_merges_them(data, first, second):
    names = "u" + data.unit.astype(str)
    split = names.mask(data.unit == 0, np.where(data.year > 2005, first, second))
    with pytest.warns(LabelWarning) as caught:
        fit(TSLS, data.assign(unit=split), FORMULA)
    (text,) = (str(warning.message) for warning in caught if warning.category is LabelWarning)
    assert ascii(first) in text
    assert ascii(second) in text
    merged = eval("split" + text[text.index(".replace") : -1])
    assert_same(fit(TSLS, data.assign(unit=merged), FORMULA), fit(TSLS, data, FORMULA))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.unit.astype(str).replace("3", "nan"), "label 'nan', which is text"),
        (lambda d: np.where(d.year % 2, d.unit * 0.1, d.unit / 10), "only by rounding"),
        (lambda d: (3 * d.unit + 123_456_789).astype("float32"), "float32.*become one"),
    ],
)
def test_labels_spoilt_by_a_conversion(data, change, message):
    with pytest.warns(LabelWarning, match=message):
        fit(TSLS, data.assign(unit=change(data)), FORMULA)


@pytest.mark.parametrize("spelling", ["{:.2f} kg", "USD {:.2f}", "₹{:.2f}", "<{:.2f}", "{:.2f}*"])
def test_numbers_with_a_unit(data, spelling):
    with pytest.raises(DataError, match="'w' holds numbers stored as text"):
        fit(TSLS, data.assign(w=data.w.abs().map(spelling.format)), "y ~ w")
    doses = data.assign(w=(data.index % 3 / 2).map(spelling.format))
    assert len(fit(TSLS, doses, "y ~ w").params) == 3


def test_truth_values_are_zero_and_one_in_predict(data):
    results = fit(TSLS, data.assign(post=data.year > 2005), "y ~ C(post)")
    assert_allclose(
        results.predict(data.assign(post=1 * (data.year > 2005))), results.fitted_values
    )


def test_truth_values_joined_to_numbers(data):
    whole = data.assign(w=(data.w > 0).astype(int))
    joined = pd.concat([whole[:100].astype({"w": bool}), whole[100:]]).astype({"w": object})
    assert_same(fit(TSLS, joined), fit(TSLS, whole))


def test_the_other_byte_order(data):
    assert_same(fit(TSLS, data.astype({"unit": ">i4", "w": ">f8"})), fit(TSLS, data))


def test_complex_numbers_are_not_labels(data):
    with pytest.raises(DataError, match="'w' holds complex"):
        fit(TSLS, data.assign(w=data.w + 1j))


def test_integers_too_wide_for_numpy(data):
    wide = pl.DataFrame(data.to_dict("list")).with_columns(pl.col("unit").cast(pl.Int128))
    assert_same(fit(TSLS, wide, FORMULA), fit(TSLS, data, FORMULA))


def test_names_of_columns_that_are_not_text(data):
    with pytest.raises(DataError, match="2 columns named '1'"):
        fit(TSLS, data.rename(columns={"w": 1, "v": "1"}), "y ~ `1`")
    with pytest.raises(FormulaError, match="several levels"):
        fit(TSLS, data.set_axis(pd.MultiIndex.from_product([data, [""]]), axis=1), "y ~ w")
