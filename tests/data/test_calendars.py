"""Calendars that the data do, and do not, bear out."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS
from crcmodels.exceptions import (
    DataError,
    MissingValueWarning,
    PredictionWarning,
    SpecificationWarning,
)
from tests.support import FORMULAS, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::crcmodels.exceptions.MissingValueWarning")

MONTHS = pd.date_range("2001-06-30", periods=14, freq="ME")
QUARTERS = pd.period_range("2001Q2", periods=14, freq="Q")
NAMES = [f"{month:%b %y}" for month in MONTHS]
WEEKS = pd.date_range("2019-11-04", periods=14, freq="7D").isocalendar()
TRADING_DAYS = pd.bdate_range("2023-12-18", periods=16).drop(["2023-12-25", "2024-01-01"])


def lagged(data, model=TSLS, term="lag(w)"):
    formula = "y ~ {}" if model is TSLS else FORMULAS[model].replace("+ w +", "+ {} +")
    built = model.from_formula(formula.format(term), data, unit="unit", time="year")
    return built.fit("analytic")


def dated(data, periods):
    return data.assign(year=pd.Series(list(periods)).iloc[data.year - 2000].array)


EVEN = {
    "every fifth year": range(1950, 2020, 5),
    "month ends": MONTHS,
    "dates": MONTHS.date,
    "zoned days": pd.date_range("2021-03-20", periods=14, tz="Europe/Paris"),
    "hours": pd.date_range("2021-03-20", periods=14, freq="h"),
    "durations": pd.to_timedelta(range(14), unit="D"),
    "trading days": TRADING_DAYS,
    "trading days as periods": TRADING_DAYS.to_period("D"),
    "trading from Sunday": pd.bdate_range(
        "2024-01-07", periods=14, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "yyyymmdd": TRADING_DAYS.strftime("%Y%m%d").astype(int),
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyy.mm": MONTHS.year + MONTHS.month / 100,
    "decimal years": np.round(MONTHS.year + MONTHS.month / 12, 2),
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyy.q": QUARTERS.year + QUARTERS.quarter / 10,
    "yyyyww": (WEEKS.year * 100 + WEEKS.week).astype(int),
    "quarters": QUARTERS,
    "quarters as text": QUARTERS.astype(str),
    "days as text": TRADING_DAYS.astype(str),
    "school years": [f"{year}-{(year + 1) % 100:02}" for year in range(1995, 2009)],
    "waves": [f"wave {j:02}" for j in range(14)],
}


@pytest.mark.parametrize("kind", EVEN)
def test_even_calendars_pass_in_silence(data, kind):
    assert_same(lagged(dated(data, EVEN[kind])), lagged(data))


@pytest.mark.parametrize("kind", [kind for kind in EVEN if "trading" not in kind])
def test_each_of_them_shows_a_gap(data, kind):
    absent = data.year.between(2004, 2008)
    with pytest.warns(SpecificationWarning, match="'year' are not evenly spaced"):
        lagged(dated(data, EVEN[kind])[~absent])


def test_rows_without_a_lag_are_told_from_missing_data(data):
    data.loc[5, "w"] = None
    with pytest.warns(MissingValueWarning, match=r"Dropped 25 .* For 24 rows, lag, lead or diff"):
        lagged(data)


def test_years_that_every_unit_lacks(model, data):
    part = data[~data.year.between(2004, 2006)]
    with pytest.warns(SpecificationWarning, match=r"1 \(9 of them.*4 \(1 of them.*2003 to 2007"):
        results = lagged(part, model, "diff(w)")
    assert_same(results, lagged(part.assign(year=part.year.rank(method="dense")), model, "diff(w)"))

    meant = part.astype({"year": pd.CategoricalDtype(ordered=True)})
    assert_same(lagged(meant, model, "diff(w)"), results)
    gaps = pd.concat([part, pd.DataFrame({"year": [2004, 2005, 2006]})])
    emptied = data.assign(w=data.w.mask(data.year.between(2004, 2006)))
    assert_same(lagged(gaps, model, "diff(w)"), lagged(emptied, model, "diff(w)"))


def test_june_and_december_year_ends(data):
    ends = pd.to_datetime({"year": data.year, "month": np.where(data.unit % 4, 12, 6), "day": 30})
    with pytest.warns(SpecificationWarning, match="most often 2 periods of 'year' apart"):
        results = lagged(data.assign(year=ends), term="lag(w, 2)")
    assert_same(results, lagged(data))
    with pytest.raises(DataError, match=r"No rows are left.*fiscal year"):
        lagged(data.assign(year=ends))


def test_units_that_miss_many_periods_are_not_staggered(data):
    assert "periods of" not in str(lagged(data.sample(frac=0.45, random_state=0)).notes)


def test_month_first_codes(data):
    coded = dated(data, MONTHS.month * 10_000 + MONTHS.year)
    with pytest.warns(SpecificationWarning, match="a month followed by a year"):
        lagged(coded)
    coded["year"] = pd.to_datetime(coded.year.astype(str).str.zfill(6), format="%m%Y")
    assert_same(lagged(coded), lagged(data))


@pytest.mark.parametrize(
    "periods",
    [
        np.arange(94, 108) % 100,
        [
            float(f"{month.year}.{month.month}")
            for month in pd.date_range("2001-02", "2002-03", freq="MS")
        ],
        pd.date_range("2001-03-25", periods=14).strftime("%Y-%d-%m"),
    ],
    ids=["two-digit years", "October as .1", "day before month"],
)
def test_other_codes_that_do_not_sort_in_time(data, periods):
    with pytest.warns(SpecificationWarning, match="not evenly spaced"):
        lagged(dated(data, periods))


def test_ordered_categories(data):
    named = dated(data, NAMES)
    with pytest.warns(SpecificationWarning, match="only by the alphabet"):
        lagged(named.astype({"year": pd.CategoricalDtype(ordered=True)}))
    declared = named.astype({"year": pd.CategoricalDtype(NAMES, ordered=True)})
    assert_same(lagged(declared[data.year > 2001]), lagged(data[data.year > 2001]))
    with pytest.warns(SpecificationWarning, match="No row has year 'Sep 01'"):
        lagged(declared[data.year != 2003])


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(
            d.to_dict("list"),
            schema_overrides={"year": pl.Enum(NAMES), "kind": pl.Enum(["c", "a", "b"])},
        ),
        lambda d: pa.Table.from_pandas(d),
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["polars", "pyarrow", "pandas on arrow"],
)
def test_a_declared_order_holds_in_any_row_order(model, data, convert):
    orders = {"year": NAMES, "kind": ["c", "a", "b"]}
    declared = dated(data, NAMES).astype(
        {n: pd.CategoricalDtype(o, True) for n, o in orders.items()}
    )
    term = "lag(w) + kind"
    results = lagged(convert(declared[::-1].reset_index(drop=True)), model, term)
    assert_same(results, lagged(data.assign(kind=declared.kind), model, term))
    assert "kind[T.a]" in results.params


DATES = {
    "numpy": lambda s: s,
    "nanoseconds": lambda s: s.astype("M8[ns]"),
    "objects": lambda s: s.dt.date,
    "arrow timestamps": lambda s: s.astype("timestamp[us][pyarrow]"),
    "arrow dates": lambda s: s.astype("date32[pyarrow]"),
    "categories": lambda s: s.astype("category"),
}


@pytest.mark.filterwarnings("ignore:The fit has no estimate for year 2001-06-30")
@pytest.mark.parametrize("fitted", DATES)
def test_predict_takes_dates_of_another_type(data, fitted):
    data = dated(data, MONTHS)
    stored = {kind: data.assign(year=convert(data.year)) for kind, convert in DATES.items()}
    results = PCIV.from_formula("y ~ lag(w) + [x] | unit + year", stored[fitted]).fit()
    expected = results.fitted_values.reindex(data.index).mask(data.year == MONTHS[5])
    for new in stored.values():
        new = new[data.year != MONTHS[4]]
        assert_allclose(results.predict(new), expected[new.index])


def test_predict_on_another_calendar(data):
    results = lagged(data)
    with pytest.warns(PredictionWarning, match="2013 to 2020"):
        results.predict(data.assign(year=data.year.replace(2012, 2020)))
    with pytest.raises(DataError, match="type of the fit"):
        results.predict(data.astype({"year": str}))
    results = lagged(dated(data, MONTHS))
    with pytest.raises(DataError, match="type of the fit"):
        results.predict(dated(data, MONTHS.tz_localize("UTC")))


def test_an_index_with_the_period_first(data):
    indexed = data.set_index(["year", "unit"])
    with pytest.warns(SpecificationWarning, match="looks like the period"):
        results = PCIV.from_formula("y ~ x", indexed).fit()
    assert_same(results, PCIV.from_formula("y ~ x", indexed, unit="year").fit())
    assert PCIV.from_formula("y ~ x", indexed.swaplevel()).fit().n_units == 24
