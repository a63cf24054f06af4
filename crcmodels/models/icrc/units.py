"""Each unit's own regression, and the systems that identify the common coefficients.

The model is E[Y_i | X_i] = W_i δ + X_i β(X_i), with p random coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.inference.contract import Estimate
from crcmodels.numerics.adjugate import adjugate, determinant
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import Orthogonal, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

_SINGULAR = 1e-10


@dataclass(frozen=True)
class System:
    """Least squares on rows that belong to some of the units, the `members`."""

    members: Ints
    groups: Groups
    outcome: Floats
    regressors: Orthogonal

    def fit(self, weights: Floats, scores: bool) -> Estimate:
        """Solve with a weight for each of all the units."""
        basis, inverse = self.regressors.basis, self.regressors.inverse
        weighted = basis * self.groups.spread(weights[self.members])
        gram = weighted @ basis.T
        spectrum = np.linalg.eigvalsh(gram)
        if spectrum[0] <= _SINGULAR * spectrum[-1]:
            raise np.linalg.LinAlgError("These units do not identify the coefficients.")
        coordinates = np.linalg.solve(gram, weighted @ self.outcome)
        if not scores:
            return Estimate(inverse @ coordinates)
        moments = self.groups.dot(weighted, self.outcome - coordinates @ basis)
        influence = np.zeros((len(gram), len(weights)))
        influence[:, self.members] = inverse @ np.linalg.inv(gram) @ moments
        return Estimate(inverse @ coordinates, influence)


class Units:
    """What does not depend on the bandwidth.

    Attributes
    ----------
    square
        Whether every unit has exactly p rows.
    level, pull
        X_i⁺ Y_i, (p, units), and X_i⁺ W_i, (common, p, units).
    determinants
        det X_i if `square`, else det X_i'X_i. Exactly zero for a singular unit.
    """

    def __init__(
        self, groups: Groups, outcome: Floats, random: Floats, common: Floats, intercept: bool
    ) -> None:
        self.groups, self._random, self.intercept = groups, random, intercept
        self.size = intercept + len(random)
        self.square = bool((groups.counts == self.size).all())
        self._values = np.concatenate([outcome[None], common])
        basis = UnitBasis(groups, list(random), intercept=intercept)
        self._within: System | None = None
        if self.square:
            self._swept = self._values.copy()
            coordinates = basis.sweep(self._swept)
            singular = basis.deficient.any(axis=0)
            self.determinants = np.where(singular, 0, self._determinants())
        else:
            swept, floor = Absorber(basis, ()).absorb(self._values)
            coordinates, self.determinants = swept.coordinates, basis.squares.prod(axis=0)
            self._swept, regressors = swept.residuals, orthogonalize(swept.residuals[1:], floor[1:])
            self._within = System(np.arange(groups.size), groups, swept.residuals[0], regressors)
        coefficients = basis.coefficients(coordinates)
        self.level, self.pull = coefficients[0], coefficients[1:]

    def _stacked(self, variables: Floats) -> Floats:
        """Reshape variables to (periods, variables, units)."""
        return variables.reshape(len(variables), self.groups.size, self.size).transpose(2, 0, 1)

    def _determinants(self) -> Floats:
        # Taking the first row from the others spares a large mean from cancelling.
        x = self._stacked(self._random)
        return determinant(x[1:] - x[0] if self.intercept else x)

    def _starred(self, members: Ints) -> Floats:
        """Return adj(X_i) Y_i and adj(X_i) W_i, stacked over `members`."""
        x, values = (self._stacked(block)[..., members] for block in (self._random, self._values))
        if self.intercept:
            origin = x[0]
            x = np.concatenate([np.ones((self.size, 1, len(members))), x - origin], axis=1)
        starred = np.einsum("jtu,tvu->vuj", adjugate(x), values)
        if self.intercept:
            starred[..., 0] -= np.einsum("vuj,ju->vu", starred[..., 1:], origin)
        return starred.reshape(len(starred), -1)

    def residuals(self, delta: Floats) -> Floats:
        """Return what each unit's own regression leaves of Y − W δ."""
        return self._swept[0] - delta @ self._swept[1:]

    def stayers(self, bandwidth: float) -> Bools:
        """Flag the units whose determinant is at most `bandwidth` in size."""
        return np.abs(self.determinants) <= bandwidth

    def common_system(self, bandwidth: float) -> System | None:
        """Return the regression that gives δ, or None if there is no stayer to run it on.

        With T = p it is equation (24), among stayers; with T > p, Chamberlain's within regression.
        """
        return self._stayer_system(bandwidth, slopes=False) if self.square else self._within

    def local_system(self, bandwidth: float) -> System | None:
        """Return the local linear fit of section 3.2, whose last p coefficients are β^S."""
        return self._stayer_system(bandwidth, slopes=True)

    def _stayer_system(self, bandwidth: float, *, slopes: bool) -> System | None:
        members = np.flatnonzero(self.stayers(bandwidth))
        if not len(members):
            return None
        outcome, *regressors = self._starred(members)
        if slopes:
            regressors += list(np.kron(self.determinants[members], np.eye(self.size)))
        groups = Groups(np.full(len(members), self.size))
        return System(members, groups, outcome, orthogonalize(np.array(regressors)))
