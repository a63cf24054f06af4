"""Least squares on dense variables, leaving out the later of collinear ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.types import Bools, Floats

# A variable is collinear when what is left of it is this share of its variation (the tolerance
# of R's lm, and just above the rounding of single-precision data) ...
COLLINEAR = 1e-7
# ... or this share of its magnitude, which is what rounding leaves of a constant.
ROUNDING = 1e-13
# Up to this condition number, cross products lose fewer than six digits.
_WELL_CONDITIONED = 1e3
# Numbers in a block of rows that stays in the processor's cache.
_BLOCK_CELLS = 1 << 15


def norms(variables: Floats) -> Floats:
    """Return the length of each variable."""
    return np.sqrt(np.einsum("...n,...n->...", variables, variables))


def noise_floor(raw: Floats, centred: Floats) -> Floats:
    """Return the length below which nothing is left of a variable, from its two lengths."""
    return np.maximum(COLLINEAR * centred, ROUNDING * raw)


@dataclass(frozen=True)
class Orthogonal:
    """A QR decomposition: ``variables[kept] = triangle.T @ basis``."""

    basis: Floats
    triangle: Floats
    inverse: Floats
    kept: Bools

    def coordinates(self, values: Floats) -> Floats:
        """Project `values` on the basis."""
        return values @ self.basis.T

    def coefficients(self, coordinates: Floats) -> Floats:
        """Turn coordinates into coefficients on the variables, zero for those left out."""
        full = np.zeros((*coordinates.shape[:-1], len(self.kept)))
        full[..., self.kept] = coordinates @ self.inverse.T
        return full

    def entangled(self, variables: Floats, floor: Floats) -> Bools:
        """Flag the variables whose coefficients depend on which ones were left out."""
        lengths, out = norms(variables), ~self.kept
        shares = np.abs(self.coefficients(self.coordinates(variables[out]))) * lengths
        return out | (shares > np.maximum(1e-5 * lengths, floor)[out, None]).any(axis=0)


def orthogonalize(variables: Floats, floor: Floats | None = None) -> Orthogonal:
    """Decompose `variables` in order, leaving out each that adds no more than its `floor`."""
    lengths = norms(variables)
    floor = COLLINEAR * lengths if floor is None else floor
    kept = lengths > floor
    triangle = _triangle(variables if kept.all() else variables[kept], lengths[kept])
    if len(triangle) < kept.sum() or (np.abs(np.diag(triangle)) <= floor[kept]).any():
        independent = _independent(triangle, floor[kept])
        triangle = qr_triangle(triangle[:, independent])
        kept[kept] = independent
    inverse = np.linalg.inv(triangle / lengths[kept]) / lengths[kept, None]
    basis = inverse.T @ (variables if kept.all() else variables[kept])
    return Orthogonal(basis, triangle, inverse, kept)


@dataclass(frozen=True)
class Basis:
    """Orthogonal variables with unit mean square, and the way back to the originals."""

    variables: Floats
    to_params: Floats
    kept: Bools

    @classmethod
    def of(cls, values: Floats, intercept: bool) -> Basis:
        """Decompose an intercept, if any, and `values`. `kept` flags those that add something."""
        count = values.shape[1]
        means = values.mean(axis=1) * intercept
        centred = values - means[:, None]
        parts = orthogonalize(centred, noise_floor(norms(values), norms(centred)))
        del centred
        variables = np.empty((intercept + len(parts.basis), count))
        np.multiply(parts.basis, np.sqrt(count), out=variables[intercept:])
        to_params = parts.inverse * np.sqrt(count)
        if intercept:
            variables[0] = 1
            first = np.append(1, -means[parts.kept] @ to_params)
            to_params = np.vstack([first, np.column_stack([np.zeros(len(to_params)), to_params])])
        return cls(variables, to_params, parts.kept)


def qr_triangle(matrix: Floats) -> Floats:
    """Return R of the QR decomposition. A tall matrix has that of its blocks' stacked Rs."""
    columns = max(matrix.shape[1], 1)
    size = max(_BLOCK_CELLS // columns, 16 * columns)
    if len(matrix) <= 2 * size:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    blocks = [qr_triangle(matrix[at : at + size]) for at in range(0, len(matrix), size)]
    return qr_triangle(np.concatenate(blocks))


def _triangle(variables: Floats, lengths: Floats) -> Floats:
    """Return R: from cross products where that is accurate, else by Householder reflections."""
    if not len(variables):
        return np.empty((0, 0))
    gram = variables @ variables.T / np.outer(lengths, lengths)
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] * _WELL_CONDITIONED**2 > spectrum[-1]:
        return np.linalg.cholesky(gram).T * lengths
    return qr_triangle(variables.T)


def _independent(triangle: Floats, floor: Floats) -> Bools:
    """Flag each column of R that the earlier flagged ones do not span."""
    basis = np.empty((triangle.shape[1], triangle.shape[0]))
    flags = np.zeros(triangle.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        earlier = basis[: flags.sum()]
        left = column - (earlier @ column) @ earlier
        left -= (earlier @ left) @ earlier
        length = np.linalg.norm(left)
        if length > floor[j]:
            basis[len(earlier)] = left / length
            flags[j] = True
    return flags
