"""A small panel saved as people save it, read with pandas, and fitted."""

import pandas as pd
import pytest

from crcmodels import TSLS, exceptions
from tests.support import FORMULAS, assert_same, fit


@pytest.fixture
def path(tmp_path):
    return tmp_path / "panel.csv"


def test_semicolons_and_decimal_commas(model, data, path):
    data.to_csv(path, sep=";", decimal=",", index=False)
    assert_same(fit(model, pd.read_csv(path, sep=";", decimal=",")), fit(model, data))
    with pytest.raises(exceptions.DataError, match="decimal="):
        fit(model, pd.read_csv(path, sep=";"))
    with pytest.raises(exceptions.FormulaError, match="sep=';'"):
        fit(model, pd.read_csv(path))


def test_a_byte_order_mark(model, data, path):
    data.set_index("y").to_csv(path, encoding="utf-8-sig")
    assert_same(fit(model, pd.read_csv(path)), fit(model, data))
    with pytest.raises(exceptions.FormulaError, match="byte-order mark"):
        fit(model, pd.read_csv(path, encoding="latin-1"))


def test_stray_spaces(model, data, path):
    header, rows = data.to_csv(index=False).split("\n", 1)
    path.write_text(header + "\n" + rows.replace(",", " , "))
    assert_same(fit(model, pd.read_csv(path)), fit(model, data))
    path.write_text(header.replace(",", ", ") + "\n" + rows)
    with pytest.raises(exceptions.FormulaError, match=r"' y'.*spaces"):
        fit(model, pd.read_csv(path))


def test_blank_cells_among_numbers(data):
    blanks = data.assign(w=data.w.astype(object).mask(data.index < 3, " "))
    with pytest.warns(exceptions.MissingValueWarning, match=r"w \(3\)"):
        results = fit(TSLS, blanks)
    assert_same(results, fit(TSLS, data[3:]))


def test_empty_rows(model, data, path):
    path.write_text(data.to_csv(index=False) + "\n" + ("," * (data.shape[1] - 1) + "\n") * 2)
    with pytest.warns(exceptions.MissingValueWarning, match="Dropped 2 of"):
        results = fit(model, pd.read_csv(path))
    assert_same(results, fit(model, data))


@pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y/%m", "%Y%m%d", "%d/%m/%Y", "%b-%y"])
def test_date_spellings(model, data, path, spelling):
    def lagged(frame):
        formula = FORMULAS[model].replace("+ w +", "+ lag(w) +")
        return model.from_formula(formula, frame, unit="unit", time="year").fit("analytic")

    dates = data.year.map(dict(enumerate(pd.date_range("2001-06", periods=14, freq="MS"), 2000)))
    data.assign(year=dates.dt.strftime(spelling)).to_csv(path, index=False)
    if spelling.startswith("%Y"):
        assert_same(lagged(pd.read_csv(path)), lagged(data))
    else:
        with pytest.raises(exceptions.DataError, match="to_datetime"):
            lagged(pd.read_csv(path))


def test_excel(model, data, tmp_path):
    data.to_excel(tmp_path / "plain.xlsx", index=False)
    assert_same(fit(model, pd.read_excel(tmp_path / "plain.xlsx")), fit(model, data))
    data.to_excel(tmp_path / "titled.xlsx", index=False, startrow=2)
    with pytest.raises(exceptions.FormulaError, match="skiprows="):
        fit(model, pd.read_excel(tmp_path / "titled.xlsx"))


def test_stata_with_value_labels(model, data, tmp_path):
    path, coded = tmp_path / "panel.dta", data.assign(kind=data.kind.map({"a": 1, "b": 2, "c": 3}))
    labels = {"kind": {1: "rural", 2: "town", 3: "city"}}
    labels["unit"] = {j: f"State {j}" for j in range(24)}
    coded.to_stata(path, write_index=False, value_labels=labels)
    assert_same(fit(model, pd.read_stata(path)), fit(model, data))

    coded.assign(w=data.index % 9).to_stata(path, value_labels={"w": {0: "none"}})
    with pytest.raises(exceptions.DataError, match="convert_categoricals"):
        fit(model, pd.read_stata(path))
