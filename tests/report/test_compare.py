import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose

from crcmodels import PCIV, TSLS, Latex, compare
from crcmodels.exceptions import MissingValueWarning, OptionError, SpecificationWarning
from tests.support import FORMULAS, fit, panel


@pytest.fixture(scope="module")
def fits():
    return {model.__name__: fit(model, panel()) for model in FORMULAS}


def below(frame, term):
    return frame.iloc[list(frame.index).index(term) + 1]


def test_any_mix_of_libraries(fits):
    data = panel()
    indexed = data.set_index(["unit", "year"])
    peers = {
        "iv": IV2SLS.from_formula("y ~ 1 + w + [x ~ z + z2]", data).fit(),
        "panel": PanelOLS.from_formula("y ~ x + EntityEffects + TimeEffects", indexed).fit(),
        "ols": smf.ols("y ~ x", data).fit(cov_type="HC1"),
    }
    arrays = sm.OLS(data.y.to_numpy(), sm.add_constant(data.x.to_numpy())).fit()
    frame = compare(fits | peers | {"arrays": arrays}, stars=False, digits=5).to_frame()
    for name, results in (fits | peers).items():
        errors = getattr(results, "std_errors", None) if name != "ols" else results.bse
        assert frame.loc["x", name] == f"{results.params['x']:.5f}"
        assert below(frame, "x")[name] == f"({errors['x']:.5f})"
    assert frame.loc["Intercept", "arrays"] == frame.loc["Intercept", "ols"]
    assert frame.loc["Observations"].eq("336").all()
    assert list(frame.loc["year effects"]) == ["Yes", "Yes", "No", "Yes", "No", "Yes", "No", "No"]
    assert frame.loc["Units", "panel"] == "24"
    ours = TSLS.from_formula("y ~ w + [x ~ z + z2]", data).fit()
    assert frame.loc["First-stage F", "iv"] == f"{ours.first_stage.f_statistic['x']:.2f}"


def test_precision_and_stars(fits):
    results = fits["PCIV"]
    low, high = results.conf_int(0.9).loc["x"]
    frame = compare([results], precision="conf_int", level=0.9, digits=2).to_frame()
    assert below(frame, "x").item() == f"[{low:.2f}, {high:.2f}]"
    frame = compare([results], precision="tstats", stars=[1e-300, 0.9]).to_frame()
    assert below(frame, "x").item() == f"({results.tstats['x']:.3f})"
    assert frame.loc["x"].item() == f"{results.params['x']:.3f}*"
    assert frame.loc["Covariance"].item() == "clustered"


def test_choosing_and_renaming_terms(fits):
    def terms(**options):
        return [name for name in compare(fits, stats=[], **options).to_frame().index if name]

    assert terms(keep=["w", "kind[T.c]", "x"]) == ["w", "kind[T.c]", "x"]
    assert terms(drop=["kind*", "Intercept"], order="z") == ["z", "x", "w"]
    assert terms(keep="x", rename={"x": "Price"}) == ["Price"]
    with pytest.raises(OptionError, match="Did you mean 'Intercept'"):
        terms(keep="intercept")


def test_table_2_of_bates_and_kim_is_one_call():
    def three(weights):
        fit = {"data": panel(), "weights": weights}
        return {
            "P2SLS": TSLS.from_formula("y ~ [x ~ z] | year", **fit).fit(clusters="unit"),
            "FEIV": TSLS.from_formula("y ~ [x ~ z] | unit + year", **fit).fit(),
            "PCIV": PCIV.from_formula("y ~ [x ~ z] | unit + year", **fit).fit(),
        }

    weighted = three("size")
    table = compare({"Unweighted": three(None), "Weighted": weighted}, caption="T", label="tab:a_b")
    assert table.to_frame().columns[5] == ("Weighted", "PCIV")
    assert list(table.to_frame().loc["Units", "Weighted"]) == ["", "24", "24"]
    assert r"\cmidrule(lr){2-4} \cmidrule(lr){5-7}" in table.to_latex()
    assert r"\label{tab:a_b}" in table.to_latex()
    assert '<th colspan="3"' in table.to_html()
    assert "| Weighted: FEIV |" in table.to_markdown()
    assert_allclose(table.tidy().loc["Weighted: PCIV"], weighted["PCIV"].tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"A": 1}}, "cover the 4 columns"),
        ({"rows": {"Controls": ["Yes"]}}, "4 values"),
        ({"precision": "std_error"}, "mean 'std_errors'"),
        ({"rename": {"x": "w"}}, "same label"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(OptionError, match=message):
        compare(fits, **options)


def test_an_unfitted_model_or_an_array_is_refused():
    with pytest.raises(OptionError, match=r"fit\(\) first"):
        compare([TSLS.from_formula("y ~ x", panel())])
    with pytest.raises(OptionError, match="not ndarray"):
        compare([np.ones(2)])


def test_a_term_may_be_spelt_as_it_was_typed():
    typed = "I(x/size)"
    results = fit(TSLS, panel(), f"y ~ w + {typed}")
    assert typed not in results.params
    table = compare([results], keep=typed, rename={typed: "Ratio"}, stats=[])
    assert list(table.to_frame().index) == ["Ratio", ""]


def test_results_outside_a_list(fits):
    with pytest.raises(OptionError, match="several values in a list"):
        compare(fits["PCIV"], fits["TSLS"])


@pytest.fixture(scope="module")
def placebo():
    data = panel().assign(noise=np.random.default_rng(1).standard_normal(336))
    return {
        "Tax": fit(TSLS, data),
        "Noise": fit(TSLS, data, "y ~ w + [x ~ noise] | unit + year"),
        "Peer": IV2SLS.from_formula("y ~ 1 + w + [x ~ noise]", data).fit(),
    }


@pytest.mark.parametrize(
    ("method", "marked"),
    [
        ("__str__", "{} [a"),
        ("to_markdown", "{}<sup>a"),
        ("to_html", "{}<sup>a"),
        ("to_latex", r"{}\textsuperscript{{a"),
    ],
)
def test_a_warned_column_is_marked_in_every_format(placebo, method, marked):
    text = getattr(compare(placebo, stats=[]), method)()
    assert [marked.format(title) in text for title in placebo] == [False, True, True]
    assert "Weak instruments." in " ".join(text.split())
    assert "Weak" not in getattr(compare(placebo, cautions=False), method)()


def test_cautions_reach_the_frame_and_the_plot(placebo):
    table = compare(placebo)
    assert list(table.to_frame().columns) == list(placebo)
    assert ["weak" in cell for cell in table.to_frame().loc["Cautions"]] == [False, True, True]
    assert "Noise: weak instruments" in table.plot().texts[0].get_text()


def test_results_derived_from_a_fit_keep_the_footnote_on_its_specification():
    with pytest.warns(MissingValueWarning), pytest.warns(SpecificationWarning):
        results = fit(PCIV, panel(), "y ~ lag(y) + [x ~ z] | unit + year")
    frame = compare([results, results.late(20), results.reduced_form]).to_frame()
    assert frame.loc["Cautions"].str.contains("past outcome").all()


def test_a_row_holds_one_kind_of_statistic():
    data = panel()
    model = IV2SLS.from_formula("y ~ 1 + w + [x ~ z]", data)
    within = PanelOLS.from_formula("y ~ x + EntityEffects", data.set_index(["unit", "year"])).fit()
    peers = [model.fit(), model.fit(cov_type="unadjusted"), within]
    frame = compare(peers, stats=["first_stage_f", "rsquared"]).to_frame().tail(4)
    assert {label: [bool(cell) for cell in row] for label, row in frame.iterrows()} == {
        "First-stage F": [True, False, False],
        "First-stage F (classical)": [False, True, False],
        "R²": [True, True, False],
        "Within R²": [False, False, True],
    }


def test_the_clusters_are_named_and_counted():
    data = panel()
    ols = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.unit})
    peer = IV2SLS.from_formula("y ~ x", data).fit(cov_type="clustered", clusters=data.year)
    fits = [fit(PCIV, data, clusters="region"), ols, peer, fit(TSLS, data, "y ~ x")]
    cells = compare(fits, rename={"region": "Region"}).to_frame().loc["Clusters"]
    assert list(cells) == ["Region (12)", "unit (24)", "14", ""]


def test_marked_latex_is_typeset_and_other_text_is_not(fits):
    table = compare(
        {Latex(r"$\hat\beta$", "beta"): fits["PCIV"], "$a$": fits["TSLS"]},
        rename={"x": Latex(r"$\log p$", "Log price"), "year": Latex("$t$", "Year")},
        notes=[Latex(r"See \ref{data}."), "5% of rows"],
        caption=Latex(r"\emph{Demand}", "Demand"),
    )
    for same in table, pickle.loads(pickle.dumps(table)):
        latex = same.to_latex()
        for piece in r"& $\hat\beta$", r"\$a\$", r"$\log p$ &", "$t$ effects", r"\emph{Demand}":
            assert piece in latex
        assert r"See \ref{data}. 5\% of rows" in latex
        assert {"Log price", "Year effects"} < set(same.to_frame().index)


def test_the_rows_about_unit_slopes_hold_each_fits_own_answers(fits):
    frame = compare(fits, stats=["spread", "homogeneity", "hausman"], digits=5).to_frame()
    for name in ("PCIV", "ICRC"):
        results = fits[name]
        expected = {
            "Std. dev. of slopes": results.heterogeneity.loc["x", "sd"],
            "Equal slopes, p-value": results.homogeneity_test().pval,
            "Hausman test, p-value": results.hausman().pval,
        }
        assert_allclose(frame.loc[[*expected], name].map(float), [*expected.values()], atol=5e-6)
    assert not frame.loc[[*expected], ["GCRC", "TSLS"]].any(axis=None)


def test_a_doubtful_homogeneity_test_comes_with_its_second_opinion():
    data, rng = panel(units=400, periods=5), np.random.default_rng(0)
    first = data.year == 2000
    data["x"] = 4.0 * first + 0.5 * rng.standard_normal(len(data))
    data["y"] = data.x + np.where(first, 4, 1) * rng.standard_normal(len(data))
    frame = compare([fit(PCIV, data, "y ~ [x] | unit + year")], stats="homogeneity").to_frame()
    assert float(frame.loc["Equal slopes, p-value"].item()) < 0.01
    assert float(frame.loc["Equal slopes, permutation p-value"].item()) > 0.1


def test_a_spread_that_noise_explains_is_not_printed_as_zero():
    data = panel()
    data["y"] = data.x + np.random.default_rng(4).standard_normal(len(data))
    results = fit(PCIV, data, "y ~ [x] | unit")
    assert results.heterogeneity.loc["x", "sd_net"] == 0
    frame = compare([results], stats="spread").to_frame()
    assert frame.loc["Std. dev. net of noise"].item() == "all noise"


def test_the_robust_interval_says_whose_it_is(fits, placebo):
    columns = {"PCIV": fits["PCIV"], "Noise": placebo["Noise"], "Peer": placebo["Peer"]}
    frame = compare(columns, stats="weak_iv_interval", level=0.9).to_frame()
    ((low, high),) = fits["PCIV"].weak_iv_interval(0.9)
    title = "Weak-IV-robust 90% interval"
    assert list(frame.loc[f"{title}, corrected PCIV"]) == [f"[{low:.3f}, {high:.3f}]", "", ""]
    assert list(frame.loc[title]) == ["", "(-∞, ∞)", ""]


def test_our_r_squared_shares_its_rows_with_other_libraries():
    data = panel()
    within = PanelOLS.from_formula("y ~ x + EntityEffects", data.set_index(["unit", "year"])).fit()
    fits = [fit(TSLS, data, "y ~ x | unit"), within, fit(TSLS, data, "y ~ x")]
    frame = compare([*fits, smf.ols("y ~ x", data).fit()], stats="rsquared", digits=8).to_frame()
    assert list(frame.loc["Within R²"]) == [f"{within.rsquared:.8f}"] * 2 + [""] * 2
    assert frame.loc["R²"].iloc[2] == frame.loc["R²"].iloc[3] != ""
