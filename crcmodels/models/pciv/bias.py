"""Estimates of the bias of PCIV's average slopes, which decide whether a fit warns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.models.pciv.core import Fit
from crcmodels.models.pciv.persistence import inflation
from crcmodels.models.pciv.strength import Strength
from crcmodels.numerics.types import Bools, Floats

# Nagar's expansion fails in a unit whose fitted regressor has less than five times the variance
# that chance would give it.
_EXPANSION_HOLDS = 0.2
# The width of the normal kernel that finds the units at a threshold, in t statistics.
_KERNEL = 0.5


@dataclass(frozen=True)
class Bias:
    """The small-sample bias of the paper's estimator, by endogenous regressor.

    Attributes
    ----------
    size
        The bias of the average, from all but the weakest units.
    lean
        How far the average has gone from the truth towards OLS: 1 for an irrelevant instrument.
    kappa
        The factor by which serial correlation multiplies both.
    pull
        How a chance fit of a unit's instruments to its errors moves the average, (endogenous,
        units). Without a common part it is w_i / X̂_i'X̂_i.
    """

    size: Floats
    lean: Floats
    kappa: float
    pull: Floats

    @classmethod
    def of(cls, fit: Fit) -> Bias:
        """Approximate the bias as Nagar (1959) does for 2SLS.

        With L instruments and m regressors, a unit's own slopes have the bias (L − m − 1) (X̂'X̂)⁻¹
        cov(u, e). Where part of X̂ is common, only the share s that the unit's instruments span is
        taken back, and (L − m s) cov(u, e) reaches the average through the multipliers λ. The
        residuals understate cov(u, e) by the bias times var(u), which is put back. None of this
        shrinks as units are added.
        """
        stage, at = Strength.of(fit).stage, fit.n_exogenous
        first, second = stage.regression.basis, fit.second.regression
        groups, errors = fit.panel.groups, stage.solution.residuals
        loadings = np.eye(len(fit.unit_params))[at:, :, None]
        each = second.basis.dual(loadings * np.ones(groups.size))
        local = second.basis.coefficients(each)[:, at:]
        no_common = np.zeros((len(errors), len(second.kept)))
        multipliers = second.represent(loadings * fit.shares, no_common)[1][:, at:]
        instruments, fitted = _stacked(first.vectors[at:]), _stacked(second.basis.vectors[at:])
        spanned = (groups.dot(fitted[:, None], instruments) * first.scales[at:]) ** 2
        share = (spanned.sum(axis=1) / second.basis.squares[at:]).mean(axis=0)

        kappa = inflation(groups, fit.panel.times, instruments, errors, debiased=True)
        dof = groups.counts - first.size
        factor = np.minimum(kappa, dof) / dof
        variances = groups.dot(errors, errors) * factor
        weights = (
            multipliers * (len(instruments) - len(errors) * share) - local * fit.shares * share
        )
        holds = np.einsum("eeu,eu->u", local, variances) * share < _EXPANSION_HOLDS
        lean = np.einsum("eeu,eu->e", weights, variances * holds)
        size = np.einsum("jeu,eu->j", weights, groups.dot(errors, fit.residuals) * factor * holds)
        size /= np.where(lean < 1, 1 - lean.clip(0), np.nan)
        return cls(size, lean, kappa, np.einsum("eeu->eu", multipliers))


def _stacked(vectors: list[Floats | None]) -> Floats:
    """Put vectors in the rows of an array, without copying a single one."""
    return np.asarray(vectors[0])[None] if len(vectors) == 1 else np.array(vectors)


def selection_bias(fit: Fit, bias: Bias, chosen: Bools, min_f: float, direction: int) -> float:
    """Return what choosing units by their own F adds to the bias of one regressor's average slope.

    A unit at the threshold gets in when its instruments happen to fit u, and then they fit e too.
    By Stein's identity that adds ρ_i K(t_i − c) / t_i for each unit, over the share chosen. Here
    t_i is the root of the Wald statistic, c its threshold, K a normal kernel, and ρ_i the slope of
    e on u. A common part scales the term by the unit's `pull`. `direction` is the sign that the
    first stage must have, or zero.
    """
    strength, groups = Strength.of(fit), fit.panel.groups
    errors, count = strength.stage.solution.residuals[0], len(fit.panel.instruments)
    wald, variances = count * strength.classical_f()[0], groups.dot(errors, errors) / strength.dof
    t = np.sqrt(wald) * (np.sign(direction * strength.unit_params[0, 0]) if direction else 1)
    width = _KERNEL * np.sqrt(bias.kappa)
    density = (
        np.exp(-0.5 * ((t - np.sqrt(count * min_f)) / width) ** 2) / width / np.sqrt(2 * np.pi)
    )
    covariances = groups.dot(errors, fit.residuals) / strength.dof
    terms = bias.kappa * bias.pull[0] * covariances * wald * density / np.maximum(t, 1)
    # Below t = 1 a unit's residuals say nothing about its errors.
    return float(terms[(wald > 1) & (variances > 0)].sum() / fit.shares[chosen].sum())
