"""The trimmed mean of the movers' coefficients, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crcmodels.models.icrc.units import System, Units
from crcmodels.numerics.types import Bools, Floats


@dataclass(frozen=True)
class Problem:
    """The units split at one bandwidth.

    `system` is the regression that gives δ, or None if nothing is common. The matrix
    `to_reported` turns δ into the common slopes and then the period shifts.
    """

    units: Units
    bandwidth: float
    system: System | None
    weights: Floats
    to_reported: Floats
    correction: Correction | None = None


@dataclass(frozen=True)
class Correction:
    """The bias of trimming at `bandwidth`, 2 (β − β^S) φ h, estimated from a `pilot` fit."""

    pilot: Problem
    local: System
    bandwidth: float


class Fit:
    """δ from the stayers, then each unit's X_i⁺ (Y_i − W_i δ): equations (24) and (25)."""

    def __init__(self, problem: Problem, multiplicity: Floats | None) -> None:
        units, system = problem.units, problem.system
        self.counts = np.ones(units.groups.size) if multiplicity is None else multiplicity
        self.problem, self.weights = problem, problem.weights * self.counts
        self.movers: Bools = ~units.stayers(problem.bandwidth)
        self.delta = np.empty(0) if system is None else system.solve(self.counts)
        self.unit_params = units.level - np.tensordot(self.delta, units.pull, 1)


def unit_params(problem: Problem, multiplicity: Floats | None) -> Floats:
    """Return each unit's coefficients."""
    return Fit(problem, multiplicity).unit_params
