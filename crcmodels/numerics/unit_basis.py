"""Least squares within every unit at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import noise_floor
from crcmodels.numerics.types import Floats


class UnitBasis:
    """An orthogonal basis of each unit's own variables, by Gram-Schmidt on grouped sums.

    The intercept comes first, so every other variable is centred within its unit before it is
    used. A variable that adds nothing within a unit is `deficient` there, and gets a
    coefficient of zero.

    Parameters
    ----------
    groups
        The units.
    variables
        The variables other than the intercept.
    intercept
        Whether each unit has an intercept.
    root
        Square roots of observation weights. `variables`, and all values passed later, must
        already be multiplied by it.

    Attributes
    ----------
    vectors
        The orthogonal vectors, not normalised. None stands for a vector of ones.
    squares
        Their sums of squares, (variables, units).
    """

    def __init__(
        self,
        groups: Groups,
        variables: Sequence[Floats],
        *,
        intercept: bool,
        root: Floats | None = None,
    ) -> None:
        self.groups, self.intercept, self.root = groups, intercept, root
        self.size = len(variables) + intercept
        self.mass = groups.counts.astype(float) if root is None else groups.dot(root, root)
        self.vectors: list[Floats | None] = []
        self.squares = np.zeros((self.size, groups.size))
        self._reciprocals = np.zeros((self.size, groups.size))
        # Variable j is vector j plus the sum over k < j of _loadings[j][k] times vector k.
        self._loadings: list[Floats] = []
        if intercept:
            self._append(root, self.mass, np.empty((0, groups.size)))
        for variable in variables:
            self._orthogonalize(variable)
        self.deficient = self.squares == 0

    def _orthogonalize(self, variable: Floats) -> None:
        vector = variable.copy()
        # The second sweep removes what rounding left behind in the first.
        loadings = self.sweep(vector) + self.sweep(vector)
        squares = self.groups.dot(vector, vector)
        parts = loadings**2 * self.squares[: len(loadings)]
        raw, centred = squares + parts.sum(axis=0), squares + parts[self.intercept :].sum(axis=0)
        squares[squares <= noise_floor(np.sqrt(raw), np.sqrt(centred)) ** 2] = 0
        self._append(vector, squares, loadings)

    def _append(self, vector: Floats | None, squares: Floats, loadings: Floats) -> None:
        j = len(self.vectors)
        self.vectors.append(vector)
        self._loadings.append(loadings)
        self.squares[j] = squares
        np.divide(1, squares, out=self._reciprocals[j], where=squares > 0)

    @property
    def scales(self) -> Floats:
        """The factors that give each vector unit length, zero where it is deficient."""
        return np.sqrt(self._reciprocals)

    def sweep(self, values: Floats) -> Floats:
        """Replace `values` by their residuals, in place, and return their coordinates.

        The coordinates, (..., vectors, units), are the coefficients on `vectors`.
        """
        coordinates = np.empty((*values.shape[:-1], len(self.vectors), self.groups.size))
        for at, units, block in self.groups.blocks():
            coordinates[..., units] = self.sweep_block(values[..., at], at, units, block)
        return coordinates

    def sweep_block(self, part: Floats, at: slice, units: slice, block: Groups) -> Floats:
        """Do as `sweep` does to the `part` of the values in one of the groups' blocks."""
        coordinates = np.empty((*part.shape[:-1], len(self.vectors), block.size))
        for j, vector in enumerate(self.vectors):
            sums = block.sum(part if vector is None else part * vector[at])
            coordinates[..., j, :] = sums = sums * self._reciprocals[j, units]
            fitted = sums if block.size == 1 else block.spread(sums)
            part -= fitted if vector is None else fitted * vector[at]
        return coordinates

    def combine(self, coordinates: Floats) -> Floats:
        """Return the values that have these coordinates and no residual."""
        values = np.zeros((*coordinates.shape[:-2], self.groups.rows))
        for at, units, block in self.groups.blocks():
            for j, vector in enumerate(self.vectors):
                spread = block.spread(coordinates[..., j, units])
                values[..., at] += spread if vector is None else spread * vector[at]
        return values

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates into coefficients on the variables, by back substitution."""
        result = coordinates.copy()
        for j in reversed(range(1, self.size)):
            result[..., :j, :] -= self._loadings[j] * result[..., j, None, :]
        return result

    def dual(self, loadings: Floats) -> Floats:
        """Return the coordinates of X (X'X)⁻¹ `loadings` in each unit."""
        result = loadings.copy()
        for j in range(1, self.size):
            result[..., j, :] -= (self._loadings[j] * result[..., :j, :]).sum(axis=-2)
        return result * self._reciprocals

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of (X'X)⁻¹, (variables, units)."""
        normalised = np.eye(self.size)[:, :, None] * self.scales
        return (self.coefficients(normalised) ** 2).sum(axis=0)
