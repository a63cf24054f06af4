"""Each unit's own regression, and the systems that identify the common coefficients.

The model is E[Y_i | X_i] = W_i δ + X_i β(X_i), with p random coefficients.
"""

from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.adjugate import adjugate, determinant
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import COLLINEAR, Orthogonal, norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

_SINGULAR = 1e-10
_ROUNDING = 1e-12


@dataclass(frozen=True)
class System:
    """Least squares on rows that belong to some of the units, the `members`."""

    members: Ints
    groups: Groups
    outcome: Floats
    regressors: Orthogonal

    def solve(self, weights: Floats) -> Floats:
        """Solve with a weight for each of all the units."""
        weighted, gram = self._weighted(weights)
        spectrum = np.linalg.eigvalsh(gram)
        if spectrum[0] <= _SINGULAR * spectrum[-1]:
            raise np.linalg.LinAlgError(
                "The stayers that have any weight do not identify this. Use a wider bandwidth."
            )
        return self.regressors.inverse @ np.linalg.solve(gram, weighted @ self.outcome)

    def influence(self, params: Floats, weights: Floats) -> Floats:
        """Return each unit's score for the solution `params`."""
        (weighted, gram), parts = self._weighted(weights), self.regressors
        moments = self.groups.dot(weighted, self.outcome - parts.triangle @ params @ parts.basis)
        influence = np.zeros((len(gram), len(weights)))
        influence[:, self.members] = parts.inverse @ np.linalg.inv(gram) @ moments
        return influence

    def _weighted(self, weights: Floats) -> tuple[Floats, Floats]:
        weighted = self.regressors.basis * self.groups.spread(weights[self.members])
        return weighted, weighted @ self.regressors.basis.T

    def leverage(self, units: int) -> Floats:
        """Return Σ h² in each of all `units`, for the weights h of each coefficient."""
        squares = np.zeros((len(self.regressors.inverse), units))
        weights = self.regressors.inverse @ self.regressors.basis
        squares[:, self.members] = self.groups.dot(weights, weights)
        return squares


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

    def _starred(self, members: Ints) -> tuple[Floats, Floats]:
        """Return adj(X_i) Y_i and adj(X_i) W_i stacked over `members`, and their rounding error."""
        x, values = (self._stacked(block)[..., members] for block in (self._random, self._values))
        origin = x[0]
        if self.intercept:
            x = np.concatenate([np.ones((self.size, 1, len(members))), x - origin], axis=1)
        adjugates = adjugate(x)
        if self.intercept:
            adjugates[0] -= np.einsum("jtu,ju->tu", adjugates[1:], origin)
        starred = np.einsum("jtu,tvu->vuj", adjugates, values).reshape(values.shape[1], -1)
        summed = np.einsum("jtu,tvu->v", adjugates**2, values**2)
        return starred, _ROUNDING * np.sqrt(summed)

    def vanishing(self, system: System, movers: Bools) -> Bools:
        """Flag the columns of adj(X) W that shrink with D, and so are zero for exact stayers."""
        sizes = self.determinants**2
        shrinkage = np.sqrt(sizes[~movers].mean() / sizes[movers].mean())
        among_movers = ((self.pull**2).sum(axis=1) * sizes)[:, movers].mean(axis=1)
        among_stayers = (system.regressors.triangle**2).sum(axis=0) / len(system.members)
        return (np.sqrt(among_stayers / among_movers) < 3 * shrinkage) & (shrinkage < 0.1)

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
        starred, noise = self._starred(members)
        regressors, floor = starred[1:], noise[1:]
        if slopes:
            own = np.kron(self.determinants[members], np.eye(self.size))
            regressors, floor = np.vstack([regressors, own]), np.append(floor, np.zeros(self.size))
        decomposition = orthogonalize(regressors, np.maximum(floor, COLLINEAR * norms(regressors)))
        return System(members, Groups(np.full(len(members), self.size)), starred[0], decomposition)
