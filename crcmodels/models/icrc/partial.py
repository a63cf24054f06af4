"""Common slopes from all units, by section 3.4: ``common="partial"``.

In each period, a polynomial in all the periods' X is partialled out of the extra regressors V and
of Y. Then ζ = (Σ Ṽ'Ṽ)⁻¹ Σ Ṽ'Ỹ. Unlike the paper, this first sweeps out each unit's absorbed
effects, so V may be correlated with them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import COLLINEAR, Basis
from crcmodels.numerics.types import Floats, Ints

# The degree is the highest of these that leaves enough units for each term, since a share k/n of
# the variance goes unseen with k terms and n units. A cubic's misfit biases ζ by half a standard
# error at 1,000 units.
_DEGREES = range(7, 1, -1)
_UNITS_PER_TERM = 20
_MOST_TERMS = 100
UNITS_PER_LINEAR_TERM = 5
_SINGULAR = 1e-10


@dataclass(frozen=True)
class Pattern:
    """The units that are seen in one set of periods.

    Attributes
    ----------
    terms
        An orthogonal basis of the polynomial, (terms, members).
    values
        Y and then V, (variables, periods, members).
    """

    members: Ints
    degree: int
    terms: Floats
    values: Floats


@dataclass(frozen=True)
class Polynomials:
    """The `patterns` with enough of the `units` to fit a polynomial."""

    patterns: list[Pattern]
    units: int

    @classmethod
    def of(cls, groups: Groups, periods: Ints, random: Floats, values: Floats) -> "Polynomials":
        """Build from X, and from Y and V net of the units' absorbed effects."""
        patterns = []
        for members in _same_periods(groups, periods):
            rows = groups.starts[members] + np.arange(groups.counts[members[0]])[:, None]
            linear = Basis.of(random[:, rows].reshape(-1, len(members)), True).variables
            if len(members) >= UNITS_PER_LINEAR_TERM * len(linear):
                room = min(len(members) / _UNITS_PER_TERM, _MOST_TERMS)
                degree = next((d for d in _DEGREES if comb(len(linear) - 1 + d, d) <= room), 1)
                factors = combinations_with_replacement(linear, degree)
                products = np.array([np.prod(term, axis=0) for term in factors])
                terms = Basis.of(products[1:], True).variables
                patterns.append(Pattern(members, degree, terms, values[:, rows]))
        return cls(patterns, groups.size)

    @property
    def used(self) -> int:
        """The number of units in the patterns."""
        return sum(len(pattern.members) for pattern in self.patterns)


def _same_periods(groups: Groups, periods: Ints) -> Iterator[Ints]:
    """Yield the units that share each set of periods, leaving out the smallest such sets."""
    seen = np.zeros((groups.size, periods.max() + 1), dtype=bool)
    seen[groups.codes, periods] = True
    keys = np.packbits(seen, axis=1)
    order = np.lexsort(keys.T)
    cuts = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)) + 1
    return (units for units in np.split(order, cuts) if len(units) >= UNITS_PER_LINEAR_TERM)


def left_over(polynomials: Polynomials, counts: Floats) -> list[Floats]:
    """Return Ỹ and Ṽ in each pattern, for these multiplicities of the units."""
    parts: list[Floats] = []
    for pattern in polynomials.patterns:
        weighted = pattern.terms * counts[pattern.members]
        inverse = np.linalg.pinv(weighted @ pattern.terms.T, _SINGULAR, hermitian=True)
        parts.append(pattern.values - pattern.values @ weighted.T @ inverse @ pattern.terms)
    return parts


class Partialled:
    """The estimate ζ, its `slopes`, for these multiplicities of the units."""

    def __init__(self, polynomials: Polynomials, counts: Floats) -> None:
        self._polynomials, self._counts = polynomials, counts
        self._left = left_over(polynomials, counts)
        products = sum(
            np.tensordot(left * counts[pattern.members], left, ((1, 2), (1, 2)))
            for pattern, left in zip(polynomials.patterns, self._left, strict=True)
        )
        gram, right = np.asarray(products)[1:, 1:], np.asarray(products)[1:, 0]
        raw = sum((pattern.values[1:] ** 2).sum(axis=(1, 2)) for pattern in polynomials.patterns)
        scale = np.sqrt(np.outer(raw, raw))
        if np.linalg.eigvalsh(gram / scale)[0] <= COLLINEAR**2 / 10:
            raise np.linalg.LinAlgError("The units drawn do not identify the common slopes.")
        self._inverse = np.linalg.inv(gram / scale) / scale
        self.slopes = self._inverse @ right

    def influence(self) -> Floats:
        """Return the scores. Refitting the polynomial adds nothing, as both sides are residuals."""
        scores = np.zeros((len(self.slopes), self._polynomials.units))
        for members, weights, left in self._weights():
            errors = left[0] - np.tensordot(self.slopes, left[1:], 1)
            scores[:, members] = (weights * errors).sum(axis=1)
        return scores * self._counts

    def leverage(self) -> Floats:
        """Return Σ h² in each unit, for the weights h of each slope."""
        squares = np.zeros((len(self.slopes), self._polynomials.units))
        for members, weights, _ in self._weights():
            squares[:, members] = (weights**2).sum(axis=1)
        return squares

    def _weights(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        for pattern, left in zip(self._polynomials.patterns, self._left, strict=True):
            yield pattern.members, np.tensordot(self._inverse, left[1:], 1), left
