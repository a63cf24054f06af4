"""Period effects that rest on a few clusters, and the variance that their residuals hide.

A cluster with leverage λ on some combination of the shifts keeps a share 1 − λ of its error in its
residuals. At λ = 1 it is fitted exactly, and no score or bootstrap draw shows that error at all.
The hidden part, σ²λ² in units of the regression, is restored with the other units' σ².
"""

from dataclasses import dataclass, replace

import numpy as np

from crcmodels.design.blocks import Design
from crcmodels.inference.covariance import FEW_CLUSTERS, Inference
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.scores import Averages, Table
from crcmodels.models.icrc.system import System
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Floats, Ints

# Where all units take one route, the paper's covariance stands unless a cluster is fitted exactly.
_EXACT = 0.99


def clusters_by_period(design: Design, system: System, clusters: Ints | None) -> Ints:
    """Count the clusters, or else units, that have rows of `system` in each period."""
    unit, period = units_of(design), design.period
    if period is None:
        raise LookupError("This design has no period.")
    inside = np.zeros(unit.size, dtype=bool)
    inside[system.members] = True
    periods = period.codes[rows := inside[unit.codes]]
    if clusters is not None:
        periods = np.unique(clusters[unit.codes[rows]] * period.size + periods) % period.size
    return np.bincount(periods, minlength=period.size)


@dataclass(frozen=True)
class Hidden:
    """The combinations of the shifts on which one cluster has a high `leverage`.

    Each of `directions` is the move in δ that one standard deviation of the hidden error gives.
    """

    problem: Problem
    leverage: Floats
    directions: Floats

    @classmethod
    def of(cls, problem: Problem, shifts: int, plan: Plan) -> "Hidden":
        """Find them among the first `shifts` coefficients of the problem's system."""
        system, none = problem.system, cls(problem, np.empty(0), np.empty((0, 0)))
        if system is None or not shifts or plan.cov_type == "none":
            return none
        limit = 1 / FEW_CLUSTERS if problem.units.routes.mixed else _EXACT
        basis, inverse = system.regressors.basis[:shifts], system.regressors.inverse[:, :shifts]
        owners = system.members if plan.clusters is None else plan.clusters[system.members]
        totals = np.bincount(owners, system.groups.sum(np.einsum("kr,kr->r", basis, basis)))
        found = []
        for cluster in np.flatnonzero(totals > limit):
            rows = basis[:, np.repeat(owners == cluster, system.groups.counts)]
            vectors, roots, _ = np.linalg.svd(rows, full_matrices=False)
            found += [(v**2, u) for v, u in zip(roots, vectors.T, strict=True) if v**2 > limit]
        if not found:
            return none
        leverage, vectors = map(np.array, zip(*found, strict=True))
        # The jackknife sees this error, or else is NaN.
        if plan.cov_type == "jackknife":
            return replace(none, leverage=leverage)
        fit, size = Averages(problem, None, False), len(inverse)
        errors, freedom = system.residuals(fit.delta[:size], fit.given), system.freedom - size
        sigma = np.sqrt(errors @ errors / freedom) if freedom > 0 else np.nan
        return cls(problem, leverage, sigma * leverage[:, None] * vectors @ inverse.T)

    def variances(self, table: Table, count: int) -> Floats:
        """Return what the hidden errors add to the variances of a table's first `count` rows."""
        return np.diag(self._covariance(table))[:count] if len(self.directions) else np.zeros(count)

    def restored(self, table: Table, inference: Inference) -> Inference:
        """Add that covariance to the table's `inference`."""
        if not len(self.directions):
            return inference
        extra = self._covariance(table)
        errors = np.sqrt(inference.std_errors**2 + np.diag(extra))
        return replace(inference, std_errors=errors, cov=inference.cov + extra)

    def _covariance(self, table: Table) -> Floats:
        fit = Averages(self.problem, None, False)
        moves = np.array([table(fit.moved(d)).params for d in self.directions]) - table(fit).params
        return moves.T @ moves
