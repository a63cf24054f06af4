"""Period effects that rest on a few clusters, and the variance that their residuals hide.

A cluster with leverage λ on some combination of the shifts pulls the fit towards itself, so its
score is too small. At λ = 1 it is fitted exactly, and no score or bootstrap draw shows its error.
The jackknife would add λ²(2 − λ) times that error's variance, in units of the regression. So does
`Hidden`, taking the variance from the cluster's own residual or from everyone's, whichever is more.
"""

from dataclasses import dataclass, replace

import numpy as np

from crcmodels.design.blocks import Design
from crcmodels.inference.covariance import Inference
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.core import Fit, Problem
from crcmodels.models.icrc.scores import Averages, Table
from crcmodels.models.icrc.system import System
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Bools, Floats, Ints

FEW_STAYERS = 20
# The leverage below which too little is hidden to matter, and that of an exact fit.
SLIGHT, EXACT = 0.01, 0.99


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


def thin_periods(design: Design, problem: Problem, plan: Plan) -> tuple[Bools, Ints]:
    """Flag the periods of an unbalanced panel that few clusters inform, and count those."""
    period, system = design.period, problem.system
    if period is None or system is None or design.nobs == period.size * len(problem.movers):
        return np.zeros(0, dtype=bool), np.zeros(0, dtype=np.intp)
    seen = clusters_by_period(design, system, plan.clusters)
    return seen < min(FEW_STAYERS, plan.n_clusters / 4, seen.max() / 2), seen


def restored_from(design: Design, problem: Problem, plan: Plan) -> float:
    """Return the leverage from which a fit's covariance restores what is hidden.

    The paper's covariance stands in the panels that it covers, unless a cluster is fitted exactly.
    """
    routes = problem.units.routes
    beyond = (routes.mixed and routes.irregular) or thin_periods(design, problem, plan)[0].any()
    return SLIGHT if beyond else EXACT


@dataclass(frozen=True)
class Hidden:
    """The hidden errors, each of whose standard deviations moves δ by one of `directions`.

    `leverage` is the highest that any of them has.
    """

    problem: Problem
    leverage: float
    directions: Floats

    @classmethod
    def of(cls, problem: Problem, shifts: int, plan: Plan, low: float, high: float = 2) -> "Hidden":
        """Find those in the first `shifts` coefficients with a leverage from `low` to `high`."""
        system, none = problem.system, cls(problem, 0, np.empty((0, 0)))
        if system is None or not shifts or plan.cov_type == "none":
            return none
        basis, inverse = system.regressors.basis[:shifts], system.regressors.inverse[:, :shifts]
        found = []
        for rows in _clusters_above(system, basis, plan.clusters, low):
            vectors, roots, loadings = np.linalg.svd(basis[:, rows], full_matrices=False)
            kept = np.flatnonzero((roots**2 > low) & (roots**2 <= high))
            found += [(roots[j] ** 2, vectors[:, j], rows, loadings[j]) for j in kept]
        if not found:
            return none
        highest, size = max(each[0] for each in found), len(inverse)
        # The jackknife sees these errors, or else is NaN.
        if plan.cov_type == "jackknife":
            return replace(none, leverage=highest)
        if system.freedom <= size:
            return cls(problem, highest, np.full((1, size), np.nan))
        fit, scales = Fit(problem, None), system.groups.spread(system.scales)
        errors = system.residuals(fit.delta[:size], fit.given)
        typical = (errors[scales > 0] ** 2 / scales[scales > 0]).sum() / (system.freedom - size)
        moves = []
        for leverage, vector, rows, loading in found:
            own = (loading @ errors[rows]) ** 2 / max(1 - leverage, 1 - EXACT)
            variance = max(own, typical * loading**2 @ scales[rows])
            moves.append(leverage * np.sqrt((2 - leverage) * variance) * vector)
        # The triangle has the same cross products in no more rows than there are shifts.
        return cls(problem, highest, np.linalg.qr(moves, mode="r") @ inverse.T)

    def variances(self, table: Table, count: int) -> Floats:
        """Return what the hidden errors add to the variances of a table's first `count` rows."""
        return np.diag(self._covariance(table))[:count] if len(self.directions) else np.zeros(count)

    def restored(self, table: Table, inference: Inference) -> Inference:
        """Add their covariance to the table's `inference`."""
        if not len(self.directions):
            return inference
        extra = self._covariance(table)
        errors = np.sqrt(inference.std_errors**2 + np.diag(extra))
        return replace(inference, std_errors=errors, cov=inference.cov + extra)

    def _covariance(self, table: Table) -> Floats:
        fit = Averages(self.problem, None, False)
        moves = np.array([table(fit.moved(d)).params for d in self.directions]) - table(fit).params
        return moves.T @ moves


def _clusters_above(system: System, basis: Floats, clusters: Ints | None, low: float) -> list[Ints]:
    """Return the rows of each cluster whose leverages on the `basis` add up to more than `low`."""
    owners = system.members if clusters is None else clusters[system.members]
    totals = np.bincount(owners, system.groups.sum(np.einsum("kr,kr->r", basis, basis)))
    if not (totals > low).any():
        return []
    owners = np.repeat(owners, system.groups.counts)
    rows = np.flatnonzero(totals[owners] > low)
    rows = rows[np.argsort(owners[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(owners[rows])) + 1)
