"""Conditional ranks, and how they move with each row's multiplicity.

Each class has `ranks`, and `pull_back`: given g, (outputs, rows), it returns Σ_j g_j c_i ∂R_j/∂c_i.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.quantile_process import quantile_process
from crcmodels.numerics.types import Bools, Floats, Ints

# Rows × quantiles in one block.
_CELLS = 1 << 16
# A fit passes through a row when it is this near, relative to the spread of the variable.
_TIE = 1e-9
# The gap between two fitted quantiles is floored at this share of its mean over the rows.
_LEAST_GAP = 0.1


class CellRanks:
    """The weighted empirical distribution function of `values` within each cell."""

    def __init__(self, cells: Ints, values: Floats, weights: Floats) -> None:
        self._order = order = np.lexsort((values, cells))
        new_cell = np.append(True, cells[order][1:] != cells[order][:-1])
        new_value = new_cell | np.append(True, values[order][1:] != values[order][:-1])
        self._cells, self._ties = (
            Groups(np.diff(np.flatnonzero(new), append=len(new))) for new in (new_cell, new_value)
        )
        self._last, self._first = (
            np.repeat(edge, self._ties.counts) for edge in (self._ties.ends - 1, self._ties.starts)
        )
        below = self._running(weights[order])
        totals = self._cells.spread(below[self._cells.ends - 1])
        self._shares = weights[order] / totals
        self.ranks = self._unsorted(below[self._last] / totals)

    def _running(self, values: Floats) -> Floats:
        totals = np.cumsum(values, axis=-1)
        return totals - self._cells.spread((totals - values)[..., self._cells.starts])

    def _unsorted(self, values: Floats) -> Floats:
        result = np.empty_like(values)
        result[..., self._order] = values
        return result

    def pull_back(self, gradient: Floats) -> Floats:
        """Use ∂R_j/∂c_i = (1(X_i ≤ X_j) − R_j) / n within a cell."""
        gradient, cells = gradient[:, self._order], self._cells
        strictly_below = (self._running(gradient) - gradient)[:, self._first]
        totals = cells.spread(cells.dot(gradient, 1 - self.ranks[self._order]))
        return self._unsorted((totals - strictly_below) * self._shares)


class QuantileRanks:
    """The share of fitted quantiles, at τ = 1/J, ..., (J−1)/J, that each value reaches.

    `predictors` must span a constant. `repeated` says that this is one of many draws.
    """

    def __init__(
        self,
        predictors: Floats,
        values: Floats,
        weights: Floats,
        quantiles: int,
        repeated: bool = False,
    ) -> None:
        self.taus = np.arange(1, quantiles) / quantiles
        self._design, self._weights = np.ascontiguousarray(predictors.T), weights
        self._values = values - np.median(values)
        self._spread = float(np.abs(self._values).mean())
        self._tolerance = _TIE * self._spread + 1e-15 * np.abs(values).max()
        self.params = quantile_process(
            self._design, self._values, self.taus, weights, repeated=repeated
        )
        small = np.min_scalar_type(quantiles)
        counts = [
            (fitted <= self._values[at, None] + self._tolerance).sum(axis=1, dtype=small)
            for at, fitted in self._fitted()
        ]
        self.ranks = np.concatenate(counts) / len(self.taus)

    def unmoved(self, last: int) -> Bools:
        """Flag the quantiles at which the `last` predictors, of unit size, have no part at all."""
        return (np.abs(self.params[:, -last:]) <= self._tolerance).all(axis=1)

    def on_plane(self, at: int) -> Bools:
        """Flag the rows that the fit at one quantile passes through."""
        return np.abs(self._values - self._design @ self.params[at]) <= self._tolerance

    def _fitted(self) -> Iterator[tuple[slice, Floats]]:
        size = max(_CELLS // max(len(self.taus), self._design.shape[1] ** 2), 64)
        for start in range(0, len(self._values), size):
            at = slice(start, start + size)
            yield at, self._design[at] @ self.params.T

    def _densities(self, which: Ints) -> Iterator[tuple[slice, Floats]]:
        """Yield difference quotients of the sorted fitted quantiles, with Hall-Sheather steps."""
        count, normal = len(self.taus), scipy.special.ndtri(self.taus[which])
        curve = 1.5 * np.exp(-(normal**2)) / (2 * np.pi) / (2 * normal**2 + 1)
        step = (scipy.special.ndtri(0.975) ** 2 * curve / len(self._values)) ** (1 / 3)
        steps = np.maximum(np.rint(step * (count + 1)).astype(int), 1)
        low, high = np.maximum(which - steps, 0), np.minimum(which + steps, count - 1)
        width = self.taus[high] - self.taus[low]
        means = np.sort(self.params @ np.average(self._design, axis=0, weights=self._weights))
        floor = _LEAST_GAP * np.maximum(means[high] - means[low], width * self._spread)
        for at, fitted in self._fitted():
            fitted.sort(axis=1)
            yield at, width / np.maximum(fitted[:, high] - fitted[:, low], floor)

    def _inverse_hessians(self, which: Ints) -> Floats:
        """Return the inverse of J(τ) = Σ f z z' at these quantiles."""
        return self._all_inverses[which] if 2 * len(which) > len(self.taus) else self._invert(which)

    @cached_property
    def _all_inverses(self) -> Floats:
        return self._invert(np.arange(len(self.taus)))

    def _invert(self, which: Ints) -> Floats:
        k = self._design.shape[1]
        hessians = np.zeros((len(which), k * k))
        for at, densities in self._densities(which):
            rows = self._design[at]
            outer = (rows * self._weights[at, None])[:, :, None] * rows[:, None, :]
            hessians += densities.T @ outer.reshape(len(rows), -1)
        return np.linalg.pinv(hessians.reshape(-1, k, k), hermitian=True)

    def pull_back(self, gradient: Floats) -> Floats:
        """Use ∂R_j/∂c_i = f_j z_j' J(τ)⁻¹ z_i (1(X_i ≤ z_i'π(τ)) − τ) at τ = R_j."""
        every, k = np.arange(len(self.taus)), self._design.shape[1]
        own = np.clip(np.rint(self.ranks * (len(every) + 1)).astype(int) - 1, 0, len(every) - 1)
        density = np.concatenate(
            [f[np.arange(len(f)), own[at]] for at, f in self._densities(every)]
        )
        starts, shape = np.arange(len(own) + 1), (len(every), len(own))
        by_quantile = (sparse.csc_matrix((density * row, own, starts), shape) for row in gradient)
        pulls = np.stack([matrix @ self._design for matrix in by_quantile], axis=1)
        directions = (pulls @ self._inverse_hessians(every)).reshape(len(every), -1)
        scores = np.empty_like(gradient)
        for at, fitted in self._fitted():
            moved = (self._signs(at, fitted, every) @ directions).reshape(len(fitted), -1, k)
            scores[:, at] = np.einsum("nok,nk->on", moved, self._design[at])
        return scores * self._weights

    def _signs(self, at: slice, fitted: Floats, which: Ints) -> Floats:
        return (self._values[at, None] <= fitted + self._tolerance) - self.taus[which]

    def covariances(self, which: Ints, last: int, clusters: Ints | None) -> Floats:
        """Return the covariance of the `last` coefficients at each of these quantiles."""
        bread = self._inverse_hessians(which)[:, -last:]
        if clusters is None:
            taus = self.taus[which, None, None]
            return taus * (1 - taus) * (bread @ self._meat() @ bread.transpose(0, 2, 1))
        return np.array([s.T @ s for s in self._cluster_scores(which, bread, clusters)])

    def covariance_across(self, which: Ints, loading: Floats, clusters: Ints | None) -> Floats:
        """Return the covariance across these quantiles of one combination of the coefficients."""
        bread, taus = loading @ self._inverse_hessians(which), self.taus[which]
        if clusters is None:
            bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
            return bridge * (bread @ self._meat() @ bread.T)
        scores = np.hstack(list(self._cluster_scores(which, bread[:, None], clusters)))
        return scores.T @ scores

    def _meat(self) -> Floats:
        weighted = self._design * self._weights[:, None]
        return weighted.T @ weighted

    def _cluster_scores(self, which: Ints, bread: Floats, clusters: Ints) -> Iterator[Floats]:
        """Yield each quantile's scores, (clusters, combinations)."""
        total = sparse.csr_matrix((self._weights, (clusters, np.arange(len(clusters)))))
        for at, rows in zip(which[:, None], bread, strict=True):
            signs = self._signs(slice(None), self._design @ self.params[at].T, at)
            yield total @ (self._design @ rows.T * signs)
