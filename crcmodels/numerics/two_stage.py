"""Pooled two-stage least squares with absorbed effects, and its scores (Lee 2018)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis


@dataclass(frozen=True)
class Pooled:
    """The arrays of a pooled model.

    With `intercepts`, each of `groups` has one. A single group is the ordinary intercept. Each
    group also has its own absorbed coefficient on any `slopes`, (variables, rows).
    """

    outcome: Floats
    exog: Floats
    endog: Floats
    instruments: Floats
    groups: Groups
    intercepts: bool
    effects: tuple[tuple[Ints, int], ...]
    weights: Floats | None
    slopes: Floats | None = None

    @property
    def plain_intercept(self) -> bool:
        """Whether there is one intercept, and no effect that makes it arbitrary."""
        alone = not self.effects and self.slopes is None
        return self.intercepts and self.groups.size == 1 and alone

    def row_weights(self, multiplicity: Floats | None) -> Floats | None:
        """Combine the model's weights with a multiplicity for each row."""
        if multiplicity is None or self.weights is None:
            return self.weights if multiplicity is None else multiplicity
        return self.weights * multiplicity

    def absorber(self, root: Floats | None) -> Absorber:
        """Return what removes the effects from rows that are multiplied by `root`."""
        own = [] if self.slopes is None else [*(self.slopes * (1 if root is None else root))]
        return Absorber(
            UnitBasis(self.groups, own, intercept=self.intercepts, root=root), self.effects
        )


class TwoStage:
    """A fit of `Pooled`. Every row-length attribute is multiplied by the root of the weights.

    Attributes
    ----------
    first
        Decomposition of the exogenous regressors, then the instruments, net of the effects.
    second
        Decomposition of the regressors' coordinates on `first.basis`.
    slopes
        Coefficients of the exogenous, then the endogenous regressors; zero where not kept.
    """

    def __init__(self, data: Pooled, multiplicity: Floats | None = None) -> None:
        self.data = data
        weights = data.row_weights(multiplicity)
        self.root = None if weights is None else np.sqrt(weights)
        self.absorber = data.absorber(self.root)

        stacked = np.concatenate([data.outcome[None], data.endog, data.exog, data.instruments])
        if self.root is not None:
            stacked *= self.root
        self._absorbed, floor = self.absorber.absorb(stacked, overwrite=True)
        k, m = len(data.exog), len(data.endog)
        outcome, self.endog, exogenous = np.split(self._absorbed.residuals, [1, 1 + m])
        self.outcome, self.exog, self.instruments = outcome[0], exogenous[:k], exogenous[k:]
        self._regressors = np.r_[1 + m : 1 + m + k, 1 : 1 + m]
        self._outcome_floor = floor[0]
        self.endog_absorbed: Bools = norms(self.endog) <= floor[1 : 1 + m]

        self.first = orthogonalize(exogenous, floor[1 + m :])
        self.n_exog = int(self.first.kept[:k].sum())
        self.projected = self.first.coordinates(self._absorbed.residuals[: 1 + m + k])
        self._floor = floor[self._regressors]
        self.second = orthogonalize(self.projected[self._regressors], self._floor)
        self.slopes = self.second.coefficients(self.second.coordinates(self.projected[0]))
        self.residuals = self.outcome - self.slopes[:k] @ self.exog - self.slopes[k:] @ self.endog

    @property
    def exact(self) -> bool:
        """Whether the residuals are no more than rounding error."""
        return bool(norms(self.residuals) <= self._outcome_floor)

    @property
    def excluded(self) -> Floats:
        """An orthonormal basis of the instruments, net of the exogenous regressors."""
        return self.first.basis[self.n_exog :]

    @property
    def explained(self) -> Floats:
        """The endogenous regressors' coordinates on `excluded`."""
        return self.projected[1 : 1 + len(self.endog), self.n_exog :]

    @cached_property
    def first_residuals(self) -> Floats:
        """The first-stage residuals, x - x̂."""
        return self.endog - self.projected[1 : 1 + len(self.endog)] @ self.first.basis

    def net_of_exog(self, values: Floats) -> Floats:
        """Remove the exogenous regressors from values that are already net of the effects."""
        basis = self.first.basis[: self.n_exog]
        return values - (values @ basis.T) @ basis

    def effects(self) -> tuple[Floats, list[Floats]]:
        """Return the groups' intercepts and slopes, (variables, groups), and the other effects."""
        loadings = np.zeros(len(self._absorbed.levels))
        loadings[0], loadings[self._regressors] = 1, -self.slopes
        levels, solver = loadings @ self._absorbed.levels, self.absorber.effects
        own = self.absorber.basis.coefficients(
            np.tensordot(loadings, self._absorbed.coordinates, 1)
        )
        return own, [] if solver is None else solver.split(levels)

    @cached_property
    def _to_params(self) -> Floats:
        """The matrix that turns a change in the kept slopes into a change in `params`."""
        identity = np.eye(len(self.slopes))[:, self.second.kept]
        if not self.data.plain_intercept:
            return identity
        means = self._absorbed.coordinates[self._regressors, 0, 0]
        return np.vstack([-means @ identity, identity])

    @property
    def params(self) -> Floats:
        """The plain intercept, if any, then `slopes`; NaN where the data leave them open."""
        slopes = self.slopes
        if not self.second.kept.all():
            entangled = self.second.entangled(self.projected[self._regressors], self._floor)
            slopes = np.where(entangled, np.nan, slopes)
        if not self.data.plain_intercept:
            return slopes
        means = self._absorbed.coordinates[self._regressors, 0, 0]
        intercept = self.effects()[0][0] if not (np.isnan(slopes) * means).any() else np.nan
        return np.append(intercept, slopes)

    def outcome_weights(self) -> Floats:
        """Return (X̂'X̂)⁻¹ X̂', whose product with the outcome is `params`."""
        weights = (self._to_params @ self.second.inverse @ self.second.basis) @ self.first.basis
        if self.data.plain_intercept:
            weights[0] += (1 if self.root is None else self.root) / self.absorber.basis.mass
        return weights

    def scores(self) -> Floats:
        """Return (X̂'X̂)⁻¹ (x̂ e + (x - x̂) ẽ), where ẽ is the part of e that Z explains.

        This is Lee's equation (2.18). The second term vanishes under exact identification.
        """
        conventional = self.outcome_weights()
        conventional *= self.residuals
        return self.with_lees_term(conventional)

    def with_lees_term(self, conventional: Floats) -> Floats:
        """Return `scores` from their first term: the same array, if there is no second."""
        if len(self.excluded) <= len(self.endog):
            return conventional
        misfit = (self.excluded @ self.residuals) @ self.excluded
        bread = self.second.coefficients(self._to_params @ self.second.inverse)
        term = bread[:, len(self.exog) :] @ (self.first_residuals * misfit)
        term += conventional
        return term
