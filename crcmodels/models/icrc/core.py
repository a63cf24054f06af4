"""Graham and Powell's estimate, on arrays: δ first, then the movers' mean coefficients."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from crcmodels.models.icrc.efficient import Grid, Weighting
from crcmodels.models.icrc.partial import Partialled, Polynomials
from crcmodels.models.icrc.system import Solution, System
from crcmodels.models.icrc.units import Units
from crcmodels.numerics.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Problem:
    """The units split into stayers and movers.

    Attributes
    ----------
    system
        The regression that gives δ, or None if nothing is left for it to give.
    reported
        The random coefficients whose averages are reported.
    to_reported
        The matrix that turns δ into the common slopes and then the period shifts.
    polynomials, grid
        What ``common="partial"`` and ``efficient=True`` work on.
    """

    units: Units
    bandwidth: float
    movers: Bools
    system: System | None
    weights: Floats
    reported: Ints
    to_reported: Floats
    polynomials: Polynomials | None = None
    grid: Grid | None = None
    correction: Correction | None = None


@dataclass(frozen=True)
class Correction:
    """The bias of trimming at `bandwidth`, 2 (β − β^S) φ h, estimated from a `pilot` fit."""

    pilot: Problem
    local: System
    bandwidth: float


class Fit:
    """The common coefficients δ, and each unit's b_i = `level` − δ `pull`.

    A draw can start from what is `known` of it, which is `reusable`. It then has no scores.

    Attributes
    ----------
    given
        The slopes ζ of section 3.4, which are the last of `delta`. Empty unless `partialled`.
    pilot, solution
        The system's solution without and with the `weighting` of section 3.3, if there is one.
    """

    def __init__(
        self, problem: Problem, multiplicity: Floats | None, known: Floats | None = None
    ) -> None:
        units, system = problem.units, problem.system
        self.problem, self.resampled = problem, multiplicity is not None
        self.counts = np.ones(units.groups.size) if multiplicity is None else multiplicity
        self.weights = problem.weights * self.counts
        self.level, self.pull = units.level, units.pull
        self.given: Floats = np.empty(0)
        self.partialled: Partialled | None = None
        self.weighting: Weighting | None = None
        self.instruments: Floats | None = None
        self.pilot: Solution | None = None
        self.solution: Solution | None = None

        if known is not None and units.routes.all_long:
            self.delta = known[: len(self.pull)]
            if problem.grid is not None:
                self.level = known[len(self.pull) :].reshape(self.level.shape)
            return

        if known is not None:
            self.given = known
        elif problem.polynomials is not None:
            self.partialled = Partialled(problem.polynomials, self.counts)
            self.given = self.partialled.slopes

        # Equations (24) and (11), with identity weights.
        self.pilot = self.solution = None if system is None else self.solve(system, self.counts)

        if problem.grid is not None:
            self.weighting = Weighting(problem.grid, self.counts, self._delta())
            self.level, self.pull = self.weighting.coefficients(units)
            if system is not None:
                self.instruments = self.weighting.applied(system.regressors.basis)
                products = system.products(self.counts, self.instruments)
                self.solution = system.solve(products, self.given)
        self.delta = self._delta()

    def _delta(self) -> Floats:
        return self.given if self.solution is None else np.append(self.solution.params, self.given)

    def solve(self, system: System, weights: Floats) -> Solution:
        """Solve a system with these weights on the units."""
        products = system.resampled_products if self.resampled else system.products
        return system.solve(products(weights), self.given)

    @property
    def unit_params(self) -> Floats:
        """Each unit's X_i⁺ (Y_i − W_i δ), (p, units)."""
        return self.level - np.tensordot(self.delta, self.pull, 1)

    def shares(self, weights: Floats) -> Floats:
        """Return each unit's share of a mean over the movers."""
        shares = weights * self.problem.movers
        return shares / shares.sum()

    def movers_mean(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the mean of `unit_params`, equation (25), and that of `pull`, Ξ' in (28)."""
        xi = self.pull @ shares
        return self.level @ shares - self.delta @ xi, xi

    @property
    def residuals(self) -> Floats:
        """Y − W δ − X_i b_i."""
        swept = self.problem.units.swept
        residuals = swept[0] - self.delta @ swept[1:]
        if self.weighting is not None:
            residuals[self.weighting.grid.rows] = self.weighting.residuals(self.delta)
        return residuals

    def row_weights(self) -> Floats:
        """Return the weights of each unit's coefficients on its rows, (p, rows)."""
        weights = self.problem.units.weights()
        if self.weighting is not None:
            weights[:, self.weighting.grid.rows] = self.weighting.solver()
        return weights

    def moved(self, direction: Floats) -> Self:
        """Return this fit with the system's coefficients moved by `direction`."""
        fit = copy(self)
        fit.delta = self.delta + np.append(direction, np.zeros_like(self.given))
        return fit

    def averaging(self, problem: Problem) -> Self:
        """Return this fit with the movers of another problem, which has the same system."""
        fit = copy(self)
        fit.problem = problem
        return fit


def reusable(problem: Problem, multiplicity: Floats) -> Floats:
    """Return the costly part of a draw that is the same at every bandwidth.

    If any unit is short, stayers help to give δ, and only ζ is. Otherwise it is δ, followed under
    weights by the `level` that gives the weighted b_i with the unweighted `pull`.
    """
    if not problem.units.routes.all_long:
        polynomials = problem.polynomials
        return np.empty(0) if polynomials is None else Partialled(polynomials, multiplicity).slopes
    fit = Fit(problem, multiplicity)
    if fit.weighting is None:
        return fit.delta
    return np.append(fit.delta, fit.unit_params + np.tensordot(fit.delta, problem.units.pull, 1))
