"""The per-cluster IV estimator and its scores, on arrays.

In unit i, y = X b_i + C δ + e and X = Z γ_i + C η + u, where C holds the common regressors and the
effects. Both stages are the one regression, and the estimate is a weighted mean of the b_i.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.regression import Solution, UnitRegression
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# Scores are computed for a few coefficients at a time, in arrays of about this size.
_CELLS = 2_000_000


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
        self._root = None
        self.present: Bools | slice = slice(None) if multiplicity is None else multiplicity > 0
        self._all_units = panel.groups.size
        if multiplicity is not None:
            panel, self._root = panel.repeated(multiplicity)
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

    def average(self, own: Ints, scores: bool, traits: Floats | None = None) -> Estimate:
        """Average the `own` coefficients over units, or regress each on the units' `traits`."""
        if traits is None:
            traits, loadings = np.ones((1, len(self.shares))), self.shares[None]
        else:
            traits, root = traits[:, self.present], np.sqrt(self.shares)
            lengths = np.linalg.norm(traits * root, axis=1)[:, None]
            if not lengths.all() or np.linalg.matrix_rank(traits * root / lengths) < len(traits):
                raise np.linalg.LinAlgError("The traits are collinear.")
            loadings = np.linalg.pinv((traits * root / lengths).T) * root / lengths
        values = self.unit_params[own]
        params = values @ loadings.T
        result = None
        if scores:
            direct = (values - params @ traits)[:, None] * loadings
            picks = np.eye(len(self.unit_params))[own]
            weights = (picks[:, None, :, None] * loadings[:, None]).reshape(
                -1, *self.unit_params.shape
            )
            shared = self._propagate(weights, np.zeros((len(weights), len(self.common_params))))
            result = self._on_all_units(direct.reshape(shared.shape) + shared)
        params[self.open[0][own][:, self.shares > 0].any(axis=1)] = np.nan
        return Estimate(params.ravel(), result)

    def common(self, which: Ints, scores: bool) -> Estimate:
        """Return these common coefficients."""
        params = np.where(self.open[1], np.nan, self.common_params)[which]
        if not scores:
            return Estimate(params)
        own = np.broadcast_to(0.0, (len(which), *self.unit_params.shape))
        picks = np.eye(len(self.common_params))[which]
        return Estimate(params, self._on_all_units(self._propagate(own, picks)))

    def _propagate(self, own: Floats, common: Floats) -> Floats:
        """Return what each unit adds to linear combinations of the second stage's coefficients.

        A combination is h'y, where h and the units' multipliers λ come from one adjoint solve.
        Unit i moves it by h_i'r_i directly, and by moving X̂. Its gradient with respect to column
        e of X̂ is g = r λ_e − h b_e, and X̂ moves by the first-stage projection P of u_i, which
        adds (P g)_i' u_i.
        """
        groups, residuals = self.panel.groups, self.second.solution.residuals[0]
        scores = np.empty((len(own), groups.size))
        size = max(_CELLS // groups.rows, 1)
        for at in (slice(start, start + size) for start in range(0, len(own), size)):
            weights, multipliers = self.second.regression.represent(own[at], common[at])
            scores[at] = groups.dot(weights, residuals)
            if self.first is None:
                continue
            for e, errors in enumerate(self.first.solution.residuals, self.n_exogenous):
                gradient = groups.spread(multipliers[:, e])
                gradient *= residuals
                gradient -= weights * groups.spread(self.unit_params[e])
                scores[at] += groups.dot(gradient, errors)
                left = self.first.regression.solve(gradient, overwrite=True).residuals
                scores[at] -= groups.dot(left, errors)
        return scores

    def _on_all_units(self, scores: Floats) -> Floats:
        full = np.zeros((len(scores), self._all_units))
        full[:, self.present] = scores
        return full

    def leverage(self, which: Ints) -> Floats:
        """Return Σ h² in each unit, for the weights h that these common coefficients put on y."""
        own, picks = np.zeros((1, *self.unit_params.shape)), np.eye(len(self.common_params))
        weights = (self.second.regression.represent(own, picks[[j]])[0][0] for j in which)
        return np.array([self.panel.groups.dot(h, h) for h in weights]).reshape(
            -1, len(self.shares)
        )

    def bates_kim_scores(self, own: Ints) -> tuple[Floats, Floats]:
        """Return w_i d_i and w_i a_i of the paper's equation (4)."""
        basis, values = self.second.regression.basis, self.unit_params[own]
        noise = basis.coefficients(basis.sweep(self.residuals.copy()))[own]
        return (values - (values @ self.shares)[:, None]) * self.shares, noise * self.shares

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


def report(fit: Fit, own: Ints, common: Ints, scores: bool) -> Estimate:
    """Return the averages of `own`, then the `common` coefficients."""
    return Estimate.joined([fit.average(own, scores), fit.common(common, scores)])


def estimate(
    panel: Panel, own: Ints, common: Ints, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Fit and `report`."""
    return report(Fit(panel, multiplicity), own, common, scores)


def mechanisms(
    panel: Panel, own: Ints, traits: Floats, multiplicity: Floats | None, scores: bool
) -> Estimate:
    """Fit, and regress the `own` coefficients on the units' `traits`."""
    return Fit(panel, multiplicity).average(own, scores, traits)
