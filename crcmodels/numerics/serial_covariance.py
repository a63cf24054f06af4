"""The covariance of errors over time, estimated from the residuals of many units at once.

One unit's residuals cannot show how its errors persist, because its own regression has fitted the
persistent part away. So all units share one shape, Σ = Σ_k θ_k B_k. B_0 is the identity, and the
others are triangles in the lag, max(0, 1 − lag / width), of widths 2, 4, 8, … up to the longest
lag: together, any covariance that is piecewise linear between those knots. θ is least squares of
e_i e_i' on M_i B_k M_i, where M_i sweeps out the unit's own variables.

A triangle is a second difference of a double running sum, so no T × T array is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis

# Where the units' spans hold this many periods for each row, lags count a unit's own periods.
_SPARSE = 16
_SINGULAR = 1e-9
# No unit counts for more than this many times the median variance, so that none sets the shape.
_LOUDEST = 20


@dataclass(frozen=True)
class _Block:
    """Some consecutive units, and each row's cell in their grid of units by periods."""

    rows: slice
    units: slice
    groups: Groups
    span: int
    cells: Ints | None  # None if the rows fill the grid in order

    def grid(self, values: Floats) -> Floats:
        """Sum values of the block's rows into (..., units, span)."""
        size = self.groups.size * self.span
        if self.cells is not None:
            flat = values.reshape(-1, self.groups.rows)
            sums = [np.bincount(self.cells, row, size) for row in flat]
            values = np.reshape(sums, (*values.shape[:-1], size))
        return values.reshape(*values.shape[:-1], self.groups.size, self.span)

    def ungrid(self, grid: Floats) -> Floats:
        """Give each row the value of its cell."""
        flat = grid.reshape(*grid.shape[:-2], -1)
        return flat if self.cells is None else flat[..., self.cells]


class Timeline:
    """Where each unit's rows lie in time, and the matrices B_k on them.

    Parameters
    ----------
    groups
        The units.
    periods
        Each row's period. Rows of one unit and period may be correlated too.
    intercept
        Whether units have an intercept. It hides a constant in Σ, which is then fixed by making
        Σ zero at the longest lag.
    ordered
        Whether the periods ascend in time. If not, those that differ are taken as uncorrelated.
    """

    def __init__(
        self, groups: Groups, periods: Ints, *, intercept: bool, ordered: bool = True
    ) -> None:
        times = _from_first(groups, periods)
        if groups.size * (times.max() + 1) > _SPARSE * groups.rows:
            cells = groups.codes * (times.max() + 1) + times
            times = _from_first(groups, np.unique(cells, return_inverse=True)[1])
        self.groups, self.span = groups, int(times.max()) + 1
        cells, longest = groups.codes * self.span + times, self.span - 1
        full = groups.rows == groups.size * self.span and bool((cells[1:] > cells[:-1]).all())
        self.blocks = [
            _Block(rows, units, part, self.span, None if full else cells[rows] - first * self.span)
            for rows, units, part in groups.blocks()
            for first in [units.start or 0]
        ]
        widest = max(longest if intercept else 2 * longest, 1)
        # Long enough that a circular convolution with any triangle does not wrap around.
        self.length: int = scipy.fft.next_fast_len(2 * widest + 1, real=True)
        knots = {longest, widest, *(2**power for power in range(longest.bit_length()))}
        self.widths = self._distinct(sorted(knots - {0}) if ordered else [1], intercept)

    def _distinct(self, widths: list[int], intercept: bool) -> list[int]:
        """Keep the triangles that differ from the narrower ones at the lags that occur."""
        pairs = self.pairs(np.ones(self.groups.size))[: self.span]
        pairs[0] -= self.groups.rows
        # The first column is a row with itself. Lag zero is two rows of one period.
        lags = np.append(0, np.flatnonzero(pairs > 0.5))
        fixed = [np.ones(len(lags))] * intercept + [np.eye(1, len(lags))[0]]
        triangles = [np.maximum(0, 1 - lags / width) for width in widths]
        kept = orthogonalize(np.array(fixed + triangles)).kept[len(fixed) :]
        return [width for width, keep in zip(widths, kept, strict=True) if keep]

    def pairs(self, weights: Floats) -> Floats:
        """Count the pairs of a unit's rows at each of `length` lags, weighting the units."""
        power = np.zeros(self.length // 2 + 1)
        for block in self.blocks:
            counts, shares = block.grid(np.ones(block.groups.rows)), weights[block.units]
            if block.cells is None:
                counts, shares = counts[:1], shares.sum(keepdims=True)
            power += shares @ np.abs(scipy.fft.rfft(counts, self.length)) ** 2
        return scipy.fft.irfft(power, self.length)

    @property
    def size(self) -> int:
        """The number of matrices B_k."""
        return 1 + len(self.widths)

    def triangles(self) -> Floats:
        """Return each triangle around a circle of `length` lags."""
        lags = np.minimum(np.arange(self.length), self.length - np.arange(self.length))
        return np.maximum(0, 1 - lags / np.reshape(self.widths, (-1, 1)))

    def smoothed(self, grid: Floats) -> Floats:
        """Return each triangle times `grid`, on a new first axis."""
        span, pad = self.span, max(self.widths, default=0)
        sums = np.zeros((*grid.shape[:-1], span + 2 * pad + 1))
        tail = sums[..., pad + 1 :]
        tail[..., :span] = grid
        np.cumsum(np.cumsum(tail, axis=-1, out=tail), axis=-1, out=tail)
        twice, result = 2 * sums[..., pad : pad + span], np.empty((len(self.widths), *grid.shape))
        for out, width in zip(result, self.widths, strict=True):
            later, earlier = pad + width, pad - width
            np.add(sums[..., later : later + span], sums[..., earlier : earlier + span], out=out)
            out -= twice
            out *= 1 / width
        return result

    def forms(self, values: Floats) -> Floats:
        """Return v'B_k v in each unit, (matrices, units)."""
        forms = np.empty((self.size, self.groups.size))
        forms[0] = self.groups.dot(values, values)
        for block in self.blocks:
            grid = block.grid(values[block.rows])
            forms[1:, block.units] = np.einsum("kut,ut->ku", self.smoothed(grid), grid)
        return forms

    def total_form(self, values: Floats, loadings: Floats) -> Floats:
        """Return the sum over units of v'(Σ_k loadings_k B_k)v, for each row v of `values`."""
        spectrum = scipy.fft.rfft(loadings[1:] @ self.triangles()).real * 2 / self.length
        spectrum[[0] if self.length % 2 else [0, -1]] /= 2
        total = loadings[0] * np.einsum("dn,dn->d", values, values)
        for block in self.blocks:
            waves = scipy.fft.rfft(block.grid(values[:, block.rows]), self.length)
            total += (waves.real**2 + waves.imag**2).sum(axis=1) @ spectrum
        return total

    def draw(self, theta: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` sets of Gaussian errors whose covariance is Σ, or as near as is valid."""
        spectrum, white = scipy.fft.fft(theta[1:] @ self.triangles()).real, 0.0
        if 1 in self.widths or not self.widths:  # Rows of one period need noise of their own.
            white = np.sqrt(max(theta[0], 0))
        else:
            spectrum += theta[0]
        root, parts = np.sqrt(spectrum.clip(min=0) / self.length), []
        for block in self.blocks:
            shape = (-(-count // 2), block.groups.size, 2 * self.length)
            # The real and the imaginary part of a circulant embedding are independent draws.
            waves = scipy.fft.fft(rng.standard_normal(shape).view(complex) * root)[..., : self.span]
            parts.append(block.ungrid(np.concatenate([waves.real, waves.imag])[:count]))
        errors = np.concatenate(parts, axis=1)
        return errors + white * rng.standard_normal(errors.shape) if white else errors


def _from_first(groups: Groups, periods: Ints) -> Ints:
    return periods - np.repeat(np.minimum.reduceat(periods, groups.starts), groups.counts)


class SerialRegression:
    """The regression of e_i e_i' on the M_i B_k M_i, with a weight for each unit.

    Attributes
    ----------
    own
        q'B_k q for each orthonormal vector q of the basis, (matrices, vectors, units).
    left
        tr(M_i B_k): what the residual sum of squares expects, (matrices, units).
    gram
        The matrix of the normal equations.
    """

    def __init__(self, timeline: Timeline, basis: UnitBasis, weights: Floats) -> None:
        self.timeline, self.weights = timeline, weights
        size, present = timeline.size, 1.0 * ~basis.deficient
        self.own = np.empty((size, *present.shape))
        self.own[0] = present
        # tr(M B_k M B_l) = tr(B_k B_l) − 2 tr(Q'B_k B_l Q) + tr(Q'B_k Q Q'B_l Q).
        inner = np.zeros((size - 1, size - 1))
        for block, vectors in self._orthonormal(basis):
            root = np.sqrt(weights[block.units])[:, None]
            counts, smooth = block.grid(np.ones(block.groups.rows)), timeline.smoothed(vectors)
            products = np.einsum("kaut,but->kabu", smooth, vectors)
            self.own[1:, :, block.units] = np.einsum("kaau->kau", products)
            products *= root[:, 0]
            smooth *= np.sqrt(counts) * root
            for part, factor in ((products, 1), (smooth, -2)):
                flat = part.reshape(size - 1, part.size // max(size - 1, 1))
                inner += factor * (flat @ flat.T)
        triangles, pairs = timeline.triangles(), timeline.pairs(weights)
        self.left = timeline.groups.counts - self.own.sum(axis=1)
        self.gram = np.empty((size, size))
        self.gram[0] = self.gram[:, 0] = self.left @ weights
        self.gram[1:, 1:] = inner + (triangles * pairs) @ triangles.T
        self._lengths = np.sqrt(np.append(weights @ timeline.groups.counts, triangles**2 @ pairs))

    def _orthonormal(self, basis: UnitBasis) -> Iterator[tuple[_Block, Floats]]:
        scales = basis.scales
        for block in self.timeline.blocks:
            vectors = block.groups.spread(scales[:, block.units])
            for row, vector in zip(vectors, basis.vectors, strict=True):
                row *= 1 if vector is None else vector[block.rows]
            yield block, block.grid(vectors)

    @property
    def identified(self) -> bool:
        """Whether the units' own regressions leave enough of the errors to tell the B_k apart."""
        if not self._lengths.all():
            return False
        scaled = self.gram / self._lengths / self._lengths[:, None]
        return bool(np.linalg.eigvalsh(scaled)[0] > _SINGULAR)

    def solve(self, forms: Floats) -> Floats:
        """Return θ from the `Timeline.forms` of residuals."""
        return np.linalg.solve(self.gram, forms @ self.weights)

    def solve_convex(self, forms: Floats) -> Floats:
        """Return the best θ ≥ 0: correlations that fall ever more slowly, and so a valid Σ."""
        from scipy.optimize import nnls

        lower = np.linalg.cholesky(self.gram)
        target = np.linalg.solve(lower, forms @ self.weights)
        scale = np.linalg.norm(target) or 1.0
        return nnls(lower.T, target / scale)[0] * scale


def residual_dof(basis: UnitBasis) -> Floats:
    """Return the number of rows that each unit has to spare."""
    return 1.0 * (basis.groups.counts - np.count_nonzero(basis.squares, axis=0))


def tempering(squares: Floats, dof: Floats) -> Floats:
    """Weight the units by their residual sums of squares: one, but less for the very loudest."""
    spare = dof > 0
    variances = squares[spare] / dof[spare]
    weights = np.zeros(len(dof))
    limit = _LOUDEST * np.median(variances[variances > 0]) if variances.any() else 1.0
    weights[spare] = limit / np.maximum(variances, limit)
    return weights


def moderated(variances: Floats, dof: Floats) -> Floats:
    """Return each unit's expected variance, given its own estimate on `dof` degrees of freedom.

    This is the empirical Bayes of Smyth (2004): the variances are scaled inverse χ² across units,
    with parameters from the moments of their logarithms. Precise estimates barely move.
    """
    known = (dof > 0) & (variances > 0)
    if known.sum() < 3:
        return variances
    half = dof[known] / 2
    logs = np.log(variances[known]) - scipy.special.digamma(half) + np.log(half)
    spread = logs.var(ddof=1) - scipy.special.polygamma(1, half).mean()
    candidates = np.geomspace(1e3, 1e-2, 500)
    prior = np.interp(spread, scipy.special.polygamma(1, candidates), candidates)
    centre = np.exp(logs.mean() + scipy.special.digamma(prior) - np.log(prior))
    result = variances.copy()
    result[known] = (prior * centre + half * variances[known]) / np.maximum(prior + half - 1, 0.5)
    return result
