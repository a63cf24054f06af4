"""The common part of the one regression, when each unit's residual maker is not symmetric."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from crcmodels.numerics.orthogonal import norms
from crcmodels.numerics.regression import UnitRegression
from crcmodels.numerics.threads import one_thread
from crcmodels.numerics.types import Floats, Ints

# A table of units by levels is dense if it has at most this many cells for each row of the data.
_DENSE_CELLS = 4
DIRECT_LEVELS = 1000
_TOLERANCE = 1e-9
# How much longer a variable is taken to be than its sums by level.
_CANCELLATION = 10
_KRYLOV_VECTORS = 300


class ObliqueRegression:
    """Solves Σ_i C_i'(I − L_i R_i') C_i δ = C'v, and its transpose.

    C is the common part of `regression`, net of each unit's own variables. L_i and R_i are unit
    i's rows of a few `left` and `right` variables, which are net of them too. With A = C'C, which
    `regression` has factored, the system is (I − A⁻ C'L R'C) δ = A⁻ C'v. That is regular even
    where the effects are redundant. It is factored for up to `DIRECT_LEVELS` levels, and solved by
    GMRES above that.
    """

    def __init__(
        self,
        regression: UnitRegression,
        effects: Sequence[tuple[Ints, int]],
        left: Sequence[Floats],
        right: Sequence[Floats],
    ) -> None:
        self._basis, self._effects = regression.basis, regression.absorber.effects
        self._dense, self._labels = regression.dense.basis, effects
        self._levels = sum(size for _, size in effects)
        self._size = self._levels + len(self._dense)
        self._direct = self._effects is None or (
            self._effects.direct and self._levels <= DIRECT_LEVELS
        )
        if not self._size:
            return
        pairs = ((self._by_unit(a), self._by_unit(b)) for a, b in zip(left, right, strict=True))
        if self._direct:
            update = sum(_array(a.T @ b) for a, b in pairs)
            self._updates = np.asarray(update), np.transpose(update)
            self._factors: dict[bool, tuple[Floats, Ints]] = {}
        else:
            self._pairs = list(pairs)

    def fit(self, values: Floats, *, transposed: bool = False) -> Floats:
        """Return Cδ for each row v of `values`, which are net of the units' own variables."""
        if not self._size:
            return np.zeros_like(values)
        sums = [] if self._effects is None else [self._effects.gather(values)]
        start = self._normal(np.hstack([*sums, values @ self._dense.T]), norms(values))
        if self._direct:
            with one_thread():
                solution = lapack.dgetrs(*self._factor(transposed), start.T)[0].T
        else:
            solution = np.array([self._iterate(row, transposed) for row in start])
        if self._effects is None:
            return solution @ self._dense
        fitted = self._effects.scatter(solution[:, : self._levels])
        self._basis.sweep(fitted)
        if len(self._dense):
            fitted += solution[:, self._levels :] @ self._dense
        return fitted

    def _normal(self, sums: Floats, lengths: Floats | None = None) -> Floats:
        """Apply A⁻ to each row. The dense variables are orthonormal, and net of the effects.

        The rounding in `sums` is relative to `lengths`, those of the variables that were summed.
        """
        if self._effects is None:
            return sums
        lengths = _CANCELLATION * norms(sums) if lengths is None else lengths
        levels = self._effects.solve_normal(sums[:, : self._levels], lengths)
        return np.hstack([levels, sums[:, self._levels :]])

    def _by_unit(self, values: Floats) -> Any:
        """Return C_i'`values` for each unit, (units, columns of C): sparse if most are zero."""
        groups, root = self._basis.groups, self._basis.root
        dense, weighted = (
            groups.dot(self._dense, values).T,
            values if root is None else values * root,
        )
        tables = [
            sparse.csr_matrix((weighted, codes, np.append(0, groups.ends)), (groups.size, size))
            for codes, size in self._labels
        ]
        if groups.size * self._levels > _DENSE_CELLS * groups.rows:
            return sparse.hstack([*tables, sparse.csr_matrix(dense)], format="csr")
        return np.hstack([*(table.toarray() for table in tables), dense])

    def _factor(self, transposed: bool) -> tuple[Floats, Ints]:
        if transposed not in self._factors:
            matrix = np.eye(self._size) - self._normal(self._updates[not transposed]).T
            factor, pivots, singular = lapack.dgetrf(matrix)
            if singular:
                raise np.linalg.LinAlgError("The common coefficients are not identified.")
            self._factors[transposed] = factor, pivots
        return self._factors[transposed]

    def _iterate(self, start: Floats, transposed: bool) -> Floats:
        pairs = [(b.T, a) if transposed else (a.T, b) for a, b in self._pairs]

        def product(solution: Floats) -> Floats:
            update = np.sum([a @ (b @ solution) for a, b in pairs], axis=0, keepdims=True)
            return solution - self._normal(update)[0]

        operator = LinearOperator((self._size, self._size), matvec=product, dtype=float)
        solution, failed = gmres(
            operator, start, rtol=_TOLERANCE, restart=_KRYLOV_VECTORS, maxiter=10
        )
        if failed:
            raise np.linalg.LinAlgError(
                "The absorbed effects did not converge. Absorb fewer or coarser effects."
            )
        return solution


def _array(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
