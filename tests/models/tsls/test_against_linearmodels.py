import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose

from crcmodels import TSLS
from crcmodels.exceptions import OptionError
from tests.support import assert_same, panel

BLOCK = "[x + x2 ~ z + z2 + z3]"


@pytest.fixture(scope="module")
def data():
    return panel(missing=0.1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ w + x", "y ~ 1 + w + x"),
        (f"y ~ 0 + w + {BLOCK}", f"y ~ w + {BLOCK}"),
        (f"y ~ w + kind + {BLOCK}", f"y ~ 1 + w + kind + {BLOCK}"),
        (f"y ~ w + {BLOCK} | unit", f"y ~ 1 + w + C(unit) + {BLOCK}"),
        (
            f"y ~ w + {BLOCK} | unit + year + kind + region",
            f"y ~ 1 + w + C(unit) + C(year) + kind + {BLOCK}",
        ),
    ],
)
@pytest.mark.parametrize("cov_type", ["robust", "clustered", "unadjusted"])
@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_conventional_covariances(data, ours, theirs, cov_type, debiased, weighted, monkeypatch):
    # The peer's overall F inverts the covariance, which is singular with many dummies.
    monkeypatch.setattr(IV2SLS, "_f_statistic", lambda *_: None)
    weights = np.exp(data.v / 2) if weighted else None
    options = {"cov_type": cov_type, "debiased": debiased}
    options |= {"clusters": data.region} if cov_type == "clustered" else {}
    results = TSLS.from_formula(ours, data, weights=weights).fit(**options)
    peer = IV2SLS.from_formula(theirs, data, weights=weights).fit(**options)
    names = results.params.index
    assert_allclose(results.params, peer.params[names], rtol=1e-8)
    assert_allclose(results.cov, peer.cov.loc[names, names], rtol=1e-8, atol=1e-14)
    assert_allclose(results.resids, peer.resids, atol=1e-9)
    assert results.df_resid == peer.df_resid
    if not (debiased and cov_type == "clustered"):
        assert_allclose(results.conf_int(), peer.conf_int().loc[names], rtol=1e-8)


def test_first_differences(data):
    formula = "diff(y) ~ 1 + [diff(x) ~ diff(z)]"
    full = data.set_index(["unit", "year"])
    full = full.reindex(pd.MultiIndex.from_product(full.index.levels))
    changes = full[["y", "x", "z"]].groupby("unit").diff().dropna().reset_index()
    peer = IV2SLS.from_formula("y ~ 1 + [x ~ z]", changes)
    with pytest.warns(UserWarning, match="missing"):
        results = TSLS.from_formula(formula, data, unit="unit", time="year").fit()
    assert_same(results, peer.fit(cov_type="clustered", clusters=changes.unit))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("debiased", [False, True])
def test_first_stage(data, clustered, debiased):
    formula, options = f"y ~ 1 + w + {BLOCK}", {"debiased": debiased}
    options |= {"cov_type": "clustered", "clusters": data.unit} if clustered else {}
    first = TSLS.from_formula(formula, data).fit(**options).first_stage
    peer = IV2SLS.from_formula(formula, data).fit(**options).first_stage
    assert_allclose(first.partial_rsquared, peer.diagnostics["partial.rsquared"].astype(float))
    for name, regression in peer.individual.items():
        assert_allclose(first.params[name], regression.params[first.params.index])
        assert_allclose(first.std_errors[name], regression.std_errors[first.params.index])
        test = regression.wald_test(formula="z = 0, z2 = 0, z3 = 0")
        assert_allclose(first.f_statistic[name], test.stat / 3)


@pytest.mark.parametrize("clustered", [False, True])
def test_hansens_j(data, clustered):
    formula, clusters = "y ~ 1 + w + x2 + [x ~ z + z2 + z3]", data.unit if clustered else None
    options = {"weight_type": "clustered", "clusters": clusters} if clustered else {}
    peer = IVGMM.from_formula(formula, data, **options).fit().j_stat
    ours = TSLS.from_formula(formula, data).fit(clusters=clusters).j_stat
    assert_allclose((ours.stat, ours.pval, ours.df), (peer.stat, peer.pval, peer.df))


def test_from_linearmodels_keeps_names_weights_and_clusters(data):
    data = data.assign(const=1.0).sample(frac=1, random_state=0)
    model = IV2SLS(data.y, data[["w", "const"]], data.x, data[["z", "z2"]], weights=data["size"])
    peer = model.fit(cov_type="clustered", clusters=data.region)
    upgraded = TSLS.from_linearmodels(peer)
    assert list(upgraded.fit().params.index) == ["w", "const", "x"]
    assert_same(upgraded.fit("clustered"), peer)
    assert_same(TSLS.from_linearmodels(model).fit("robust"), model.fit())
    direct = TSLS.from_formula("y ~ w + [x ~ z + z2]", data, weights="size").fit(clusters="region")
    assert_allclose(upgraded.fit().std_errors.iloc[[1, 0, 2]], direct.std_errors)


def test_from_linearmodels_with_missing_rows_and_categories(data):
    data = data.assign(x=data.x.mask(data.index % 9 == 0), const=1.0).astype({"kind": "category"})
    with pytest.warns(Warning, match="missing"):
        peer = IV2SLS(data.y, data[["const", "kind"]], data.x, data[["z", "z2"]]).fit()
    results = TSLS.from_linearmodels(peer).fit("robust")
    assert_same(results, peer)
    assert results.resids.index.equals(peer.resids.index)


def test_from_linearmodels_refuses_other_estimators(data):
    with pytest.raises(OptionError, match="IVLIML"):
        TSLS.from_linearmodels(IVLIML.from_formula("y ~ 1 + [x ~ z + z2]", data).fit())
