"""When a fit of ICRC deserves a warning, and the words."""

import numpy as np

from crcmodels._messages import Note, counted, listed, quoted
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning, SpecificationWarning
from crcmodels.formula.terms import INTERCEPT
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import FEW_CLUSTERS, few_clusters, lone_cluster
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.bandwidth import share_to_trim
from crcmodels.models.icrc.core import Fit, Problem
from crcmodels.models.icrc.leverage import FEW_STAYERS, Hidden, thin_periods
from crcmodels.models.icrc.partial import Polynomials, left_over
from crcmodels.models.icrc.screening import Setup
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.panel.cautions import influential_units
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Floats

# A cluster with this leverage gives a shift almost alone.
_HIGH_LEVERAGE = 0.75
# A mover among this share with the smallest determinants is a near-stayer.
_NEAR = 0.2
# If a polynomial in X leaves less than this share of a regressor, its misfit may be most of that.
_LITTLE_LEFT = 0.05
_UNITS_PER_WEIGHTED_PERIOD = 20
# With fewer stayers than this in effect, the paper's 95% intervals cover 91% or less.
_FEW_IN_EFFECT = 8


def of_fit(setup: Setup, fit: Fit, estimate: Estimate, plan: Plan, hidden: Hidden) -> list[Note]:
    """Return every warning and remark about a fit."""
    design, problem = setup.design, fit.problem
    notes = few_clusters(plan, plan.count(problem.movers & (fit.weights > 0)))
    if estimate.scores is not None:
        rare = _rare_periods(design, setup.shifts, problem, plan, hidden)
        notes += rare or _high_leverage(hidden)
        notes += _influential(setup, fit, estimate.scores, bool(rare))
        notes += _few_stayers(problem, len(setup.shifts)) or _uneven_stayers(setup, problem, plan)
        notes += _few_for_weights(problem)
    notes += _common_slopes(design, fit, plan)
    return notes + _unlinked(design, setup.shifts, problem) + _normalisation(design, setup.shifts)


def _rare_periods(
    design: Design, shifts: Shifts, problem: Problem, plan: Plan, hidden: Hidden
) -> list[Note]:
    period, (rare, seen) = design.period, thin_periods(design, problem, plan)
    if period is None or not (len(shifts) and rare.any()):
        return []
    whom = counted(int(seen[rare].max()), "unit" if plan.clusters is None else "cluster")
    text = (
        f"The period effects of {period.name} {listed(period.levels[rare])} rest on "
        f"{'at most ' * int(rare.sum() > 1)}{whom}, so they are noisy and their standard errors "
        f"are unreliable.{_borrowed(hidden)} "
    )
    if rare[shifts.base]:
        what = "every average" if len(shifts.terms) > 1 else "the intercept"
        best = quoted(period.levels[np.argmax(seen)])
        text += (
            f"{quoted(period.levels[shifts.base])} is the base, so this holds for every shift, and "
            f"for {what} in params. Pass base={best}, or drop those periods' rows."
        )
    else:
        text += "Do not report them, or drop those periods' rows."
    return [Note(text, InferenceWarning, "thin period effects")]


def _unlinked(design: Design, shifts: Shifts, problem: Problem) -> list[Note]:
    """Warn of periods that no chain of stayers ties to the base, where all units are short."""
    period, system, units = design.period, problem.system, problem.units
    if period is None or system is None or not (len(shifts) and design.intercept):
        return []
    if not units.routes.short.all() or period.size == units.size:
        return []
    seen = period.codes.reshape(-1, units.size)[system.members]
    linked = np.arange(period.size) == shifts.base
    while not linked[reached := seen[linked[seen].any(axis=1)]].all():
        linked[reached] = True
    if linked.all():
        return []
    what = "every average" if len(shifts.terms) > 1 else "the average intercept"
    text = (
        f"No stayer links {period.name} {listed(period.levels[~linked])} to the base period, so "
        f"their shifts are not identified, nor is {what}. Fit each set of linked periods apart."
    )
    return [Note(text, NotEstimableWarning)]


def _high_leverage(hidden: Hidden) -> list[Note]:
    if hidden.leverage <= _HIGH_LEVERAGE:
        return []
    text = (
        f"One cluster supplies {hidden.leverage:.0%} of the information on a period effect, "
        f"so standard errors that depend on it are unreliable.{_borrowed(hidden)}"
    )
    return [Note(text, InferenceWarning, "thin period effects")]


def _borrowed(hidden: Hidden) -> str:
    if not len(hidden.directions):
        return ""
    if np.isnan(hidden.directions).any():
        return " No residuals are left to measure the noise, so the standard errors are NaN."
    return " The noise that so few residuals cannot show is taken from the other units'."


def _influential(setup: Setup, fit: Fit, scores: Floats, rare: bool) -> list[Note]:
    # With slope shifts from a thin base period, the warning about that period has said it.
    if rare and len(setup.shifts.terms) > 1:
        return []
    problem, shown = fit.problem, slice(int(INTERCEPT in setup.names), len(setup.names))
    if not (terms := setup.names[shown]):
        return []
    # A few is one unit in a small panel, and up to five in a large one.
    few = 1 if problem.units.routes.irregular else int(np.clip(len(fit.counts) // 50, 1, 5))
    slopes, shares = fit.unit_params[problem.reported[shown]], fit.shares(fit.weights)
    arguments = slopes, shares, scores[shown], terms, units_of(setup.design).levels
    if not influential_units(*arguments, "", few):
        return []
    return influential_units(*arguments, _trim_remedy(problem, scores[shown], few), few)


def _trim_remedy(problem: Problem, scores: Floats, few: int) -> str:
    """Name the share to trim that disarms the units with the largest scores, if there is one."""
    routes, movers = problem.units.routes, problem.movers
    squares = scores**2 / (scores**2).sum(axis=1, keepdims=True)
    worst = np.argsort(-squares[np.argmax(squares.max(axis=1))])[:few]
    sizes = routes.sizes
    near = sizes[worst] <= np.quantile(sizes[movers], _NEAR)
    if not near[0] or not (movers[worst[0]] or routes.short[worst[0]]):
        return ""
    size = max(sizes[worst[near]].max(), sizes[~movers].max(initial=0))
    if not movers[worst[0]]:
        # A stayer matters through δ, and matters less among more stayers.
        size = 2 * max(size, np.min(sizes[movers]))
    if (share := share_to_trim(routes, size, int(movers.sum()))) is None:
        return ""
    whose = "Their" if few > 1 else "Its"
    return f"{whose} regressors barely move: try trim={share:g}, and look at sensitivity()."


def _few_stayers(problem: Problem, shifts: int) -> list[Note]:
    routes, system = problem.units.routes, problem.system
    if system is None or not routes.irregular or len(system.members) >= FEW_STAYERS:
        return []
    long, sizes = int((~routes.short).sum()), np.sort(routes.sizes[routes.short])
    size = sizes[min(FEW_STAYERS - long, len(sizes)) - 1]
    share = share_to_trim(routes, size, int(problem.movers.sum()))
    given = {"period effects": shifts, "common slopes": len(system.regressors.inverse) - shifts}
    what = " and ".join(name for name, count in given.items() if count)
    whom = counted(len(system.members) - long, "stayer")
    whom += f" and {counted(long, 'longer unit')}" * bool(long)
    remedy = "Only more units or periods would help." if share is None else f"Try trim={share:g}."
    text = (
        f"The {what} rest on {whom}. With fewer than {FEW_STAYERS}, standard errors tend to be "
        f"too small. {remedy}"
    )
    return [Note(text, InferenceWarning, "few stayers")]


def _uneven_stayers(setup: Setup, problem: Problem, plan: Plan) -> list[Note]:
    """Warn if slopes rest on few stayers in effect: (Σ v)² / Σ v², for their variances v."""
    routes, system, shifts = problem.units.routes, problem.system, setup.shifts
    if system is None or not routes.irregular or plan.cov_type == "jackknife":
        return []
    # In a mixed panel the covariance of the shifts already allows for this.
    shifting = (shifts.cells[1] > 0) & (not routes.mixed)
    common = np.ones(len(system.regressors.inverse) - len(shifts), dtype=bool)
    if plan.informative < FEW_CLUSTERS or not (slopes := np.append(shifting, common)).any():
        return []
    variances = plan.totals(system.leverage(len(problem.movers))[slopes])
    effective = variances.sum(axis=1) ** 2 / (variances**2).sum(axis=1)
    if effective.min() >= _FEW_IN_EFFECT:
        return []
    what = "slope shifts" if effective.argmin() < shifting.sum() else "common slopes"
    whom = counted(round(effective.min()), "stayer" if plan.clusters is None else "cluster")
    text = (
        f"The {what} rest in effect on about {whom}, as stayers with extreme regressors count for "
        "more than the others. Their standard errors, and those of the averages, tend to be too "
        "small. Pass cov_type='jackknife'."
    )
    return [Note(text, InferenceWarning, "few stayers")]


def _few_for_weights(problem: Problem) -> list[Note]:
    grid = problem.grid
    if grid is None or len(grid.members) >= _UNITS_PER_WEIGHTED_PERIOD * grid.size:
        return []
    text = (
        f"The weights come from a {grid.size} × {grid.size} covariance that "
        f"{counted(len(grid.members), 'unit')} estimate. With fewer than "
        f"{_UNITS_PER_WEIGHTED_PERIOD} units for each period the weights are noisy, and standard "
        "errors tend to be too small. Compare with efficient=False."
    )
    return [Note(text, InferenceWarning, "noisy weights")]


def _common_slopes(design: Design, fit: Fit, plan: Plan) -> list[Note]:
    problem, count = fit.problem, len(design.exog)
    units, system, notes = problem.units, problem.system, []
    if fit.partialled is not None and problem.polynomials is not None:
        leverage, notes = fit.partialled.leverage(), _partialled(design, problem.polynomials)
    elif system is None or not count:
        return []
    else:
        leverage = system.leverage(units.groups.size)[-count:]
        unaided = np.count_nonzero(~units.routes.short) < FEW_STAYERS and units.routes.irregular
        if unaided and (terms := design.exog.flagged(units.vanishing(problem.movers)[-count:])):
            text = (
                f"{listed(terms)} hardly moves among stayers, as a function of the bracketed "
                "regressors would not. Its common slope is then not identified, and the averages "
                "are biased too. Remove it, or give it a random slope and add a period."
            )
            notes.append(Note(text, NotEstimableWarning))
    lone = [] if plan.cov_type == "none" else lone_cluster(plan, leverage, design.exog.names)
    return lone + notes


def _partialled(design: Design, polynomials: Polynomials) -> list[Note]:
    notes, parts = [], left_over(polynomials, np.ones(polynomials.units))
    left = sum((part[1:] ** 2).sum(axis=(1, 2)) for part in parts)
    total = sum(p.values[1:].var(axis=2).sum(axis=1) * len(p.members) for p in polynomials.patterns)
    if terms := design.exog.flagged(np.asarray(left < _LITTLE_LEFT * total)):
        text = (
            f"The bracketed regressors predict over {1 - _LITTLE_LEFT:.0%} of the variation in "
            f"{listed(terms)}. What is left may only be the polynomial's misfit, which biases its "
            "common slope and the averages. Remove it if it is a function of them."
        )
        notes.append(Note(text, SpecificationWarning, "common slope not identified"))
    if unused := polynomials.units - polynomials.used:
        text = (
            f"The common slopes leave out {counted(unused, 'unit')} of {polynomials.units:,}, "
            "whose sets of periods too few others share. They still count in the averages."
        )
        notes.append(Note(text))
    return notes


def _normalisation(design: Design, shifts: Shifts) -> list[Note]:
    notes = []
    if len(shifts) and not design.intercept:
        text = "With no intercept the base period has none, so results depend on base=."
        notes.append(Note(text))
    if shifts.pinned and design.period is not None:
        pinned = listed(design.period.levels[list(shifts.pinned)])
        text = (
            f"The units' slopes on {listed(design.absorbed_slopes)} absorb any common trend. So "
            f"the intercept's shift is set to zero in {pinned} as in the base period, and the "
            "average intercept is not reported."
        )
        notes.append(Note(text))
    return notes
