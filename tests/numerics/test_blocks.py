"""Large samples are worked through in blocks of whole units."""

import pytest

from crcmodels import ICRC, PCIV, TSLS
from crcmodels.numerics import groups
from tests.support import assert_same, fit, panel


@pytest.mark.parametrize("rows", [5, 37])
@pytest.mark.parametrize("model", [PCIV, ICRC, TSLS])
def test_the_size_of_the_blocks_changes_nothing(model, rows, monkeypatch):
    data = panel(missing=0.1)
    at_once = fit(model, data, weights="size")
    monkeypatch.setattr(groups, "BLOCK", rows)
    assert_same(fit(model, data, weights="size"), at_once, rtol=1e-10)
