"""The one regression again and again, with a new multiplicity for each unit.

A draw changes how often a unit counts, but nothing inside it. So each unit's exogenous variables
are swept out once, and its rows give way to the fewest that have the same cross products: one for
each cell of the effects, then a triangle for what varies within cells. Every unit then has the same
number of rows, and a draw is a few matrix products.

Nothing here decides what is identified. A draw that is close to singular raises `Delicate`, and
the caller fits it row by row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from crcmodels.numerics.cross_products import CrossProducts, shortened
from crcmodels.numerics.effects import DIRECT_LEVELS
from crcmodels.numerics.groups import Groups, sum_by
from crcmodels.numerics.orthogonal import Orthogonal, norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# Equations on a scale of one are trusted while their inverse is below the reciprocal of this. The
# row-wise fit first calls something redundant at a hundredth of it.
_DELICATE = 1e-7
# A length is trusted at this multiple of the floor at which the row-wise fit calls it zero.
MARGIN = 30
# An eigenvalue below this is a redundancy of the effects.
_REDUNDANT = 1e-12
# The short rows may be this many times the rows, plus what costs less than a row-wise fit's set-up.
_PADDING, _FREE_CELLS = 4, 100_000
# Making and using the short rows takes about 40 bytes for each number in them.
_MOST_NUMBERS = 25_000_000


class Delicate(Exception):
    """This regression must be fitted row by row."""


class Condensed:
    """What every draw shares.

    Parameters
    ----------
    basis
        Each unit's exogenous variables, which no draw changes.
    effects, common
        As in `UnitRegression`.
    variables
        Blocks of any other variables that the draws need.

    Attributes
    ----------
    values, coordinates
        The common variables, then `variables`: what `basis` leaves of them, (variables, units,
        short rows), and their coordinates on it, (variables, own, units).
    to_common
        The common variables are held net of the effects and orthonormal in the full sample, which
        keeps every draw well conditioned. This matrix leads back to the originals' coefficients.
    own, roots
        `basis`, orthonormal and on the short rows; and each cell's dummy's length in each unit.
    dummies
        With several effects, the dummies of the cells, (cells, levels).
    patterns, pattern_of
        The distinct products of `own` with the cells' dummies, and which of them each unit has.
    redundant
        Combinations of levels that no draw identifies, such as a constant.
    """

    def __init__(
        self,
        basis: UnitBasis,
        effects: Sequence[tuple[Ints, int]],
        common: Floats,
        variables: Sequence[Floats],
    ) -> None:
        groups, self.n_common = basis.groups, len(common)
        cells, self.dummies = _cells(effects, basis)
        _require_room(groups, cells, basis.size + len(common) + sum(map(len, variables)))
        self.to_common: Floats = np.empty((0, 0))
        self.least, self.scales = _DELICATE, basis.scales
        part, floor = Absorber(basis, effects if len(common) else ()).absorb(common)
        common, coordinates = part.residuals, part.coordinates
        if len(common):
            dense, self.least = independent(common, floor)
            self.to_common, common = dense.inverse, dense.basis
            coordinates = np.tensordot(dense.inverse.T, coordinates, 1)
        own = basis.combine(np.eye(basis.size)[:, :, None] * basis.scales)
        values = np.concatenate([own, common, *variables])
        first = basis.size + len(common)
        del own, common
        part, _ = Absorber(basis, ()).absorb(values[first:], overwrite=True)
        self.coordinates = np.concatenate([coordinates, part.coordinates])

        self.roots, rows = _condense(basis, cells, values)
        self.own, self.values = rows[: basis.size], rows[basis.size :]
        short = Groups(np.full(groups.size, rows.shape[2]))
        self.products = CrossProducts(short, _flat(self.values[: self.n_common]))
        self.patterns, self.pattern_of = _patterns(
            self.own[..., : self.roots.shape[1]] * self.roots
        )
        self.redundant: Floats = np.empty((0, 0))
        if effects:
            self.redundant = _redundancies(self)


@dataclass(frozen=True)
class Fitted:
    """A draw's regression of several outcomes.

    Attributes
    ----------
    net
        The outcomes less the common part, (outcomes, present units, short rows).
    common
        The coefficients on the orthonormal common variables, (outcomes, common).
    gram
        Those variables' cross products, net of everything else.
    own
        The coordinates of the effects on the unit's orthonormal exogenous variables.
    """

    net: Floats
    common: Floats
    gram: Floats
    own: Floats


class Reweighted:
    """One draw: the units that are `present`, each multiplied by the `root` of its multiplicity."""

    def __init__(self, condensed: Condensed, multiplicity: Floats) -> None:
        self.condensed, self.present = condensed, np.flatnonzero(multiplicity)
        self.root = np.sqrt(multiplicity[self.present])
        self._values = condensed.values.take(self.present, axis=1)
        self._values *= self.root[:, None]
        self.common = self._values[: condensed.n_common]
        self.variables = self._values[condensed.n_common :]
        self._coordinates = condensed.coordinates.take(self.present, axis=2)
        self.coordinates = self._coordinates[condensed.n_common :]
        self._gram = condensed.products.total(multiplicity)
        self._own = condensed.own.take(self.present, axis=1)
        self._roots = condensed.roots.take(self.present, axis=0)
        self._roots *= self.root[:, None]
        self._levels = _Levels(condensed, self._roots, multiplicity) if self._roots.size else None

    def regress(
        self, outcomes: Floats, left: Floats | None = None, right: Floats | None = None
    ) -> Fitted:
        """Solve Σ C'(I − LR')(y − Cδ) = 0 over units, where C is the whole common part.

        L and R are `left` and `right`, (vectors, present units, short rows). In least squares both
        are the unit's further orthonormal regressors, and `right` is not given.
        """
        common, q = self.common, len(self.common)
        left = outcomes[:0] if left is None else left
        values = np.concatenate([common, outcomes]) if q else outcomes
        gram = np.hstack([self._gram, _flat(common) @ _flat(outcomes).T])
        on_right = _flat(inner(values, left if right is None else right))
        on_left = on_right[:q] if right is None else _flat(inner(common, left))
        gram -= on_left @ on_right.T
        if self._levels is not None:
            levels, crossed = self._levels.solve(values, left, right, on_left, on_right)
            gram -= crossed @ levels.T
        params = solve(gram[:, :q], gram[:, q:], self.condensed.least).T
        net = outcomes - (params @ _flat(common)).reshape(outcomes.shape) if q else outcomes.copy()
        own: Floats = np.zeros((len(outcomes), *self._own.shape[:2]))
        if self._levels is not None:
            effects = self._levels.by_cell(levels[q:] - params @ levels[:q])[:, None] * self._roots
            own = inner(effects, self._own[..., : effects.shape[2]])
            net[..., : effects.shape[2]] -= effects
            net += combine(own, self._own)
        return Fitted(net, params, gram[:, :q], own)

    def common_coordinates(self, fitted: Fitted) -> Floats:
        """Return the coordinates of each outcome's common part on the exogenous basis."""
        effects = fitted.own * (self.condensed.scales[:, self.present] / self.root)
        dense = self._coordinates[: len(self.common)]
        return effects + np.einsum("oc,cju->oju", fitted.common, dense)


class _Levels:
    """The effects' normal equations in one draw, scaled so that each dummy has unit length.

    They are B − l'r, where l and r have a row for each vector of each unit. With one effect B = I,
    so if there are fewer such rows than levels they are solved in the rows' space (Woodbury).
    """

    def __init__(self, condensed: Condensed, roots: Floats, multiplicity: Floats) -> None:
        self._dummies, self._roots = condensed.dummies, roots
        by_cell = np.einsum("uc,uc->c", roots, roots)
        self.lengths = np.sqrt(by_cell if self._dummies is None else by_cell @ self._dummies)
        self._scale = 1 / np.where(self.lengths > 0, self.lengths, np.inf)
        self.base = None
        if self._dummies is None:
            self._roots = roots * self._scale
        else:
            self._dummies = self._dummies * self._scale
            self.base = self._dummies.T * by_cell @ self._dummies + np.diag(self.lengths == 0)
        counts = np.bincount(condensed.pattern_of, multiplicity)
        seen = np.flatnonzero(counts)
        own = condensed.patterns.take(seen, axis=1) * np.sqrt(counts[seen])[:, None]
        own = own.reshape(-1, len(by_cell))
        self.own = own * self._scale if self._dummies is None else own @ self._dummies
        # Adding the redundant directions picks one of the many solutions.
        self._redundant = condensed.redundant.reshape(-1, len(self.lengths)) * self.lengths

    def _products(self, vectors: Floats) -> Floats:
        """Return the products with the dummies in each unit, (vectors × units, levels)."""
        cells = self._roots.shape[1]
        products = (vectors[..., :cells] * self._roots).reshape(-1, cells)
        return products if self._dummies is None else products @ self._dummies

    def by_cell(self, levels: Floats) -> Floats:
        """Return the sum of the effects in each cell."""
        return levels * self._scale if self._dummies is None else levels @ self._dummies.T

    def solve(
        self, values: Floats, left: Floats, right: Floats | None, on_left: Floats, on_right: Floats
    ) -> tuple[Floats, Floats]:
        """Return the levels for each of `values`, and their terms in the dense equations."""
        lefts = self._products(left)
        rights = lefts if right is None else self._products(right)
        totals = np.einsum("vuc,uc->vc", values[..., : self._roots.shape[1]], self._roots)
        totals = totals if self._dummies is None else totals @ self._dummies
        crossed, target = totals[: len(on_left)] - on_left @ rights, totals - on_right @ lefts
        if self.base is not None or len(self.own) + len(lefts) >= len(self.lengths):
            return solve(self._net_of_own - lefts.T @ rights, target.T).T, crossed
        lefts = np.concatenate([self._redundant, self.own, lefts])
        rights = lefts if right is None else np.concatenate([self._redundant, self.own, rights])
        signs = np.where(np.arange(len(lefts)) < len(self._redundant), -1.0, 1.0)
        matrix = np.diag(signs) - rights @ lefts.T
        return target + solve(matrix, rights @ target.T).T @ lefts, crossed

    @cached_property
    def _net_of_own(self) -> Floats:
        base = np.eye(len(self.lengths)) if self.base is None else self.base
        return base + self._redundant.T @ self._redundant - self.own.T @ self.own


def independent(variables: Floats, floor: Floats) -> tuple[Orthogonal, float]:
    """Decompose `variables`, and say how near singular a draw may leave the basis's products.

    Any nearer, and the row-wise fit might leave a variable out for adding less than its `floor`.
    """
    parts = orthogonalize(variables, MARGIN * floor)
    if not parts.kept.all():
        raise Delicate
    return parts, np.max((MARGIN * floor / np.diag(parts.triangle)) ** 2, initial=_DELICATE)


def inner(first: Floats, second: Floats) -> Floats:
    """Return the inner products within each unit, (first, second, units)."""
    return (first.swapaxes(0, 1) @ second.transpose(1, 2, 0)).transpose(1, 2, 0)


def combine(coefficients: Floats, vectors: Floats) -> Floats:
    """Combine `vectors` within each unit, by `coefficients` of shape (results, vectors, units)."""
    return np.einsum("avu,vur->aur", coefficients, vectors)


def orthonormal(vectors: Floats, floor: Floats) -> Floats:
    """Return an orthonormal basis in each unit. Each vector must add more than its `floor`."""
    basis = vectors.copy()
    for j, vector in enumerate(basis):
        # The second sweep removes what rounding left behind in the first.
        for _ in range(2 if j else 0):
            vector -= combine(inner(vector[None], basis[:j]), basis[:j])[0]
        lengths = norms(vector)
        if not (lengths > floor[j]).all():
            raise Delicate
        vector /= lengths[:, None]
    return basis


def solve(matrix: Floats, right: Floats, least: float = _DELICATE) -> Floats:
    """Solve equations whose scale is one, unless they are within `least` of singular."""
    if not len(matrix):
        return right
    factors, pivots, singular = lapack.dgetrf(matrix)
    if singular or not lapack.dgecon(factors, 1.0)[0] > least:
        raise Delicate
    return lapack.dgetrs(factors, pivots, right)[0]


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), values.shape[1] * values.shape[2])


def _cells(
    effects: Sequence[tuple[Ints, int]], basis: UnitBasis
) -> tuple[Ints | None, Floats | None]:
    """Number the combinations of levels. With several effects, also return each one's dummies."""
    if not effects:
        return None, None
    cells, groups = effects[0][0], basis.groups
    for codes, size in effects[1:]:
        _, first, cells = np.unique(cells * np.int64(size) + codes, True, True)
    count, levels = int(cells.max()) + 1, sum(size for _, size in effects)
    several = len(effects) > 1
    order = levels if several else min(levels, groups.size * (basis.size + 1))
    if order > DIRECT_LEVELS or count * levels * several > _PADDING * groups.rows + _FREE_CELLS:
        raise Delicate
    if not several:
        return cells, None
    return cells, np.hstack([1.0 * (codes[first, None] == np.arange(n)) for codes, n in effects])


def _require_room(groups: Groups, cells: Ints | None, variables: int) -> None:
    """Refuse to condense if giving every unit the same short rows would take too much memory."""
    count = 0 if cells is None else int(cells.max()) + 1
    size = groups.size * count
    most = min(_PADDING * groups.rows + _FREE_CELLS, _MOST_NUMBERS / variables)
    if size <= most and (cells is None or np.bincount(groups.codes * count + cells).max() > 1):
        size += groups.size * min(variables, int(groups.counts.max()))
    if size > most:
        raise Delicate


def _condense(basis: UnitBasis, cells: Ints | None, values: Floats) -> tuple[Floats, Floats]:
    """Return each cell's length in each unit, and short rows that start with one for each cell."""
    groups = basis.groups
    if cells is None:
        return np.empty((groups.size, 0)), shortened(groups, values)
    shape = groups.size, int(cells.max()) + 1
    places, size = groups.codes * shape[1] + cells, shape[0] * shape[1]
    root = np.ones(groups.rows) if basis.root is None else basis.root
    roots = np.sqrt(np.bincount(places, root**2, size))
    scale = 1 / np.where(roots > 0, roots, np.inf)
    rows = sum_by(places, values if basis.root is None else values * root, size)
    rows *= scale
    short = rows.reshape(len(values), *shape)
    if np.bincount(places).max() > 1:
        within = shortened(groups, values - (rows * scale)[:, places] * root)
        short = np.concatenate([short, within], axis=2)
    return roots.reshape(shape), short


def _patterns(sums: Floats) -> tuple[Floats, Ints]:
    """Find the units whose `sums`, (own, units, cells), are equal, as in a balanced panel."""
    first: dict[bytes, int] = {}
    alike = [first.setdefault(unit.tobytes(), at) for at, unit in enumerate(sums.swapaxes(0, 1))]
    distinct, codes = np.unique(alike, return_inverse=True)
    return sums.take(distinct, axis=1), codes


def _redundancies(condensed: Condensed) -> Floats:
    """Return the combinations of levels that the exogenous variables, or other levels, span."""
    levels = _Levels(condensed, condensed.roots, np.ones(len(condensed.roots)))
    own, size = levels.own, len(levels.lengths)
    if levels.base is None and len(own) < size:
        spectrum, vectors = np.linalg.eigh(np.eye(len(own)) - own @ own.T)
        vectors = own.T @ vectors
    else:
        base = np.eye(size) if levels.base is None else levels.base
        spectrum, vectors = np.linalg.eigh(base - own.T @ own)
    return vectors.T[spectrum < _REDUNDANT] / np.where(levels.lengths > 0, levels.lengths, np.inf)
