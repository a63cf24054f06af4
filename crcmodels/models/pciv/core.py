"""The per-cluster IV estimator of Bates and Kim, on arrays.

In unit i, y = X b_i + C δ + e and X = Z γ_i + C η + u, where C holds the common regressors and the
effects. Both stages are the one regression, and the estimate is a weighted mean of the b_i.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.regression import Solution, UnitRegression
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

_VARIABLES = ("outcome", "varying", "endog", "instruments", "common")


@dataclass(frozen=True)
class Panel:
    """The arrays of a model. A unit's own coefficients are: intercept, `varying`, `endog`.

    Attributes
    ----------
    weights
        Each unit's weight in the average.
    full_weights
        The same, before any units were left out of the average alone.
    times
        Each row's place in the calendar, if that is known.
    """

    groups: Groups
    outcome: Floats
    varying: Floats
    endog: Floats
    instruments: Floats
    common: Floats
    effects: tuple[tuple[Ints, int], ...]
    intercept: bool
    weights: Floats
    full_weights: Floats
    times: Ints | None

    def take(self, rows: Ints, groups: Groups) -> Panel:
        """Keep these `rows`, which form `groups`."""
        return replace(
            self,
            groups=groups,
            effects=tuple((codes[rows], size) for codes, size in self.effects),
            times=None if self.times is None else self.times[rows],
            **{name: getattr(self, name).take(rows, -1) for name in _VARIABLES},
        )

    def repeated(self, multiplicity: Floats) -> tuple[Panel, Floats]:
        """Return the units with positive multiplicity, scaled by its root, and that root."""
        present = multiplicity > 0
        rows = np.flatnonzero(np.repeat(present, self.groups.counts))
        panel = self.take(rows, Groups(self.groups.counts[present]))
        root = panel.groups.spread(np.sqrt(multiplicity[present]))
        for name in _VARIABLES:
            getattr(panel, name)[...] *= root
        weights, full = ((w * multiplicity)[present] for w in (self.weights, self.full_weights))
        return replace(panel, weights=weights, full_weights=full), root


class PanelFit:
    """What the paper's fit and the corrected ones share. Units cover those that are `present`.

    Attributes
    ----------
    unit_params, common_params, levels
        The coefficients: (own, units), of the common regressors, and of the effects.
    residuals
        The structural residuals y − X b_i − C δ.
    open
        Flags of the own and the common coefficients that the data leave open.
    """

    unit_params: Floats
    common_params: Floats
    levels: Floats
    residuals: Floats
    open: tuple[Bools, Bools]

    def __init__(self, panel: Panel, multiplicity: Floats | None = None) -> None:
        self.root, self.present = None, np.ones(panel.groups.size, dtype=bool)
        if multiplicity is not None:
            (panel, self.root), self.present = panel.repeated(multiplicity), multiplicity > 0
        self.panel = panel
        self.shares = panel.weights / panel.weights.sum()
        self.n_exogenous = panel.intercept + len(panel.varying)


class Fit(PanelFit):
    """Both stages. Without endogenous regressors, `first` is None: the mean-group estimator."""

    def __init__(self, panel: Panel, multiplicity: Floats | None = None) -> None:
        super().__init__(panel, multiplicity)
        panel = self.panel
        self.first: Stage | None = None
        fitted = panel.endog
        if len(panel.endog):
            self.first = Stage.of(panel, panel.endog, panel.instruments, self.root)
            fitted = panel.endog - self.first.solution.residuals
        self.second = Stage.of(panel, panel.outcome[None], fitted, self.root)
        self.unit_params = self.second.solution.unit_params[0]
        self.common_params = self.second.solution.common_params[0]
        self.levels = self.second.solution.levels[0]

    @cached_property
    def open(self) -> tuple[Bools, Bools]:  # type: ignore[override]
        """Flag the own (own, units) and the common coefficients that the data leave open."""
        own, common = (flags.copy() for flags in self.second.open)
        if self.first is not None:
            own[self.n_exogenous :] |= self.first.open[0][self.n_exogenous :].any(axis=0)
        return own, common

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        """The structural residuals y − X b_i − C δ."""
        residuals = self.second.solution.residuals[0]
        if self.first is None:
            return residuals
        slopes = self.unit_params[self.n_exogenous :]
        return residuals - combined(self.panel.groups, self.first.solution.residuals, slopes)


@dataclass(frozen=True)
class Stage:
    """One stage's regression and its solution."""

    regression: UnitRegression
    solution: Solution

    @classmethod
    def of(cls, panel: Panel, outcomes: Floats, own: Floats, root: Floats | None = None) -> Stage:
        """Regress `outcomes` on the common part, and by unit on its exogenous terms and `own`."""
        regression = regression_on(panel, own, root)
        return cls(regression, regression.solve(outcomes))

    @cached_property
    def open(self) -> tuple[Bools, Bools]:
        """Flag the own and the common coefficients that the data leave open."""
        return self.regression.arbitrary()


def regression_on(panel: Panel, own: Floats, root: Floats | None) -> UnitRegression:
    """Return the regression on the common part, and by unit on its exogenous terms and `own`."""
    basis = UnitBasis(panel.groups, [*panel.varying, *own], intercept=panel.intercept, root=root)
    return UnitRegression(basis, panel.effects, panel.common)


def combined(groups: Groups, variables: Floats, coefficients: Floats) -> Floats:
    """Return X_i b_i, for `variables` (k, rows) and each unit's `coefficients` (..., k, units)."""
    return np.einsum("kn,...kn->...n", variables, groups.spread(coefficients))
