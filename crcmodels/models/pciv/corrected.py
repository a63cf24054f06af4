"""Bias-corrected PCIV on arrays: one pooled instrument for each regressor, and Fuller in each unit.

Every variable here is net of the unit's own exogenous terms, the intercept included.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.models.pciv.core import Panel, PanelFit, combined, regression_on
from crcmodels.models.pciv.persistence import inflation
from crcmodels.numerics.oblique import ObliqueRegression
from crcmodels.numerics.orthogonal import norms, orthogonalize
from crcmodels.numerics.regression import Solution
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# A unit's first stage fits exactly if it leaves this share of the regressor's sum of squares.
_EXACT = 1e-20


class PooledFirstStage:
    """Step 1: X on the instruments and the common part, with coefficients common to all units.

    Attributes
    ----------
    regression
        The regression on the units' exogenous terms and the common part.
    instruments
        The instruments, net of those.
    params, residuals
        The instruments' coefficients (endogenous, instruments), and X − W.
    """

    def __init__(self, panel: Panel, root: Floats | None = None) -> None:
        self.regression = regression_on(panel, panel.endog[:0], root)
        netted = self.regression.solve(panel.instruments).residuals
        self.instruments = orthogonalize(netted, 1e-13 * norms(panel.instruments))
        if self.instruments.kept.sum() < len(panel.endog):
            raise np.linalg.LinAlgError("The common part absorbs the instruments.")
        self.residuals = self.regression.solve(panel.endog).residuals
        coordinates = self.instruments.coordinates(self.residuals)
        self.residuals -= coordinates @ self.instruments.basis
        self.params = self.instruments.coefficients(coordinates)


def fuller_shares(kappa: float, dof: Ints) -> Floats:
    """Step 2: return a_i, the share of U that stays in a unit's instrument."""
    return np.minimum(1, kappa / dof)


@dataclass(frozen=True)
class Lean:
    """Step 4: how far Fuller's slopes still lean towards the regression on U alone.

    Attributes
    ----------
    shares, gaps
        Each unit's ℓ_i and R_i − b_i.
    weights
        w_i / Σ w (1 − ℓ), over the units that have an R_i with a finite mean.
    """

    shares: Floats
    gaps: Floats
    weights: Floats

    @classmethod
    def of(
        cls,
        squares: Floats,
        products: Floats,
        inverse: Floats,
        fuller: Floats,
        dof: Ints,
        weights: Floats,
    ) -> Lean | None:
        """Take the step from each unit's U'U, U'e and 1/H'X. None if no unit has an R_i."""
        usable = (dof >= 2) & (squares * inverse > _EXACT)
        weights = weights * usable
        if not weights.any():
            return None
        shares = 2 * (fuller * squares * inverse) ** 2
        gaps = products / np.where(usable, squares, np.inf)
        return cls(shares, gaps, weights / (weights @ (1 - shares)))

    @property
    def endogeneity(self) -> float:
        """ρ, the distance from the true slopes to the R_i."""
        return float(self.weights @ self.gaps)


class CorrectedFit(PanelFit):
    """The four steps. Without `kappa`, it is measured from how W and U persist.

    Attributes
    ----------
    endog, fitted, noise
        X; a basis of W in each unit; and U = X − W J, where J is `passed`.
    fuller, inverse
        Each unit's a_i, and (H'X)⁻¹ as (units, endogenous, endogenous).
    errors
        y − C δ − X b_i at Fuller's slopes, before step 4.
    lean
        Step 4, or None where it cannot be taken.
    """

    def __init__(
        self, panel: Panel, multiplicity: Floats | None = None, kappa: float | None = None
    ) -> None:
        super().__init__(panel, multiplicity)
        panel, groups = self.panel, self.panel.groups
        self.pooled = PooledFirstStage(panel, self.root)
        self.endog, outcome = panel.endog.copy(), panel.outcome.copy()
        for values in (self.endog, outcome):
            self.pooled.regression.basis.sweep(values)

        self.kappa = self._split(self.endog - self.pooled.residuals, kappa)
        dof = groups.counts - self.n_exogenous - len(self.endog)
        self.fuller = fuller_shares(self.kappa, dof)
        instruments = self.instruments
        self.inverse = np.linalg.inv(groups.dot(instruments[:, None], self.endog).T)

        # Row j of the estimators, summed against y − C δ, is each unit's j-th slope.
        estimators = combined(groups, instruments, self.inverse.T)
        del instruments
        outcome -= self._common_part(outcome, estimators)
        slopes = groups.dot(estimators, outcome)
        self.errors = outcome - combined(groups, self.endog, slopes)

        self.lean = None
        if len(slopes) == 1:
            squares, products = (groups.dot(self.noise[0], v) for v in (self.noise[0], self.errors))
            inverse = self.inverse[:, 0, 0]
            self.lean = Lean.of(squares, products, inverse, self.fuller, dof, panel.full_weights)
        if self.lean is not None:
            slopes = slopes - self.lean.endogeneity * self.lean.shares
        self.residuals = outcome - combined(groups, self.endog, slopes)
        self._slopes = slopes

        rest = self._rest()
        self.unit_params = np.concatenate([rest.unit_params[0], slopes])
        self.common_params, self.levels = rest.common_params[0], rest.levels[0]

    @property
    def instruments(self) -> Floats:
        """H = X − (1 − a_i) U."""
        return self.endog - self.panel.groups.spread(1 - self.fuller) * self.noise

    def _split(self, fitted: Floats, kappa: float | None) -> float:
        """Split X into its projection on W, which is `fitted`, and U. Return κ."""
        panel = self.panel
        self.fitted = UnitBasis(panel.groups, list(fitted), intercept=False, root=self.root)
        self.noise = self.endog.copy()
        self.passed = self.fitted.coefficients(self.fitted.sweep(self.noise))
        return inflation(panel.groups, panel.times, fitted, self.noise) if kappa is None else kappa

    def _common_part(self, outcome: Floats, estimators: Floats) -> Floats:
        """Step 3: return C δ, where Σ C'M_W (y − C δ − X b_i) = 0 and b_i depends on δ."""
        groups, basis = self.panel.groups, self.fitted
        axes = basis.combine(np.eye(basis.size)[:, :, None] * basis.scales)
        self.system = ObliqueRegression(
            self.pooled.regression, self.panel.effects, [*axes, *self.noise], [*axes, *estimators]
        )
        left = outcome - combined(groups, self.endog, groups.dot(estimators, outcome))
        basis.sweep(left)
        return self.system.fit(left[None])[0]

    def _rest(self) -> Solution:
        """Read the other coefficients off what the slopes and the residuals leave of y."""
        panel = self.panel
        left = panel.outcome - combined(panel.groups, panel.endog, self._slopes) - self.residuals
        return self.pooled.regression.solve(left[None], overwrite=True)

    @cached_property
    def open(self) -> tuple[Bools, Bools]:  # type: ignore[override]
        """Flag the own (own, units) and the common coefficients that the data leave open."""
        own, common = self.pooled.regression.arbitrary()
        return np.concatenate([own, ~np.isfinite(self._slopes)]), common
