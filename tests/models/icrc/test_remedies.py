"""Every remedy that a message names works on the fit that gave it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from crcmodels import ICRC
from crcmodels.exceptions import CRCError, CRCWarning
from tests.support import panel

FORMULA = "y ~ [x] | unit + year"
SHORT, LONG = panel(units=200, periods=2), panel(units=200, periods=4)
BINARY = SHORT.assign(x=1.0 * (SHORT.z > 0))
THIN = panel(units=600, periods=3).query("year > 2000 or unit < 2")


def messages(call):
    """Return the warnings of a call, or else its error."""
    with warnings.catch_warnings(record=True, action="always", category=CRCWarning) as caught:
        try:
            call()
        except CRCError as error:
            return [str(error)], False
    return [str(w.message) for w in caught], True


def check(cause, call, *remedies):
    """The call gives a message that matches `cause`. Each remedy runs, and gives no such message.

    A remedy is given the numbers that `cause` captures.
    """
    (found,) = filter(None, (re.search(cause, text) for text in messages(call)[0]))
    for remedy in remedies:
        texts, ran = messages(lambda remedy=remedy: remedy(*map(float, found.groups())))
        assert ran, texts
        assert not any(found.group()[:20] in text for text in texts)


def build(data, formula=FORMULA, **options):
    return ICRC.from_formula(formula, data, **options)


def quiet(model, **options):
    with warnings.catch_warnings(action="ignore", category=CRCWarning):
        return model.fit(**options)


@pytest.mark.parametrize("data", [SHORT, SHORT.query("unit < 60"), THIN.query("unit < 150")])
def test_few_stayers(data):
    model = build(data)
    check(r"With fewer than 20, .*Try trim=([\d.]+)\.$", model.fit, lambda s: model.fit(trim=s))


@pytest.mark.parametrize("data", [SHORT.query("unit < 24"), BINARY.query("unit < 30")])
def test_no_trim_is_named_where_none_would_do(data):
    check("With fewer than 20, .*Only more units", build(data).fit)


@pytest.mark.parametrize(
    ("formula", "slope_shifts", "what"),
    [(FORMULA, True, "slope shifts"), ("y ~ w + [x] | unit + year", False, "common slopes")],
)
def test_stayers_of_uneven_weight(formula, slope_shifts, what):
    model = build(SHORT, formula, slope_shifts=slope_shifts)
    check(
        f"The {what} rest in effect on.*'jackknife'",
        lambda: model.fit(trim=0.1),
        lambda: model.fit("jackknife", trim=0.1),
    )


@pytest.mark.parametrize("periods", [2, 3])
@pytest.mark.parametrize("exact_stayers", [0, 300])
def test_a_unit_that_barely_moves(periods, exact_stayers):
    data = panel(units=600, periods=periods)
    data["x"] = data.x * (data.unit >= exact_stayers)
    data.loc[data.unit == 417, "x"] = 1 + 1e-4 * np.arange(periods)
    model = build(data)
    check(
        r"comes from unit 417.*try trim=([\d.]+),",
        lambda: (
            model.fit(bandwidth=0 if exact_stayers else None)
            if periods == 3 or exact_stayers
            else build(data, period_effects=False).fit(bandwidth=0)
        ),
        lambda share: model.fit(trim=share).sensitivity(),
    )


def test_trimming_is_not_offered_for_an_outlier_that_moves():
    data = LONG.copy()
    unit = data.groupby("unit").x.var().idxmax()
    data.loc[data.unit == unit, "y"] += 100 * data.x
    results = quiet(build(data))
    (note,) = results.notes
    assert "trim" not in note
    assert "leave_one_out()" in note
    without = quiet(build(data[data.unit != unit])).params["x"]
    assert results.leave_one_out().loc[unit, "x"] == pytest.approx(without)


def test_a_thin_base_period():
    check(
        r"is the base, so .*Pass base=(\d+), or drop",
        build(THIN, slope_shifts=True).fit,
        lambda base: build(THIN, slope_shifts=True, base=int(base)).fit(),
    )
    rebased = build(THIN, base=2001)
    check(
        r"effects of year (\d+) rest on 2 units",
        rebased.fit,
        lambda t: build(THIN[THIN.year != t]).fit(),
    )


@pytest.mark.parametrize(
    "data", [THIN.query("year > 2000 or unit < 1"), LONG.query("year > 2000 or unit < 1")]
)
def test_a_period_that_is_not_identified(data):
    check(
        r"effects of year (\d+) are not identified.*Drop those",
        build(data, slope_shifts=True).fit,
        lambda year: build(data[data.year != year], slope_shifts=True).fit(),
    )


def test_periods_that_no_stayer_links():
    data = panel(units=1200, periods=4)
    data = data[(data.year < 2002) == (data.unit < 600)]
    sets = [lambda d=d: build(d).fit() for _, d in data.groupby(data.year < 2002)]
    check("No stayer links year 2002, 2003", build(data).fit, *sets)
    chained = panel(units=1200, periods=3).query("year == 2001 or (year == 2000) == (unit < 600)")
    assert not any("links" in text for text in messages(build(chained).fit)[0])


def test_no_stayers():
    model, alone = build(SHORT), build(SHORT, period_effects=False)
    check(
        r"With as many periods.*no stayers.*Pass trim=([\d.]+),",
        lambda: model.fit(bandwidth=0),
        lambda share: model.fit(trim=share),
        lambda _: alone.fit(bandwidth=0),
    )
    switchers = BINARY[BINARY.groupby("unit").x.transform("sum") == 1]
    remedy = build(switchers, period_effects=False).fit
    check("With as many periods.*no stayers.*Add a period", build(switchers).fit, remedy)


def test_no_movers():
    model = build(SHORT)
    check("Every unit is a stayer.*Lower", lambda: model.fit(bandwidth=1e3), model.fit)


@pytest.mark.parametrize("data", [LONG, LONG[LONG.year < 2003]])
def test_a_bracketed_trend_beside_period_effects(data):
    check(
        r"effects are not identified.*unit\[year\]",
        build(data, "y ~ [x + year] | unit + year").fit,
        build(data).fit,
        build(data, f"{FORMULA} + unit[year]").fit,
        build(data, "y ~ [x + year] | unit + year", period_effects=False).fit,
    )


def test_a_common_function_of_x():
    square, wave = ("y ~ I(x**2) + [x] | unit + year", "y ~ np.sin(x / 4) + [x] | unit + year")
    short = panel(units=2000, periods=2)
    random = build(panel(units=2000, periods=3), "y ~ [x + I(x**2)] | unit + year")
    check("hardly moves among", build(short, square).fit, build(short).fit, random.fit)
    check("nothing is left of.*Remove it.$", lambda: build(short, square).fit(common="partial"))
    check(
        "nothing is left of.*common='stayers'",
        lambda: build(panel(units=400, periods=3), square).fit(common="partial"),
        build(panel(units=400, periods=3), square).fit,
    )
    check("predict over 95%", lambda: build(short, wave).fit(common="partial"), build(short).fit)


@pytest.mark.parametrize(
    ("cause", "data", "options", "remedy"),
    [
        ("'plugin' is for as many.*pass trim=", LONG, {"bandwidth": "plugin"}, {"trim": 0.05}),
        ("'plugin' needs near-stayers.*default", BINARY, {"bandwidth": "plugin"}, {}),
        ("efficient=True needs units.*Leave it out", SHORT, {"efficient": True}, {}),
        ("takes up to 30 periods.*Leave it out", panel(), {"efficient": True}, {}),
        ("The weights come from.*efficient=False", LONG[:120], {"efficient": True}, {}),
        ("regresses the common.*common='stayers'", panel(), {"common": "partial"}, {}),
        ("only the one", LONG, {"efficient": True, "common": "partial"}, {"efficient": True}),
        (
            "only the one",
            SHORT,
            {"efficient": True, "bandwidth": "plugin"},
            {"bandwidth": "plugin"},
        ),
        ("common='partal' is not.*'partial'", SHORT, {"common": "partal"}, {"common": "partial"}),
    ],
)
def test_options(cause, data, options, remedy):
    model = build(data, "y ~ w + [x] | unit + year")
    check(cause, lambda: model.fit(**options), lambda: model.fit(**remedy))


@pytest.mark.parametrize("option", [{"efficient": True}, {"common": "partial"}])
def test_options_that_need_the_period(option):
    formula = "y ~ w + [x] | unit"
    check(
        "needs each row's period. Pass time=",
        lambda: build(LONG, formula).fit(**option),
        lambda: build(LONG, formula, time="year", period_effects=False).fit(**option),
    )


def test_formulas():
    check(
        "too few periods.*Move terms out",
        lambda: build(SHORT, "y ~ [x + v] | unit + year"),
        build(SHORT, "y ~ v + [x] | unit + year").fit,
    )
    check(
        "takes only the unit.*C\\(",
        lambda: build(LONG, f"{FORMULA} + kind"),
        build(LONG, "y ~ C(kind) + [x] | unit + year").fit,
    )
    check(
        "need period effects.*time=",
        lambda: build(LONG, "y ~ [x] | unit", slope_shifts=True),
        build(LONG, "y ~ [x] | unit", slope_shifts=True, time="year").fit,
    )


def test_period_test():
    check(
        "holds the average of 'x' fixed.*slope_shifts=True",
        quiet(build(LONG)).period_test,
        lambda: build(LONG, slope_shifts=True).fit().period_test("x"),
    )
    check(
        "holds the average of 'Intercept' fixed.*period_effects=True and the period in time=",
        lambda: quiet(build(LONG, "y ~ [x] | unit")).period_test("Intercept"),
        lambda: (
            build(LONG, "y ~ [x] | unit", period_effects=True, time="year")
            .fit()
            .period_test("Intercept")
        ),
    )


def test_stayer_effects():
    long = quiet(build(LONG))
    check(r"stayer_effects\(\) is for.*sensitivity", long.stayer_effects, long.sensitivity)
    still = quiet(build(LONG.assign(x=LONG.x * (LONG.unit >= 40))))
    check("the 40 units whose.*compare_stayers", still.stayer_effects, still.compare_stayers)
    results = quiet(build(SHORT.assign(x=SHORT.x * (SHORT.unit > 40))), bandwidth=0)
    check(
        r"The stayers' effect is not.*bandwidth=([\d.]+)\)",
        results.stayer_effects,
        results.stayer_effects,
    )
    check(
        "The stayers' effect is not.*binary regressor has none.$",
        quiet(build(BINARY)).stayer_effects,
    )


def test_compare_stayers():
    model, binary = build(LONG), quiet(build(BINARY))
    check(
        r"no stayers to compare.*trim=([\d.]+)\.$",
        quiet(model).compare_stayers,
        lambda share: model.fit(trim=share).compare_stayers(),
    )
    check(
        "No mover is within.*Leave out",
        lambda: binary.compare_stayers(near=1.5),
        binary.compare_stayers,
    )
    check("The stayers lie in 4 clusters", quiet(model, trim=0.02).compare_stayers)
    missing = pd.Series(np.nan, binary.unit_params.index).where(binary.determinants == 0, 1.0)
    check("None of the stayers has", lambda: binary.compare_stayers(missing))
