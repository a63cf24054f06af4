"""Bootstrap and jackknife draws of PCIV, from what each unit contributes to every draw.

The steps are those of `core` and `corrected`, on the short rows of `numerics.reweighting`. A draw
that is close to singular, and a design that does not condense, are fitted row by row.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from crcmodels.inference.contract import Estimate, Estimator, Staged, Step
from crcmodels.models.pciv.averages import Method, estimate, on_all_units
from crcmodels.models.pciv.core import Panel
from crcmodels.models.pciv.corrected import Lean, fuller_shares
from crcmodels.models.pciv.half_panel import FACTORS, halves
from crcmodels.numerics.orthogonal import noise_floor, norms
from crcmodels.numerics.reweighting import (
    MARGIN,
    Condensed,
    Delicate,
    Fitted,
    Reweighted,
    combine,
    inner,
    orthonormal,
    solve,
)
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# From a draw's own coefficients (own, units), its common ones and its multiplicities.
Finish = Callable[[Floats, Floats, Floats], Estimate]


def estimator(method: Method, panel: Panel, own: Ints, common: Ints) -> Staged:
    """Return the estimator of the averages of `own`, then the `common` coefficients."""
    whole = partial(estimate, method, panel, own, common)
    return staged(method, panel, whole, partial(_report, panel.weights, own, common))


def staged(method: Method, panel: Panel, whole: Estimator, finish: Finish) -> Staged:
    """Return `whole`, with draws that `finish` makes from the coefficients that `Refit` gives."""
    unpack = partial(_unpack, len(panel.common), finish)
    return Staged(whole, Refit(method, panel).prepared, unpack, "coefficients")


class Refit:
    """The coefficients at any multiplicities: every unit's own, then the common ones, in a vector.

    An absent unit has zeros. A coefficient that the draw leaves open is NaN, and one that the full
    sample leaves open too is NaN or arbitrary.
    """

    def __init__(self, method: Method, panel: Panel) -> None:
        self._method, self._panel = method, panel

    def prepared(self) -> Refit:
        """Do now, and not at the first call, the work that all draws share."""
        _ = self._shortcut
        return self

    @cached_property
    def _shortcut(self) -> Step | None:
        method, panel = self._method, self._panel
        fuller = method.corrected and len(panel.endog)
        if not (fuller or panel.effects or len(panel.common)):
            # Nothing ties one unit's coefficients to another's.
            return partial(_present, self._by_rows(None).reshape(-1, panel.groups.size))
        if method.corrected and not fuller:
            parts = [panel, *(panel.take(*half) for half in halves(panel))]
            return partial(_jackknifed, [Refit(Method(), part).prepared() for part in parts])
        with suppress(Delicate):
            if not fuller or method.kappa is not None:
                return _Quick(panel, method.kappa if fuller else None).fit
        return None

    def __call__(self, multiplicity: Floats) -> Floats:
        """Fit."""
        if self._shortcut is not None:
            with suppress(Delicate):
                return self._shortcut(multiplicity)
        return self._by_rows(multiplicity)

    def unit_params(self, multiplicity: Floats | None) -> Floats:
        """Return only the units' own coefficients, (own, units), with NaN for absent units."""
        counts = np.ones(self._panel.groups.size) if multiplicity is None else multiplicity
        own, _ = _split(self(counts), len(self._panel.common), len(counts))
        return np.where(counts > 0, own, np.nan)

    def _by_rows(self, multiplicity: Floats | None) -> Floats:
        fit = self._method.fit(self._panel, multiplicity)
        own = on_all_units(fit, np.where(fit.open[0], np.nan, fit.unit_params))
        return np.append(own, np.where(fit.open[1], np.nan, fit.common_params))


def _present(fixed: Floats, multiplicity: Floats) -> Floats:
    return np.where(multiplicity > 0, fixed, 0).ravel()


def _jackknifed(parts: list[Refit], multiplicity: Floats) -> Floats:
    return np.dot(FACTORS, [part(multiplicity) for part in parts])


class _Quick:
    """The paper's estimator, or with `kappa` the corrected one, on short rows."""

    def __init__(self, panel: Panel, kappa: float | None) -> None:
        groups, m, self._kappa = panel.groups, len(panel.endog), kappa
        basis = UnitBasis(groups, list(panel.varying), intercept=panel.intercept)
        if basis.deficient.any():
            raise Delicate
        variables = panel.outcome[None], panel.endog, panel.instruments
        self._condensed = condensed = Condensed(basis, panel.effects, panel.common, variables)
        self._x, self._z = slice(1, 1 + m), slice(1 + m, None)
        self._dof, self._weights = groups.counts - basis.size - m, panel.full_weights
        # Row j holds each unit's coefficients for its j-th exogenous basis vector.
        self._to_params = basis.coefficients(np.eye(basis.size)[:, :, None] * np.ones(groups.size))

        own = condensed.coordinates[condensed.n_common :] ** 2 * basis.squares
        values = condensed.values[condensed.n_common :]
        raw, centred = (norms(values) ** 2 + own[:, j:].sum(1) for j in (0, int(panel.intercept)))
        self._floor = MARGIN * noise_floor(np.sqrt(raw), np.sqrt(centred))
        self._instruments = orthonormal(values[self._z], self._floor[self._z] / MARGIN)

    def fit(self, multiplicity: Floats) -> Floats:
        draw, kappa = Reweighted(self._condensed, multiplicity), self._kappa
        slopes: Floats
        if not len(self._instruments):
            fitted, slopes = draw.regress(draw.variables), np.empty((0, len(draw.present)))
        else:
            fitted, slopes = self._two_stages(draw) if kappa is None else self._fuller(draw, kappa)
        # The exogenous terms fit what the common part and the slopes leave of the outcome.
        left = draw.coordinates[0] - draw.common_coordinates(fitted)[0]
        left -= np.einsum("eu,eju->ju", slopes, draw.coordinates[self._x])
        own = np.zeros((len(left) + len(slopes), len(multiplicity)))
        own[: len(left), draw.present] = np.einsum(
            "jku,ju->ku", self._to_params[..., draw.present], left
        )
        own[len(left) :, draw.present] = slopes
        return np.append(own, self._condensed.to_common @ fitted.common[0])

    def _two_stages(self, draw: Reweighted) -> tuple[Fitted, Floats]:
        endog, instruments = draw.variables[self._x], self._instruments.take(draw.present, axis=1)
        x_hat = endog - _residuals(draw.regress(endog, instruments).net, instruments)
        basis = self._basis(draw, x_hat)
        second = draw.regress(draw.variables[:1], basis)
        inverse, coordinates = _inverses(inner(basis, x_hat)), inner(second.net, basis)[0]
        return second, np.einsum("eju,ju->eu", inverse, coordinates)

    def _fuller(self, draw: Reweighted, kappa: float) -> tuple[Fitted, Floats]:
        endog, dof = draw.variables[self._x], self._dof[draw.present]
        basis = self._basis(draw, endog - self._pooled_residuals(draw))
        noise, fuller = _residuals(endog, basis), fuller_shares(kappa, dof)
        instruments = endog - (1 - fuller[:, None]) * noise
        inverse = _inverses(inner(instruments, endog))
        estimators = combine(inverse, instruments)
        # The lengths of X cancel in LR'. They free the equations of its units of measurement.
        lengths = norms(endog)[..., None]
        left = np.concatenate([basis, noise / lengths])
        fitted = draw.regress(
            draw.variables[:1], left, np.concatenate([basis, estimators * lengths])
        )
        slopes = inner(fitted.net, estimators)[0]
        if len(slopes) == 1:
            errors = fitted.net - combine(slopes[None], endog)
            squares, products = (inner(noise, v)[0, 0] for v in (noise, errors))
            weights = self._weights[draw.present] * draw.root**2
            lean = Lean.of(squares, products, inverse[0, 0], fuller, dof, weights)
            if lean is not None:
                slopes = slopes - lean.endogeneity * lean.shares
        return fitted, slopes

    def _pooled_residuals(self, draw: Reweighted) -> Floats:
        """Return X − W, for the fit W with coefficients common to all units."""
        values = draw.variables[1:]
        net = draw.regress(values).net.reshape(len(values), -1)
        m = len(net) - len(self._instruments)
        scaled = net[m:] / norms(values[m:].reshape(len(net) - m, -1))[:, None]
        residuals = net[:m] - solve(scaled @ scaled.T, scaled @ net[:m].T).T @ scaled
        return residuals.reshape(values[:m].shape)

    def _basis(self, draw: Reweighted, fitted: Floats) -> Floats:
        return orthonormal(fitted, self._floor[self._x, draw.present] * draw.root)


def _residuals(values: Floats, basis: Floats) -> Floats:
    return values - combine(inner(values, basis), basis)


def _inverses(matrices: Floats) -> Floats:
    """Invert each unit's matrix, (rows, columns, units)."""
    if len(matrices) == 1:
        return 1 / matrices
    return np.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0)


def _unpack(common: int, finish: Finish, vector: Floats, multiplicity: Floats) -> Estimate:
    return finish(*_split(vector, common, len(multiplicity)), multiplicity)


def _split(vector: Floats, common: int, units: int) -> tuple[Floats, Floats]:
    size = len(vector) - common
    return vector[:size].reshape(-1, units), vector[size:]


def _report(
    weights: Floats,
    own: Ints,
    common: Ints,
    unit_params: Floats,
    common_params: Floats,
    multiplicity: Floats,
) -> Estimate:
    weights = weights * multiplicity
    averages = np.where(weights > 0, unit_params[own], 0) @ weights / weights.sum()
    return Estimate(np.concatenate([averages, common_params[common]]))
