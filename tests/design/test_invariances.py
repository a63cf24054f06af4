import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from crcmodels.exceptions import MissingValueWarning
from tests.support import assert_same, fit, panel

seeds = st.integers(0, 10_000)


@given(seed=seeds)
def test_row_order_and_unit_labels(model, seed):
    data = panel(seed, missing=0.05)
    relabel = np.random.default_rng(seed).permutation(24)
    changed = data.assign(unit=relabel[data.unit]).sample(frac=1, random_state=seed)
    assert_same(fit(model, changed, weights="size"), fit(model, data, weights="size"))


def test_a_seed_gives_the_same_bootstrap_in_any_row_order(model, data):
    first, second = (
        fit(model, d, cov_type="bootstrap", reps=8, seed=1) for d in (data, data[::-1])
    )
    assert_allclose(first.bootstrap_params, second.bootstrap_params)


@given(seed=seeds, powers=st.tuples(*[st.sampled_from([-9, -3, 0, 4, 9])] * 5))
def test_rescaling(model, seed, powers):
    data, scales = (
        panel(seed),
        dict(zip(["y", "x", "w", "z", "size"], 10.0 ** np.array(powers), strict=True)),
    )
    changed = data.assign(**{name: data[name] * scale for name, scale in scales.items()})
    before, after = (fit(model, d, weights="size") for d in (data, changed))
    factors = [scales["y"] / scales.get(name, 1) for name in before.params.index]
    assert_allclose(after.params, before.params * factors, rtol=1e-7)
    assert_allclose(after.tstats, before.tstats, rtol=1e-7)


@given(seed=seeds, names=st.sets(st.sampled_from(["y", "x", "w", "z"]), min_size=1))
def test_shifting(model, seed, names):
    data = panel(seed)
    changed = data.assign(**{name: data[name] + 1e6 for name in names})
    before, after = (
        fit(model, d).tidy().drop("Intercept", errors="ignore") for d in (data, changed)
    )
    # Adding a million rounds the data at 1e-10.
    assert_allclose(after["estimate"], before["estimate"], atol=1e-7)
    assert_allclose(after["std_error"], before["std_error"], atol=1e-7)


@given(seed=seeds)
def test_missing_rows_equal_dropped_rows(model, seed):
    data, rng = panel(seed), np.random.default_rng(seed)
    names = ["y", "x", "w", "z", "kind", "size"]
    holed = data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.02) for name in names})
    with pytest.warns(MissingValueWarning):
        results = fit(model, holed, weights="size")
    assert_same(results, fit(model, holed.dropna(), weights="size"))
