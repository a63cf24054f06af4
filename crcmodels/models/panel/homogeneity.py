"""The test that every unit has the same slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from crcmodels._messages import listed
from crcmodels._storage import stored
from crcmodels.design.blocks import Block
from crcmodels.models.panel.displayed_test import DisplayedTest
from crcmodels.models.panel.layout import Layout
from crcmodels.models.panel.noise import TOO_SHORT
from crcmodels.numerics.equal_slopes import EqualSlopes, pesaran_yamagata, swapped_pvalue
from crcmodels.numerics.orthogonal import noise_floor, norms
from crcmodels.numerics.unit_basis import UnitBasis

REPS = 499
# A summary runs the test up to this many units × periods, which takes about half a second.
_QUICK = 10_000
LEVEL = 0.05
# A p-value above this says that the errors are not as the test models them.
_TOO_GOOD = 0.99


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
        Its p-value, from `reps` simulated panels whose errors behave alike in all periods.
    swapped_pval
        The p-value when units swap their residuals at random. It lets errors change over time in
        any way, but has little power if the units' regressors move together. It is NaN if most
        units share their periods with no other, or if a slope is left out of the test.
    pesaran_yamagata, pesaran_yamagata_pval
        The bias-adjusted Δ̃ of Pesaran and Yamagata (2008), and its two-sided p-value. It assumes
        errors that are independent over time, and rejects far too often if they are not.
    """

    reps: int
    swapped_pval: float = np.nan
    pesaran_yamagata: float = np.nan

    @property
    def pesaran_yamagata_pval(self) -> float:
        """The two-sided p-value of `pesaran_yamagata`."""
        return float(2 * scipy.special.ndtr(-abs(self.pesaran_yamagata)))

    @property
    def misfit(self) -> bool:
        """Whether the slopes differ by less than equal slopes would, beyond what chance allows."""
        return self.pval > _TOO_GOOD and self.reps * (1 - _TOO_GOOD) > 0.9

    @property
    def caution(self) -> str | None:
        """Why `pval` should not be taken at face value, if the data give a reason."""
        check = f"swapped_pval, which allows for such errors, is {self.swapped_pval:.3f}."
        if self.misfit:
            return (
                "The slopes differ less than the estimated noise alone would make them, as when "
                "errors change in size or persistence over time. So this p-value is no evidence of "
                "equal slopes, and the spread net of noise is unreliable. "
                + check
                * (self.swapped_pval >= 0)
            ).strip()
        if self.pval <= LEVEL and self.swapped_pval > 2 * LEVEL:
            return (
                "Errors that change in size or persistence over time could also cause this "
                f"rejection. {check}"
            )
        return None

    def _rows(self) -> dict[str, tuple[float, float]]:
        rows = {f"Dispersion over its null value ({self.reps:,} draws)": (self.stat, self.pval)}
        if not np.isnan(self.swapped_pval):
            rows["Dispersion, with residuals swapped among units"] = self.stat, self.swapped_pval
        delta = self.pesaran_yamagata, self.pesaran_yamagata_pval
        return rows | {"Pesaran-Yamagata, assuming no serial correlation": delta}


def is_quick(layout: Layout) -> bool:
    """Whether the test takes little enough time to be part of a summary."""
    return max(layout.groups.size * layout.timeline.span, layout.groups.rows) <= _QUICK


def homogeneity(
    layout: Layout, terms: Sequence[str], reps: int, rng: np.random.Generator
) -> HomogeneityTest:
    """Test that the slopes of `terms`, which include every endogenous one, are equal."""
    design = layout.design
    null = f"every unit has the same slope of {listed(terms)}"
    unknown = HomogeneityTest("Homogeneity test", null, np.nan, np.nan, reps=reps)
    if layout.groups.size < 2:
        return replace(unknown, reason="there is a single unit")
    own = design.varying.without(terms)
    tested = design.varying.without(own.names)
    pooled = layout.pooled(own, None, intercepts=design.intercept)
    outcome = design.outcome.values[0]
    if norms(pooled.residuals) <= noise_floor(norms(outcome), norms(pooled.outcome)):
        return replace(unknown, reason="one slope for all fits the outcome exactly")
    # The pooled first stage, unlike a unit's own, has not fitted that unit's errors.
    fitted = design.endog.values - pooled.first_residuals
    variables = [*own.values, *tested.values, *fitted]
    basis = UnitBasis(layout.groups, variables, intercept=design.intercept)
    regressors = Block.stacked(tested, design.endog).values
    delta = pesaran_yamagata(basis, pooled.residuals, regressors)
    test = EqualSlopes(layout.timeline, basis, len(regressors), pooled.residuals)
    if not test.identified:
        return replace(unknown, reason=TOO_SHORT, pesaran_yamagata=delta)
    (stat, pval), swapped = test.test(reps, rng), np.nan
    # Residuals that are net of one unit's own variables cannot stand in for another's.
    if set(own.names) <= set(layout.controls):
        swapped = swapped_pvalue(basis, len(regressors), pooled.residuals, layout.places, reps, rng)
    return replace(unknown, stat=stat, pval=pval, swapped_pval=swapped, pesaran_yamagata=delta)
