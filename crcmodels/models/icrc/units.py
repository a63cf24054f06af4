"""Each unit's own regression, and the rows through which it informs the common coefficients.

The model is E[Y_i | X_i] = W_i δ + X_i β(X_i), with p random coefficients. A unit is *short* if it
has p rows, and *long* if it has more.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crcmodels.models.icrc.system import System
from crcmodels.numerics.adjugate import adjugate, determinant
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import COLLINEAR, norms, orthogonalize
from crcmodels.numerics.regression import Absorber
from crcmodels.numerics.types import Bools, Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

_ROUNDING = 1e-12
# Determinants this close are a tie, which rounding must not split into stayers and movers.
TIE = 1e-9


@dataclass(frozen=True)
class Routes:
    """Which units are short, and the determinants that decide who is a stayer.

    The two kinds of determinant differ in scale, so each kind of unit has its own bandwidth: the
    main one for the kind that most units are of, and the `other`.

    Attributes
    ----------
    determinants
        det X_i for a short unit, and det X_i'X_i for a long one. Exactly zero if it is singular.
    """

    short: Bools
    determinants: Floats
    tie: float

    @cached_property
    def irregular(self) -> bool:
        """Whether most units are short."""
        return bool(2 * np.count_nonzero(self.short) >= len(self.short))

    @cached_property
    def all_long(self) -> bool:
        """Whether no unit is short, so that δ does not depend on the bandwidth."""
        return not self.short.any()

    @cached_property
    def mixed(self) -> bool:
        """Whether there are both short and long units."""
        return not (self.all_long or self.short.all())

    @property
    def main(self) -> Bools:
        """Flag the units of the kind that most are of."""
        return self.short if self.irregular else ~self.short

    @property
    def sizes(self) -> Floats:
        """Every unit's determinant on the scale of the main kind, without its sign."""
        sizes = np.abs(self.determinants)
        if self.mixed:
            sizes[~self.main] **= 0.5 if self.irregular else 2
        return sizes

    def stayers(self, bandwidth: float, other: float) -> Bools:
        """Flag the units whose determinant is at most their kind's bandwidth in size."""
        limits = np.where(self.main, bandwidth, other) if self.mixed else bandwidth
        return np.abs(self.determinants) <= limits * (1 + self.tie)


class Units:
    """What does not depend on the bandwidth.

    Parameters
    ----------
    values
        Y, then the columns of W.
    rebased
        The same for the stayers' regression. A stayer that is not seen in the base period says
        nothing about the level of the shifts, but its small D_i β would pass for that level.
    own_routes
        If False, short units count as long unless all are short, as in crcmodels 0.1.

    Attributes
    ----------
    level, pull
        X_i⁺ Y_i, (p, units), and X_i⁺ W_i, (common, p, units).
    swept
        What each unit's own regression leaves of `values`.
    """

    def __init__(
        self,
        groups: Groups,
        values: Floats,
        rebased: Floats,
        random: Floats,
        intercept: bool,
        own_routes: bool,
    ) -> None:
        self.groups, self.random, self.intercept = groups, random, intercept
        self.size, self._values, self._rebased = intercept + len(random), values, rebased
        short, basis = groups.counts == self.size, self.basis()
        self._floor: Floats
        if short.all():
            self.swept, self._floor = values.copy(), np.zeros(len(values))
            coordinates = basis.sweep(self.swept)
            determinants = np.where(basis.deficient.any(axis=0), 0, self._determinants(None))
        else:
            short &= own_routes
            absorbed, self._floor = Absorber(basis, ()).absorb(values)
            self.swept, coordinates = absorbed.residuals, absorbed.coordinates
            determinants = basis.squares.prod(axis=0)
            signed = np.flatnonzero(short & (determinants != 0))
            determinants[signed] = self._determinants(signed)
        self.routes = Routes(short, determinants, TIE * own_routes)
        self._freedom = int((groups.counts - np.count_nonzero(basis.squares, axis=0))[~short].sum())
        coefficients = basis.coefficients(coordinates)
        self.level, self.pull = coefficients[0], coefficients[1:]

    def basis(self) -> UnitBasis:
        """Return a basis of each unit's X_i."""
        return UnitBasis(self.groups, list(self.random), intercept=self.intercept)

    def weights(self) -> Floats:
        """Return X_i⁺ of every unit, (p, rows)."""
        basis, picks = self.basis(), np.eye(self.size)[:, :, None] * np.ones(self.groups.size)
        return basis.combine(basis.dual(picks))

    def kept_within(self) -> Bools:
        """Flag the columns of W that add something once each unit's X_i is swept out."""
        return orthogonalize(self.swept[1:], self._floor[1:]).kept

    def system(self, stayers: Bools, given: int, *, local: bool = False) -> System | None:
        """Return the regression that gives δ, or None if there is no unit to run it on.

        The short `stayers` give the rows of equation (24), and long units those of Chamberlain's
        within regression. The last `given` columns of W get their slopes elsewhere. With `local`
        it is the local linear fit of section 3.2, whose last p coefficients are β^S.
        """
        short, size = self.routes.short, len(self.pull) - given
        members, long = np.flatnonzero(stayers & short), np.flatnonzero(~short)
        if not len(members) + len(long):
            return None
        rows, floor = self.swept, self._floor
        scales: Floats = np.empty(0)
        if short.any():
            starred, noise, determinants, scales = self._starred(
                self._values if local else self._rebased, members
            )
            rows = np.hstack([starred, rows[:, self.groups.spread(~short * 1.0) > 0]])
            floor = np.maximum(np.hypot(floor, noise), COLLINEAR * norms(rows))
        regressors, floor = rows[1 : 1 + size], floor[1 : 1 + size]
        if local:
            own = np.zeros((self.size, rows.shape[1]))
            own[:, : self.size * len(members)] = np.kron(determinants, np.eye(self.size))
            regressors, floor = (
                np.vstack([regressors, own]),
                np.append(floor, COLLINEAR * norms(own)),
            )
        outcomes = np.vstack([rows[:1], rows[1 + size :]]) if given else rows[:1]
        freedom = int(np.count_nonzero(scales)) + self._freedom
        members, scales = np.concatenate([members, long]), np.append(scales, np.ones(len(long)))
        groups = Groups(self.groups.counts[members]) if short.any() else self.groups
        parts = orthogonalize(regressors, floor)
        return System(members, groups, outcomes, parts, scales, freedom, self.routes.mixed)

    def vanishing(self, movers: Bools) -> Bools:
        """Flag the columns of adj(X) W that shrink with D, and so are zero for exact stayers."""
        sizes, short = self.routes.determinants**2, self.routes.short
        stayers, movers = np.flatnonzero(short & ~movers), short & movers
        if not (len(stayers) and movers.any()):
            return np.zeros(len(self.pull), dtype=bool)
        shrinkage = np.sqrt(sizes[stayers].mean() / sizes[movers].mean())
        among_movers = ((self.pull**2).sum(axis=1) * sizes)[:, movers].mean(axis=1)
        starred = self._starred(self._values, stayers, rescale=False)[0][1:]
        among_stayers = norms(starred) ** 2 / len(stayers)
        return (np.sqrt(among_stayers / among_movers) < 3 * shrinkage) & (shrinkage < 0.1)

    def _stacked(self, variables: Floats, members: Ints | None) -> Floats:
        """Return the rows of short `members`, or of all units, as (periods, variables, units)."""
        if members is None:
            return variables.reshape(len(variables), self.groups.size, self.size).transpose(2, 0, 1)
        rows = self.groups.starts[members] + np.arange(self.size)[:, None]
        return variables[:, rows].swapaxes(0, 1)

    def _determinants(self, members: Ints | None) -> Floats:
        # Taking the first row from the others spares a large mean from cancelling.
        x = self._stacked(self.random, members)
        return determinant(x[1:] - x[0] if self.intercept else x)

    def _starred(
        self, rows: Floats, members: Ints, *, rescale: bool = True
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return adj(X_i) (Y_i, W_i) stacked over `members`, its rounding error, D_i and ‖adj‖².

        A stayer's adj(X_i)'adj(X_i) is its within transform times a number that depends on the
        units of X. `rescale` divides by the stayers' mean of that number. Their weights among
        themselves stay those of the paper, and the average stayer counts as one within residual.
        """
        x, values = (self._stacked(block, members) for block in (self.random, rows))
        origin = x[0]
        if self.intercept:
            x = np.concatenate([np.ones((self.size, 1, len(members))), x - origin], axis=1)
        adjugates, determinants = adjugate(x), self.routes.determinants[members]
        if self.intercept:
            adjugates[0] -= np.einsum("jtu,ju->tu", adjugates[1:], origin)
        if rescale and adjugates.any():
            scale = np.sqrt((adjugates**2).sum() / len(members))
            adjugates, determinants = adjugates / scale, determinants / scale
        starred = np.einsum("jtu,tvu->vuj", adjugates, values).reshape(values.shape[1], -1)
        summed = np.einsum("jtu,tvu->v", adjugates**2, values**2)
        return starred, _ROUNDING * np.sqrt(summed), determinants, (adjugates**2).sum(axis=(0, 1))
