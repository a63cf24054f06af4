"""Determinants and adjugates of many small matrices, (rows, columns, matrices)."""

from __future__ import annotations

from itertools import product

import numpy as np

from crcmodels.numerics.types import Floats

# Up to this size, expanding along a row beats one LAPACK call for each matrix.
_EXPANDED = 3


def determinant(matrices: Floats) -> Floats:
    """Return each determinant."""
    size = len(matrices)
    if size > _EXPANDED:
        return np.linalg.det(matrices.transpose(2, 0, 1))
    if size < 2:
        return matrices[0, 0] if size else np.ones(matrices.shape[-1])
    return np.sum([matrices[0, j] * _cofactor(matrices, 0, j) for j in range(size)], axis=0)


def adjugate(matrices: Floats) -> Floats:
    """Return each adjugate, from cofactors, so that it is right for a singular matrix too."""
    result = np.empty(matrices.shape)
    for i, j in product(range(len(matrices)), repeat=2):
        result[j, i] = _cofactor(matrices, i, j)
    return result


def _cofactor(matrices: Floats, row: int, column: int) -> Floats:
    minor = np.delete(np.delete(matrices, row, axis=0), column, axis=1)
    return (-1) ** (row + column) * determinant(minor)
