"""Chamberlain's weights for the long units, by sections 1.1 and 3.3: ``efficient=True``.

The best Φ is V(Y_i | X_i) = X_i V(b_i | X_i) X_i' + Σ. Its first term changes no estimate, so only
the errors' covariance Σ is needed. It is taken to be common to the units, and is otherwise free.
With M_i the within transform, E[e_i e_i'] = M_i Σ M_i for the unweighted residuals, and Σ is
fitted to that by least squares. Then K_i = (M_i Σ M_i)⁺ is the paper's Φ⁻¹ M_Φ, and

    δ = (Σ W'K W)⁻¹ Σ W'K Y,    b_i = X_i⁺ (I − Σ K_i) (Y_i − W_i δ).
"""

import numpy as np

from crcmodels.models.icrc.units import Units
from crcmodels.numerics.types import Floats, Ints

# Σ is measured in units of the mean squared residual. Its eigenvalues are kept above this.
_FLOOR = 0.05


class Grid:
    """The long units' rows on the full calendar, (members, periods, ...), with zeros in the gaps.

    Attributes
    ----------
    rows
        Which of the design's rows these are.
    within, solver, swept
        M_i, X_i⁺, and M_i (Y_i, W_i).
    variance
        The full sample's mean squared residual. Like the bandwidth, it is held fixed.
    """

    def __init__(self, units: Units, periods: Ints) -> None:
        groups, long = units.groups, ~units.routes.short
        self.members, self.units = np.flatnonzero(long), groups.size
        self.rows, self.size = np.flatnonzero(long[groups.codes]), int(periods.max()) + 1
        self._cells = (np.cumsum(long) - 1)[groups.codes[self.rows]], periods[self.rows]
        basis = units.basis()
        own = self.filled(
            basis.combine(np.eye(units.size)[:, :, None] * basis.scales)[:, self.rows]
        )
        seen = self.filled(np.ones((1, len(self.rows))))
        self.within = seen * np.eye(self.size) - own @ own.swapaxes(1, 2)
        self.solver = self.filled(units.weights()[:, self.rows]).swapaxes(1, 2)
        swept = units.swept[:, self.rows]
        self.swept = self.filled(swept)
        lengths = np.linalg.norm(swept[1:], axis=1, keepdims=True).clip(min=1e-300)
        common = (swept[1:] / lengths).T
        errors = swept[0] - common @ np.linalg.lstsq(common, swept[0], rcond=None)[0]
        self.variance = max(float(errors @ errors / np.einsum("ntt->", self.within)), 1e-300)

    def filled(self, values: Floats) -> Floats:
        """Lay (variables, the members' rows) out as (members, periods, variables)."""
        grid = np.zeros((len(self.members), self.size, len(values)))
        grid[self._cells] = values.T
        return grid

    def by_row(self, grid: Floats) -> Floats:
        """Undo `filled`."""
        return grid[self._cells].T

    def errors(self, delta: Floats) -> Floats:
        """Return M_i (Y_i − W_i δ), (members, periods)."""
        return self.swept @ np.append(1, -delta)


class Weighting:
    """Σ from the residuals at the `pilot` δ, and the weights that it gives.

    Σ is pulled towards the identity, as if by one more unit for each period. That settles the
    parts of it that the residuals cannot show, and does not matter in a large sample.
    """

    def __init__(self, grid: Grid, counts: Floats, pilot: Floats) -> None:
        self.grid, self._counts = grid, counts[grid.members]
        within, size, identity = grid.within, grid.size, np.eye(grid.size)
        self._errors = errors = grid.errors(pilot) / np.sqrt(grid.variance)

        flat = within.reshape(len(within), -1)
        normal = ((flat.T * self._counts) @ flat).reshape((size,) * 4).transpose(0, 2, 1, 3)
        self._normal = normal.reshape(size**2, size**2) + size * np.eye(size**2)
        excess = ((errors.T * self._counts) @ errors).ravel() - self._counts @ flat
        self._fitted = identity + np.linalg.solve(self._normal, excess).reshape(size, size)
        self._values, self._vectors = np.linalg.eigh(self._fitted)
        self.covariance = (self._vectors * self._values.clip(min=_FLOOR)) @ self._vectors.T

        rest = identity - within
        self._precision = np.linalg.inv(within @ self.covariance @ within + rest) - rest
        # X_i⁺ Σ K_i: what the residuals say about the noise in the unweighted coefficients.
        self._gain = grid.solver @ self.covariance @ self._precision

    def coefficients(self, units: Units) -> tuple[Floats, Floats]:
        """Return the weighted `Units.level` and `Units.pull`."""
        both = np.concatenate([units.level[None], units.pull])
        both[..., self.grid.members] -= (self._gain @ self.grid.swept).T
        return both[0], both[1:]

    def applied(self, values: Floats) -> Floats:
        """Multiply the long units' rows, which are the last of `values`, by K_i."""
        grid, start = self.grid, values.shape[1] - len(self.grid.rows)
        weighted = grid.by_row(self._precision @ grid.filled(values[:, start:]))
        return np.hstack([values[:, :start], weighted])

    def residuals(self, delta: Floats) -> Floats:
        """Return the long units' Y − W δ − X_i b_i, which is Σ K_i (Y_i − W_i δ)."""
        return self.grid.by_row((self._weighted_errors(delta) @ self.covariance)[..., None])[0]

    def solver(self) -> Floats:
        """Return the weights of b_i on the long units' rows, (p, rows)."""
        return self.grid.by_row((self.grid.solver - self._gain).swapaxes(1, 2))

    def influence(self, pilot_scores: Floats) -> Floats:
        """Return the scores of Σ, (periods², units), given those of the pilot δ."""
        grid, errors, within = self.grid, self._errors, self.grid.within
        # Each unit moves the fit of Σ by its own misfit, and everyone's residuals through δ.
        misfit = errors[:, :, None] * errors[:, None] - within @ self._fitted @ within
        moved = np.tensordot(errors.T * self._counts, grid.swept[..., 1:], 1) / np.sqrt(
            grid.variance
        )
        scores = -(moved + moved.swapaxes(0, 1)).reshape(grid.size**2, len(pilot_scores))
        scores = scores @ pilot_scores
        scores[:, grid.members] += misfit.reshape(len(misfit), -1).T * self._counts
        # A function of the eigenvalues has divided differences as derivatives (Daleckii-Krein).
        values, floored = self._values, self._values.clip(min=_FLOOR)
        gaps, slopes = values[:, None] - values, np.outer(values > _FLOOR, np.ones(grid.size))
        np.divide(floored[:, None] - floored, gaps, out=slopes, where=gaps != 0)
        rotation = np.kron(self._vectors, self._vectors)
        return (rotation * slopes.ravel()) @ np.linalg.solve(self._normal, rotation).T @ scores

    def pull_on_moments(self, instruments: Floats, delta: Floats) -> Floats:
        """Return how Σ W'K (Y − W δ) falls as Σ rises, where `instruments` are the rows of K W."""
        weighted = self.grid.filled(instruments[:, -len(self.grid.rows) :])
        errors = self._weighted_errors(delta) * self._counts[:, None]
        return np.tensordot(weighted, errors, (0, 0)).swapaxes(0, 1).reshape(len(instruments), -1)

    def pull_on_units(self, loadings: Floats, delta: Floats) -> Floats:
        """Return how combinations of the b_i fall as Σ rises, for `loadings` (k, p, units)."""
        own = loadings[..., self.grid.members].transpose(2, 0, 1) @ (self.grid.solver - self._gain)
        return np.tensordot(own, self._weighted_errors(delta), (0, 0)).reshape(len(loadings), -1)

    def _weighted_errors(self, delta: Floats) -> Floats:
        return (self._precision @ self.grid.errors(delta)[..., None])[..., 0]
