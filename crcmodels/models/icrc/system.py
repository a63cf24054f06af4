"""The least-squares problem that gives the common coefficients δ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.numerics.cross_products import CrossProducts
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import Orthogonal, norms
from crcmodels.numerics.types import Floats, Ints

_SINGULAR = 1e-10


@dataclass(frozen=True)
class Solution:
    """The coefficients of a system, and what their scores are made from.

    Attributes
    ----------
    bread
        The matrix that turns sums of basis × residual into coefficients.
    passed_on
        How much each coefficient falls as each of the slopes that were given rises.
    undetermined
        The directions, (directions, coefficients), on which the weighted units are silent.
    """

    params: Floats
    bread: Floats
    passed_on: Floats
    undetermined: Floats


@dataclass(frozen=True)
class System:
    """Rows that belong to some of the units, the `members`, and are free of their own coefficients.

    Attributes
    ----------
    outcomes
        The outcome, then any regressors whose slopes come from elsewhere.
    scales
        The variance of each member's errors, as a multiple of that of a within residual.
    freedom
        How many independent errors the rows hold.
    partly
        Whether weights that leave some coefficients undetermined still give the others.
    """

    members: Ints
    groups: Groups
    outcomes: Floats
    regressors: Orthogonal
    scales: Floats
    freedom: int
    partly: bool = False

    def products(self, weights: Floats, instruments: Floats | None = None) -> Floats:
        """Return the weighted products of `instruments` with the basis and the outcomes.

        `weights` covers all the units. By default the basis is its own instrument.
        """
        basis = self.regressors.basis
        left = basis if instruments is None else instruments
        left = left * self.groups.spread(weights[self.members])
        return np.hstack([left @ basis.T, left @ self.outcomes.T])

    def resampled_products(self, weights: Floats) -> Floats:
        """Return `products` from each unit's own, which are computed once."""
        return self._unit_products.total(weights[self.members])[: len(self.regressors.basis)]

    @cached_property
    def _unit_products(self) -> CrossProducts:
        return CrossProducts(self.groups, np.vstack([self.regressors.basis, self.outcomes]))

    def solve(self, products: Floats, given: Floats) -> Solution:
        """Solve the normal equations, for the outcome net of the slopes that are `given`."""
        size, inverse = len(products), self.regressors.inverse
        values, vectors = np.linalg.eigh(products[:, :size])
        known = values > _SINGULAR * values[-1]
        if not (known.all() or (self.partly and known.any())):
            raise np.linalg.LinAlgError(
                "The stayers that have any weight do not identify this. Use a wider bandwidth."
            )
        bread = inverse @ (vectors[:, known] / values[known]) @ vectors[:, known].T
        fits, silent = bread @ products[:, size:], (inverse @ vectors[:, ~known]).T
        if len(silent):
            silent *= norms(self.outcomes[0])
        return Solution(fits[:, 0] - fits[:, 1:] @ given, bread, fits[:, 1:], silent)

    def residuals(self, params: Floats, given: Floats) -> Floats:
        """Return what the coefficients leave of the outcome."""
        fitted = self.regressors.triangle @ params @ self.regressors.basis
        return self.outcomes[0] - given @ self.outcomes[1:] - fitted

    def leverage(self, units: int) -> Floats:
        """Return the variance that each of all `units` gives each coefficient, for equal noise."""
        squares = np.zeros((len(self.regressors.inverse), units))
        weights = self.regressors.inverse @ self.regressors.basis
        squares[:, self.members] = self.groups.dot(weights, weights) * self.scales
        return squares
