"""The test that the residuals of different units are uncorrelated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from crcmodels._storage import stored
from crcmodels.exceptions import OptionError
from crcmodels.models.panel.displayed_test import DisplayedTest
from crcmodels.models.panel.layout import Layout
from crcmodels.numerics.cross_dependence import pesaran_cd, serial_inflation, standardised
from crcmodels.numerics.orthogonal import COLLINEAR, norms
from crcmodels.numerics.regression import UnitRegression
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# Residuals this small, beside the outcome, are rounding.
_ROUNDING = 1e-11


@stored("DependenceTest")
@dataclass(frozen=True, repr=False, kw_only=True)
class DependenceTest(DisplayedTest):
    """Pesaran's (2004) CD test that residuals are uncorrelated across units.

    Attributes
    ----------
    stat
        CD; with random signs if `randomized`.
    pval
        Its two-sided p-value, with the larger variance that serial correlation gives to CD.
    classical_pval
        The p-value from the standard normal, as other software reports it.
    randomized
        Whether each unit's residuals got a random sign first (Juodis and Reese 2022). They do
        after period effects or CCE, which force the correlations to be negative on average.
    """

    randomized: bool

    @property
    def classical_pval(self) -> float:
        """The two-sided p-value of `stat` from the standard normal."""
        return float(2 * scipy.special.ndtr(-abs(self.stat)))

    def _rows(self) -> dict[str, tuple[float, float]]:
        label = "CD with random signs" if self.randomized else "CD"
        return {
            f"{label}, allowing for serial correlation": (self.stat, self.pval),
            f"{label}, assuming no serial correlation": (self.stat, self.classical_pval),
        }


def dependence(
    layout: Layout, residuals: Floats, rng: np.random.Generator, *, cce: bool
) -> DependenceTest:
    """Test the `residuals`. Several rows of one unit and period are averaged."""
    design, groups, period = layout.design, layout.groups, layout.period
    if period is None:
        raise OptionError(
            "dependence_test() compares units period by period, and the model has no period. "
            "Pass time= to from_formula."
        )
    periods = layout.places
    randomized = cce or _has_period_effects(layout, periods, period.size)

    shape, cells = (groups.size, period.size), groups.codes * period.size + periods
    counts, sums = (np.bincount(cells, v, np.prod(shape)).reshape(shape) for v in (None, residuals))
    grid, present = (sums / np.maximum(counts, 1)).astype(float), 1.0 * (counts > 0)
    outcome = design.outcome.values[0]
    ranges = np.where(present, grid, -np.inf).max(axis=1) - np.where(present, grid, np.inf).min(1)
    varies = ranges > _ROUNDING * np.sqrt(groups.mean(outcome**2))

    stat = pval = np.nan
    if varies.sum() >= 2:
        grid, present = standardised(grid[varies], present[varies]), present[varies]
        if randomized:
            grid *= rng.choice([-1.0, 1.0], (len(grid), 1))
        stat = pesaran_cd(grid, present)
        scale = 1 if layout.times is None else np.sqrt(serial_inflation(grid, present))
        pval = float(2 * scipy.special.ndtr(-abs(stat) / scale))
    reason = None
    if np.isnan(stat):
        reason = "no two units have residuals to compare: the panel is too short, or fits exactly"
    null = "the errors of different units are uncorrelated"
    return DependenceTest("Dependence test", null, stat, pval, reason, randomized=randomized)


def _has_period_effects(layout: Layout, periods: Ints, size: int) -> bool:
    """Whether the common part fits any function of the period, however it was written."""
    probe = np.random.default_rng(0).standard_normal((1, size))[:, periods]
    basis = UnitBasis(layout.groups, list(layout.design.varying.values), intercept=True)
    left = UnitRegression(basis, layout.effects, layout.common).solve(probe).residuals
    common = bool(layout.effects or len(layout.common))
    return common and bool(norms(left)[0] <= 100 * COLLINEAR * norms(probe)[0])
