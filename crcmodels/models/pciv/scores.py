"""The scores of linear combinations of a fit's coefficients, by running each fit backwards.

A combination loads on the units' own coefficients, (combinations, own, units), and on the common
ones, (combinations, common). Its scores are its derivatives by the units' multiplicities, with the
loadings held fixed. Each costs one adjoint solve, so the time is linear in the rows.
"""

from __future__ import annotations

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.models.pciv.core import Fit, PanelFit, combined
from crcmodels.models.pciv.corrected import CorrectedFit, Lean, PooledFirstStage
from crcmodels.models.pciv.half_panel import FACTORS, HalfPanelFit, halves
from crcmodels.numerics.types import Floats, Ints

# Scores are computed for a few combinations at a time, in arrays of about this size.
_CELLS = 2_000_000


def propagate(fit: PanelFit, own: Floats, common: Floats | None = None) -> Floats:
    """Return what each unit adds to the combinations through what all units share."""
    common = np.zeros((len(own), len(fit.common_params))) if common is None else common
    if isinstance(fit, HalfPanelFit):
        return np.tensordot(FACTORS, [propagate(part, own, common) for part in fit.parts], 1)
    scores = np.zeros((len(own), len(fit.shares)))
    size = max(_CELLS // fit.panel.groups.rows, 1)
    for at in (slice(start, start + size) for start in range(0, len(own), size)):
        if isinstance(fit, CorrectedFit):
            scores[at] = _corrected(fit, own[at], common[at])
        elif isinstance(fit, Fit):
            scores[at] = _two_stages(fit, own[at], common[at])
    return scores


def _two_stages(fit: Fit, own: Floats, common: Floats) -> Floats:
    """Run the paper's estimator backwards.

    A combination is h'y, where h and the units' multipliers λ come from one adjoint solve.
    Unit i moves it by h_i'r_i directly, and by moving X̂. Its gradient with respect to column
    e of X̂ is g = r λ_e − h b_e, and X̂ moves by the first-stage projection P of u_i, which
    adds (P g)_i' u_i.
    """
    groups, residuals = fit.panel.groups, fit.second.solution.residuals[0]
    weights, multipliers = fit.second.regression.represent(own, common)
    scores = groups.dot(weights, residuals)
    if fit.first is None:
        return scores
    for e, errors in enumerate(fit.first.solution.residuals, fit.n_exogenous):
        gradient = groups.spread(multipliers[:, e])
        gradient *= residuals
        for at, units, block in groups.blocks():
            gradient[:, at] -= weights[:, at] * block.spread(fit.unit_params[e, units])
        scores += groups.dot(gradient, errors)
        left = fit.first.regression.solve(gradient, overwrite=True).residuals
        scores -= groups.dot(left, errors)
    return scores


def _corrected(fit: CorrectedFit, own: Floats, common: Floats) -> Floats:
    """Run the corrected estimator backwards, from its last step to its first.

    Write r = y − C δ, e = r − X b, and e = W f + ẽ. Along the way a combination has loadings λ
    on the slopes and ν on r, and a gradient with respect to each column of W of the form
    U·`on_noise` + ẽ·`on_errors` − M_W s·f. Here s = C τ, for the multipliers τ of step 3.
    """
    groups, regression, basis = fit.panel.groups, fit.pooled.regression, fit.fitted
    errors = fit.errors.copy()
    explained = basis.coefficients(basis.sweep(errors))
    on_slopes, on_outcome = own[:, fit.n_exogenous :], np.zeros((len(own), groups.rows))
    on_noise, on_errors = np.zeros((2, *on_slopes.shape))
    scores: Floats = np.zeros((len(own), groups.size))

    # The exogenous and common coefficients are those of y − X b − (the residuals).
    if own[:, : fit.n_exogenous].any() or common.any():
        on_outcome -= regression.represent(own[:, : fit.n_exogenous], common)[0]
        within = regression.basis.combine(regression.basis.sweep(on_outcome))
        on_slopes = on_slopes + groups.dot(within[:, None], fit.panel.endog)

    if fit.lean is not None:
        on_slopes, on_ratio, on_noise, scores = _lean(fit, fit.lean, on_slopes, explained)
        on_outcome += combined(groups, fit.noise, on_ratio)
        on_errors -= fit.passed[0] * on_ratio

    # Steps 3 and 2. The slopes' multipliers are q = (H'X)⁻¹ (λ − U's).
    on_outcome += combined(groups, fit.instruments, _solved(fit, on_slopes))
    shared = fit.system.fit(np.negative(on_outcome, out=on_outcome), transposed=True)
    scores += groups.dot(shared, errors)
    kept = (1 - fit.fuller) * _solved(fit, on_slopes - groups.dot(shared[:, None], fit.noise))
    on_errors += np.einsum("ewu,keu->kwu", fit.passed, kept)
    on_errors -= basis.coefficients(basis.sweep(shared))

    # Step 1. Unit i moves W by the projection P of its residuals v_i, which adds (P g)_i' v_i.
    for w, residuals in enumerate(fit.pooled.residuals):
        gradient = combined(groups, fit.noise, on_noise + kept * explained[w])
        gradient += errors * groups.spread(on_errors[:, w])
        gradient -= shared * groups.spread(explained[w])
        scores += groups.dot(gradient, residuals)
        left, instruments = regression.solve(gradient, overwrite=True), fit.pooled.instruments
        scores -= groups.dot(left.residuals, residuals)
        scores += instruments.coordinates(left.residuals) @ groups.dot(instruments.basis, residuals)
    return scores


def _solved(fit: CorrectedFit, loadings: Floats) -> Floats:
    return np.einsum("uab,kbu->kau", fit.inverse, loadings)


def _lean(
    fit: CorrectedFit, lean: Lean, on_slopes: Floats, explained: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Run step 4 backwards, from loadings on b_i − ρ ℓ_i.

    Return the loadings on b_i and on U'r, the multiple of U in the gradient with respect to W,
    and what each unit adds to ρ directly. With Q = U'U, dQ = −2 J U'dW.
    """
    groups, rho, passed = fit.panel.groups, lean.endogeneity, fit.passed[0]
    squares, total = groups.dot(fit.noise, fit.noise), groups.dot(fit.endog, fit.endog)
    on_gaps = -(on_slopes @ lean.shares)[..., None] * lean.weights
    on_ratio = on_gaps / np.where(lean.weights != 0, squares, np.inf)
    slope_of_shares = 4 * fit.fuller**2 * squares * total * fit.inverse[:, 0, 0] ** 3
    on_noise = on_ratio * (2 * passed * lean.gaps - explained)
    on_noise -= 2 * passed * rho * (on_gaps - on_slopes) * slope_of_shares
    direct = on_gaps[:, 0] * (lean.gaps - rho * (1 - lean.shares))
    return on_slopes - on_gaps, on_ratio, on_noise, direct


def pooled_coefficients(pooled: PooledFirstStage) -> list[Estimate]:
    """Return, for each endogenous regressor, the instruments' coefficients in step 1."""
    groups, instruments = pooled.regression.basis.groups, pooled.instruments
    return [
        Estimate(params, instruments.coefficients(groups.dot(instruments.basis, residuals).T).T)
        for params, residuals in zip(pooled.params, pooled.residuals, strict=True)
    ]


def leverage(fit: Fit, which: Ints) -> Floats:
    """Return Σ h² in each unit, for the weights h that these common coefficients put on y."""
    own, picks = np.zeros((1, *fit.unit_params.shape)), np.eye(len(fit.common_params))
    weights = (fit.second.regression.represent(own, picks[[j]])[0][0] for j in which)
    return np.array([fit.panel.groups.dot(h, h) for h in weights]).reshape(-1, len(fit.shares))


def noise_weights(fit: PanelFit, j: int) -> Floats:
    """Return the weights h with which errors move own coefficient `j`: by h_i'e_i in unit i."""
    groups, pick = fit.panel.groups, np.zeros_like(fit.unit_params)
    pick[j] = 1
    if isinstance(fit, Fit):
        basis = fit.second.regression.basis
        return basis.combine(basis.dual(pick))
    if isinstance(fit, CorrectedFit):
        basis, at = fit.pooled.regression.basis, fit.n_exogenous
        weights = basis.combine(basis.dual(pick[:at]))
        on_slopes = pick[at:] - groups.dot(weights, fit.panel.endog)
        return weights + combined(groups, fit.instruments, _solved(fit, on_slopes[None])[0])
    weights = np.zeros(groups.rows)
    if isinstance(fit, HalfPanelFit):
        rows = [np.arange(groups.rows), *(rows for rows, _ in halves(fit.panel))]
        for factor, part, at_rows in zip(FACTORS, fit.parts, rows, strict=True):
            weights[at_rows] += factor * noise_weights(part, j)
    return weights
