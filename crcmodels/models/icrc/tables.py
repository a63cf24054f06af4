"""The estimates behind the further tables of ICRC, on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crcmodels.design.blocks import Block, Design
from crcmodels.inference.contract import Estimate
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.scores import Averages, determined, mean, reported
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.icrc.system import System
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Floats, Ints


def over_bandwidths(
    problems: Sequence[Problem],
    count: int,
    multiplicity: Floats | None,
    scores: bool,
    known: Floats | None = None,
) -> Estimate:
    """Return the first `count` estimates of each problem in turn, NaN where one fails."""
    parts, fit = [], None
    for problem in problems:
        try:
            if fit is not None and fit.problem.system is problem.system:
                fit = fit.averaging(problem)
            else:
                fit = Averages(problem, multiplicity, scores, known)
            parts.append(determined(reported, fit)[:count])
        except np.linalg.LinAlgError:
            parts.append(Estimate(np.full(count, np.nan)))
    return Estimate.joined(parts)


@dataclass(frozen=True)
class Gradient:
    """Π in one period, for the units `present`: of the random terms, and of what is common.

    `common` multiplies `Averages.common`.
    """

    present: Ints
    random: Floats
    common: Floats


def gradients(design: Design, shifts: Shifts, slopes: Block) -> list[Gradient]:
    """Arrange the derivatives of the regressors by period."""
    codes, common = units_of(design).codes, slopes.select(design.exog.names).values
    random = np.pad(
        slopes.select(design.varying.names).values, [(int(design.intercept), 0), (0, 0)]
    )
    if design.period is None:
        groups = Groups.from_codes(codes)
        return [Gradient(np.arange(groups.size), groups.mean(random), groups.mean(common))]
    shifting = np.pad(slopes.select(shifts.terms[1:]).values, [(1, 0), (0, 0)])
    periods, terms = shifts.cells
    found = []
    for period in range(design.period.size):
        at = np.flatnonzero(design.period.codes == period)
        own = (periods == period)[:, None] * shifting[:, at][terms]
        found.append(Gradient(codes[at], random[:, at], np.concatenate([common[:, at], own])))
    return found


def average_effects(periods: Sequence[Gradient], fit: Averages) -> Estimate:
    """Section 3.1: the movers' mean of Π b_i, plus the mean of Π times the common part."""
    parts, shared = [], fit.common()
    for period in periods:
        weights = np.zeros_like(fit.weights)
        weights[period.present] = fit.weights[period.present]
        random, common = (np.zeros((len(g), len(weights))) for g in (period.random, period.common))
        random[:, period.present], common[:, period.present] = period.random, period.common
        effect = fit.average_of(random, weights)
        effect += (mean(common, weights, fit.scores) * shared).total()
        if fit.bias is not None:
            effect -= (mean(random, weights, fit.scores) * fit.bias).total()
        parts.append(effect)
    return Estimate.joined(parts)


def stayer_effects(local: System | None, fit: Averages) -> Estimate:
    """Section 3.2: the movers' average, the stayers' (NaN without `local`), and their mix."""
    movers, shown = fit.average(), fit.problem.reported
    stayers = movers * Estimate.constant(np.nan) if local is None else fit.stayers_average(local)
    share = mean(1.0 * ~fit.problem.movers[None], fit.weights, fit.scores)
    parts = movers, stayers, movers + (stayers - movers) * share
    return Estimate.joined([part[shown] for part in parts])
