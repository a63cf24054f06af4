"""Run each row of docs/migrating.md, as the page spells it."""

import re
from pathlib import Path

import linearmodels
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from crcmodels import GCRC, TSLS
from tests.support import panel

PAGE = (Path(__file__).parents[3] / "docs" / "migrating.md").read_text(encoding="utf-8")
DATA = panel(missing=0.05).rename(columns={"unit": "state"})
DATA = DATA[DATA.groupby(["region", "year"]).y.transform("size") > 1]
DATA = DATA.assign(xsq=DATA.x**2, r=DATA.v.rank(pct=True), age=20 + 40 * DATA.w.rank(pct=True))


def rows(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    lines = [line[2:-2] for line in section.splitlines() if line.startswith("| `")]
    return [[cell.strip("`").replace(r"\|", "|") for cell in line.split(" | ")] for line in lines]


def calls(heading):
    """Return whole calls: a cell that begins with a dot follows the last model."""
    whole = []
    for *cells, verdict in rows(heading):
        if not cells[0].startswith("."):
            models, cells = zip(*(re.match(r"(.*?)(\.fit\(.*)?$", c).groups("") for c in cells))  # noqa: B905
        whole.append((models[0] + cells[0], models[1] + cells[1], verdict))
    return whole


def assert_agree(ours, params, std_errors, verdict):
    assert_allclose(ours.params, params[ours.params.index], rtol=1e-5)
    gap = (ours.std_errors / std_errors[ours.params.index] - 1).abs().max(skipna=False)
    assert {"equal": gap < 1e-5, "close": 1e-5 < gap < 0.1}[verdict], gap


def test_no_row_is_left_out():
    counts = [len(rows(heading)) for heading in ("linearmodels", "pyfixest", "Stata's ivcrc")]
    assert min(counts) > 0
    assert sum(counts) == PAGE.count("\n| `")


@pytest.mark.filterwarnings("ignore:Dropped .* diff")
@pytest.mark.parametrize(("there", "here", "verdict"), calls("linearmodels"))
def test_linearmodels(there, here, verdict):
    df = DATA if "IV2SLS" in there else DATA.set_index(["state", "year"])
    names = vars(linearmodels) | {"TSLS": TSLS, "df": df}
    theirs = eval(there, names)
    ours = eval(here, names)
    params, std_errors = (
        values.rename({"x": "diff(x)"}) if "diff" in here else values
        for values in (theirs.params, theirs.std_errors)
    )
    assert_agree(ours, params, std_errors, verdict)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(("there", "here", "verdict"), calls("pyfixest"))
def test_pyfixest(there, here, verdict):
    import pyfixest

    names = {"feols": pyfixest.feols, "TSLS": TSLS, "df": DATA, "G": DATA.state.nunique()}
    theirs = eval(there, names)
    assert_agree(eval(here, names), theirs.coef(), theirs.se(), verdict)


def gcrc(model, **options):
    model = GCRC.from_formula(model, DATA) if isinstance(model, str) else model
    return model.fit(**{"cov_type": "none", "bandwidth": 0.3, "quantiles": 10} | options)


def local_slope(ranks, at, width, kernel=lambda u: 1 - u**2):
    """Fit y on x by kernel-weighted least squares."""
    distance = (np.ravel(ranks) - at) / width
    weights = np.where(abs(distance) <= 1, kernel(distance), 0)
    return np.polyfit(DATA.x, DATA.y, 1, w=np.sqrt(weights))[0]


def averages(results, points, width=0.3, **kernel):
    slopes = [local_slope(results.ranks, at, width, **kernel) for at in points]
    return results.params["x"] == pytest.approx(np.mean(slopes))


def within(results, *ranges):
    ranks = np.ravel(results.ranks)
    return ranks[np.any([(low <= ranks) & (ranks <= high) for low, high in ranges], axis=0)]


def is_local_fit(results, ranks, **kernel):
    local = results.local_params["x"]
    at = local.index[len(local) // 2]
    return local[at] == pytest.approx(local_slope(ranks, at, results.bandwidth, **kernel))


# Stata is not at hand, so each row is held to what ivcrc's option means.
MEANINGS = {
    "bootstrap(reps(20) cluster(region))": lambda r: (
        (len(r.bootstrap_params), r.n_clusters) == (20, 12)
    ),
    "kernel(uniform) bandwidth(.25)": lambda r: (
        r.bandwidth == 0.25 and is_local_fit(r, r.ranks, kernel=np.ones_like)
    ),
    "ranks(20)": lambda r: len(np.unique(r.ranks)) == 20,
    "average(.05(0).95)": lambda r: averages(r, within(r, (0.05, 0.95))),
    "average(.1(.1).9)": lambda r: averages(r, np.arange(1, 10) / 10),
    "average(.1(0).3, .6(0).9)": lambda r: averages(r, within(r, (0.1, 0.3), (0.6, 0.9))),
    "userank(r)": lambda r: is_local_fit(r, DATA.r),
    "dendog(xsq)": lambda m: np.allclose(
        gcrc(m).params[["x", "xsq"]], gcrc("y ~ I(x**2) + [x ~ z]").params[["x", "I(x ** 2)"]]
    ),
    "noconstant": lambda m: list(gcrc(m).params.index) == ["x"],
    "varcoef(age)": lambda r: is_local_fit(r, DATA.age),
    "bandwidth(.2, .4)": lambda table: np.isclose(
        table["estimate"], gcrc("y ~ [x ~ z]", bandwidth=0.4, rank_range=RANGES).params["x"]
    ).any(),
    "average(..., report)": lambda table: np.isclose(
        table["estimate"], gcrc("y ~ [x ~ z]", rank_range=RANGES[1]).params["x"]
    ).any(),
    "generate(r)": lambda ranks: (
        np.corrcoef(np.ravel(ranks), DATA.x - np.polyval(np.polyfit(DATA.z, DATA.x, 1), DATA.z))[
            0, 1
        ]
        > 0.9
    ),
}
RANGES = [(0.1, 0.3), (0.6, 0.9)]


@pytest.mark.parametrize(("there", "here"), rows("Stata's ivcrc"))
def test_ivcrc(there, here, tmp_path):
    names = {"GCRC": GCRC, "df": DATA, "np": np, "gcrc": gcrc, "file": tmp_path / "local.csv"}
    if here.startswith("results"):
        names["results"] = gcrc("y ~ [x ~ z]", rank_range=RANGES)
    elif not here.startswith("GCRC"):
        here = f"gcrc('y ~ [x ~ z]', {here})"
    answer = eval(here, names)
    if there == "savecoef(file)":
        assert_allclose(pd.read_csv(names["file"], index_col=0), names["results"].local_params)
    else:
        assert MEANINGS[there](answer)
