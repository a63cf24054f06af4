"""Tables 1 to 3 of Lee (2018)."""

import pytest

from crcmodels import TSLS


def triple(results, term):
    return results.params[term], results.conventional_std_errors[term], results.std_errors[term]


def test_angrist_and_krueger(real_data):
    formula = "lwage ~ 1 + C(yob) + [education ~ C(qob):C(yob)]"
    results = TSLS.from_formula(formula, real_data("angrist_krueger_1930.csv.gz")).fit()
    assert triple(results, "education") == pytest.approx((0.0891, 0.0162, 0.0176), abs=1e-4)
    assert results.std_errors["education"] == pytest.approx(0.01760798, abs=1e-8)
    assert results.first_stage.f_statistic["education"] == pytest.approx(4.80, abs=0.01)


def test_angrist_and_evans(real_data):
    controls = "boy1st + agem1 + agefstm + black + hispan + othrace"
    formula = f"workedm ~ 1 + {controls} + [morekids ~ twoboys + twogirls]"
    results = TSLS.from_formula(formula, real_data("angrist_evans.csv.gz")).fit()
    assert triple(results, "morekids") == pytest.approx((-0.1128, 0.0277, 0.0277), abs=1e-4)
    assert results.j_stat.pval == pytest.approx(0.0129, abs=1e-4)
    assert results.first_stage.f_statistic["morekids"] == pytest.approx(714.9, abs=0.1)
    alone = results.instrument_effects
    assert list(alone["estimate"]) == pytest.approx([-0.2011, -0.0591], abs=1e-4)
    assert alone.loc["twoboys", "weight"] == pytest.approx(0.38, abs=0.01)


def test_thornton(real_data):
    data = real_data("thornton.csv")
    controls = "hiv2004 + male + age + age2 + simaverage + rumphi"
    formula = f"numcond ~ 1 + {controls} + [got + hiv_got ~ {' + '.join(data.columns[-20:])}]"
    results = TSLS.from_formula(formula, data).fit(clusters="villnum", debiased=True)
    assert triple(results, "got") == pytest.approx((-0.3029, 0.2854, 0.2961), abs=1e-4)
    assert triple(results, "hiv_got")[1:] == pytest.approx((0.7839, 1.0536), abs=1e-4)
    assert results.params["hiv_got"] == pytest.approx(1.689, abs=1e-3)
    assert results.first_stage.cragg_donald == pytest.approx(11.77, abs=0.01)
