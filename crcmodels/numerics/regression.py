"""The one regression: coefficients per unit, plus common coefficients and effects.

It is PCIV's first and second stage, the mean-group estimator, and fixed-effect absorption. By the
Frisch-Waugh-Lovell theorem it is solved in three layers: each unit's own variables, then the
effects, then the dense common variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.effects import Effects
from crcmodels.numerics.orthogonal import noise_floor, norms, orthogonalize
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# A coefficient is arbitrary if a redundancy of unit size moves its fitted values by this much.
_ARBITRARY = 1e-5


@dataclass(frozen=True)
class Absorbed:
    """Several variables, each split into own part, effects and the rest."""

    coordinates: Floats  # (variables, own, units), on the unit basis
    levels: Floats  # (variables, levels)
    residuals: Floats  # (variables, observations)


@dataclass(frozen=True)
class Solution(Absorbed):
    """The regression of several outcomes."""

    unit_params: Floats  # (outcomes, own, units)
    common_params: Floats  # (outcomes, common)


class Absorber:
    """Removes each unit's own variables and the effects, given as (codes, levels) pairs."""

    def __init__(self, basis: UnitBasis, effects: Sequence[tuple[Ints, int]]) -> None:
        self.basis = basis
        codes, sizes = [pair[0] for pair in effects], [pair[1] for pair in effects]
        self.effects = Effects(basis, codes, sizes) if effects else None

    @property
    def rank(self) -> int:
        """The number of dimensions removed."""
        own = int(np.count_nonzero(self.basis.squares))
        return own + (0 if self.effects is None else self.effects.rank)

    def absorb(self, variables: Floats, *, overwrite: bool = False) -> tuple[Absorbed, Floats]:
        """Split `variables`. Also return the length below which nothing is left of each."""
        residuals = variables if overwrite else variables.copy()
        coordinates = self.basis.sweep(residuals)
        swept = norms(residuals)
        own = (coordinates**2 * self.basis.squares).sum(axis=-1)
        raw, centred = swept**2 + own.sum(axis=1), swept**2 + own[:, self.basis.intercept :].sum(1)
        # Where the own part dwarfs the rest, rounding leaves some of it behind.
        if (swept**2 < 1e-4 * raw).any():
            coordinates += self.basis.sweep(residuals)
        levels, shift = self.remove_effects(residuals)
        floor = noise_floor(np.sqrt(raw), np.sqrt(centred))
        return Absorbed(coordinates - shift, levels, residuals), floor

    def remove_effects(self, values: Floats) -> tuple[Floats, Floats | float]:
        """Subtract MDa from `values` in place, to leave them orthogonal to the dummies D.

        Return a, and the coordinates of Da.
        """
        if self.effects is None:
            return np.empty((len(values), 0)), 0.0
        levels = self.effects.solve(values)
        coordinates = np.empty((len(values), *self.basis.squares.shape))
        for at, units, block in self.basis.groups.blocks():
            fitted = self.effects.scatter(levels, at)
            coordinates[..., units] = self.basis.sweep_block(fitted, at, units, block)
            values[:, at] -= fitted
        return levels, coordinates


class UnitRegression:
    """Regression on each unit's own variables, absorbed effects, and `common` variables.

    A common variable that earlier ones span is not `kept`, and gets a coefficient of zero.
    """

    def __init__(
        self, basis: UnitBasis, effects: Sequence[tuple[Ints, int]], common: Floats
    ) -> None:
        self.basis = basis
        self.absorber = Absorber(basis, effects)
        self._common, self._floor = self.absorber.absorb(common)
        self.dense = orthogonalize(self._common.residuals, self._floor)
        self.kept = self.dense.kept

    def solve(self, outcomes: Floats, *, overwrite: bool = False) -> Solution:
        """Regress each row of `outcomes`."""
        part, _ = self.absorber.absorb(outcomes, overwrite=overwrite)
        projected = self.dense.coordinates(part.residuals)
        common = self.dense.coefficients(projected)
        coordinates, levels, residuals = part.coordinates, part.levels, part.residuals
        if self.kept.any():
            residuals -= projected @ self.dense.basis
            coordinates = coordinates - np.tensordot(common, self._common.coordinates, 1)
            levels = levels - common @ self._common.levels
        return Solution(
            coordinates, levels, residuals, self.basis.coefficients(coordinates), common
        )

    def represent(self, unit_loadings: Floats, common_loadings: Floats) -> tuple[Floats, Floats]:
        """Write linear combinations of the coefficients as weighted sums of the outcome.

        This is the adjoint solve. For the whole design H and loadings l, (combinations, own,
        units) and (combinations, common), it returns the weights h = H (H'H)⁻¹ l and the units'
        part of (H'H)⁻¹ l. No combination may load on an `arbitrary` coefficient.
        """
        coordinates = self.basis.dual(unit_loadings)
        weights = self.basis.combine(coordinates)
        coordinates += self.absorber.remove_effects(weights)[1]
        if self.kept.any():
            own = self.basis.coefficients(self._common.coordinates)
            unmet = common_loadings - np.tensordot(unit_loadings, own, ((1, 2), (1, 2)))
            projected = unmet[:, self.kept] @ self.dense.inverse
            weights += projected @ self.dense.basis
            common = self.dense.coefficients(projected)
            coordinates -= np.tensordot(common, self._common.coordinates, 1)
        return weights, self.basis.coefficients(coordinates)

    def arbitrary(self) -> tuple[Bools, Bools]:
        """Flag the own (own, units) and the common coefficients that the data leave open.

        A variable that lies in the span of the common part needs no own coefficients. If the
        solver gives it some, they can be traded against the common part, and are arbitrary.
        Intercepts are not flagged for the constant that every effect shares with them.
        """
        basis, effects = self.basis, self.absorber.effects
        own, common = basis.deficient.copy(), ~self.kept
        reach = np.sqrt(basis.squares / basis.mass)
        if effects is not None and not effects.only_shifts_intercepts:
            levels = np.random.default_rng(0).standard_normal((1, effects.size))
            probe = self.solve(effects.scatter(levels), overwrite=True)
            own |= np.abs(probe.unit_params[0]) * reach > _ARBITRARY
        if common.any():
            left_out = self._common.residuals[common]
            params = self.dense.coefficients(self.dense.coordinates(left_out))
            coordinates = self._common.coordinates
            traded = basis.coefficients(coordinates[common] - np.tensordot(params, coordinates, 1))
            # The floor is 1e-7 of a variable's variation, so this is _ARBITRARY times its size.
            noise = 100 * self._floor[common]
            own |= (np.abs(traded) * reach * basis.mass.sum() ** 0.5 > noise[:, None, None]).any(0)
            common |= (np.abs(params) * norms(self._common.residuals) > noise[:, None]).any(axis=0)
        return own, common
