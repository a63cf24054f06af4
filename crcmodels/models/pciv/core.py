"""The per-cluster IV estimator on arrays.

In unit i, y = X b_i + C δ + e and X = Z γ_i + C η + u, where C holds the common regressors and the
effects. Both stages are the one regression, and the estimate is a weighted mean of the b_i.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.regression import Solution, UnitRegression
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis


@dataclass(frozen=True)
class Panel:
    """The arrays of a model. A unit's own coefficients are: intercept, `varying`, `endog`."""

    groups: Groups
    outcome: Floats
    varying: Floats
    endog: Floats
    instruments: Floats
    common: Floats
    effects: tuple[tuple[Ints, int], ...]
    intercept: bool
    weights: Floats

    def repeated(self, multiplicity: Floats) -> tuple[Panel, Floats]:
        """Return the units with positive multiplicity, scaled by its root, and that root."""
        present = multiplicity > 0
        rows = np.flatnonzero(np.repeat(present, self.groups.counts))
        groups = Groups(self.groups.counts[present])
        root = groups.spread(np.sqrt(multiplicity[present]))
        blocks = self.outcome, self.varying, self.endog, self.instruments, self.common
        outcome, varying, endog, instruments, common = (b.take(rows, -1) * root for b in blocks)
        effects = tuple((codes[rows], size) for codes, size in self.effects)
        weights = (self.weights * multiplicity)[present]
        variables = outcome, varying, endog, instruments, common
        return Panel(groups, *variables, effects, self.intercept, weights), root


class Fit:
    """Both stages. Without endogenous regressors, `first` is None: the mean-group estimator."""

    def __init__(self, panel: Panel, multiplicity: Floats | None = None) -> None:
        self._root, self.present = None, np.ones(panel.groups.size, dtype=bool)
        if multiplicity is not None:
            (panel, self._root), self.present = panel.repeated(multiplicity), multiplicity > 0
        self.panel = panel
        self.shares = panel.weights / panel.weights.sum()
        self.n_exogenous = panel.intercept + len(panel.varying)

        self.first: Stage | None = None
        fitted = panel.endog
        if len(panel.endog):
            self.first = self._stage(panel.endog, panel.instruments)
            fitted = panel.endog - self.first.solution.residuals
        self.second = self._stage(panel.outcome[None], fitted)
        self.unit_params = self.second.solution.unit_params[0]
        self.common_params = self.second.solution.common_params[0]

    def _stage(self, outcomes: Floats, own: Floats) -> Stage:
        panel = self.panel
        variables = [*panel.varying, *own]
        basis = UnitBasis(panel.groups, variables, intercept=panel.intercept, root=self._root)
        regression = UnitRegression(basis, panel.effects, panel.common)
        return Stage(regression, regression.solve(outcomes))

    @cached_property
    def open(self) -> tuple[Bools, Bools]:
        """Flag the own (own, units) and the common coefficients that the data leave open."""
        own, common = (flags.copy() for flags in self.second.open)
        if self.first is not None:
            own[self.n_exogenous :] |= self.first.open[0][self.n_exogenous :].any(axis=0)
        return own, common

    @property
    def residuals(self) -> Floats:
        """The structural residuals y − X b_i − C δ."""
        residuals = self.second.solution.residuals[0]
        if self.first is None:
            return residuals
        slopes = self.panel.groups.spread(self.unit_params[self.n_exogenous :])
        return residuals - np.einsum("en,en->n", self.first.solution.residuals, slopes)

    def unit_std_errors(self, residuals: Floats) -> Floats:
        """Return each unit's classical standard errors, with the common coefficients as known."""
        groups, basis = self.panel.groups, self.second.regression.basis
        variances = groups.dot(residuals, residuals) / (groups.counts - basis.size)
        return np.sqrt(variances * basis.inverse_diagonal())


@dataclass(frozen=True)
class Stage:
    """One stage's regression and its solution."""

    regression: UnitRegression
    solution: Solution

    @cached_property
    def open(self) -> tuple[Bools, Bools]:
        """Flag the own and the common coefficients that the data leave open."""
        return self.regression.arbitrary()
