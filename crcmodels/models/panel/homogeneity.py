"""The test that every unit has the same slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from crcmodels._messages import listed
from crcmodels._storage import stored
from crcmodels.design.blocks import Block
from crcmodels.models.panel.displayed_test import DisplayedTest
from crcmodels.models.panel.layout import Layout
from crcmodels.models.panel.noise import TOO_SHORT
from crcmodels.numerics.equal_slopes import EqualSlopes, pesaran_yamagata
from crcmodels.numerics.orthogonal import noise_floor, norms
from crcmodels.numerics.unit_basis import UnitBasis

REPS = 499
# A summary runs the test up to this many units × periods, which takes about half a second.
_QUICK = 10_000


@stored("HomogeneityTest")
@dataclass(frozen=True, repr=False, kw_only=True)
class HomogeneityTest(DisplayedTest):
    """A test that the units' slopes are equal, allowing for serial correlation.

    Attributes
    ----------
    stat
        How far the units' residuals lean on their own regressors, over what serial correlation
        alone predicts. It is near one if the slopes are equal.
    pval
        Its p-value, from `reps` simulated panels.
    pesaran_yamagata, pesaran_yamagata_pval
        The bias-adjusted Δ̃ of Pesaran and Yamagata (2008), and its two-sided p-value. It assumes
        errors that are independent over time, and rejects far too often if they are not.
    """

    reps: int
    pesaran_yamagata: float = np.nan

    @property
    def pesaran_yamagata_pval(self) -> float:
        """The two-sided p-value of `pesaran_yamagata`."""
        return float(2 * special.ndtr(-abs(self.pesaran_yamagata)))

    def _table(self) -> pd.DataFrame:
        rows = {
            f"Dispersion over its null value ({self.reps:,} draws)": (self.stat, self.pval),
            "Pesaran-Yamagata (assumes no serial correlation)": (
                self.pesaran_yamagata,
                self.pesaran_yamagata_pval,
            ),
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue"])


def is_quick(layout: Layout) -> bool:
    """Whether the test takes little enough time to be part of a summary."""
    return max(layout.groups.size * layout.timeline.span, layout.groups.rows) <= _QUICK


def homogeneity(
    layout: Layout, terms: Sequence[str], reps: int, rng: np.random.Generator
) -> HomogeneityTest:
    """Test that the slopes of `terms`, which include every endogenous one, are equal."""
    design = layout.design
    name, null = "Homogeneity test", f"every unit has the same slope of {listed(terms)}"

    def result(
        stat: float = np.nan, pval: float = np.nan, reason: str | None = None, delta: float = np.nan
    ) -> HomogeneityTest:
        return HomogeneityTest(name, null, stat, pval, reason, reps=reps, pesaran_yamagata=delta)

    if layout.groups.size < 2:
        return result(reason="there is a single unit")
    own = design.varying.without(terms)
    tested = design.varying.without(own.names)
    pooled = layout.pooled(own, None, intercepts=design.intercept)
    outcome = design.outcome.values[0]
    if norms(pooled.residuals) <= noise_floor(norms(outcome), norms(pooled.outcome)):
        return result(reason="one slope for all fits the outcome exactly")
    # The pooled first stage, unlike a unit's own, has not fitted that unit's errors.
    fitted = design.endog.values - pooled.first_residuals
    variables = [*own.values, *tested.values, *fitted]
    basis = UnitBasis(layout.groups, variables, intercept=design.intercept)
    regressors = Block.stacked(tested, design.endog).values
    delta = pesaran_yamagata(basis, pooled.residuals, regressors)
    test = EqualSlopes(layout.timeline, basis, len(regressors), pooled.residuals)
    if not test.identified:
        return result(reason=TOO_SHORT, delta=delta)
    return result(*test.test(reps, rng), delta=delta)
