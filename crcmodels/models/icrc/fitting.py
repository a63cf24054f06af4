"""From a design and a plan to the results of ICRC."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, NotEstimableWarning
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import concentration, few_clusters, infer, lone_cluster
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.icrc import core
from crcmodels.models.icrc.bandwidth import plug_in, rule_of_thumb, trimming
from crcmodels.models.icrc.results import Details, ICRCResults
from crcmodels.models.icrc.setup import Setup, Shifts, random_names
from crcmodels.models.panel.roster import Roster, plan_over_units, units_of

_FEW_STAYERS = 20


def fit_design(
    origin: Origin,
    roster: Roster,
    shifts: Shifts,
    plan: Plan,
    bandwidth: float | str | None,
    trim: float | None,
) -> ICRCResults:
    """Choose the bandwidth, fit, and give the warnings of the fit."""
    setup = Setup(roster.design, shifts)
    plan, design = plan_over_units(plan, setup.design, setup.groups, setup.weights)
    units, notes = setup.units, roster.notes()
    if trim is not None:
        width = trimming(units.determinants, trim)
    elif isinstance(bandwidth, float):
        width = bandwidth
    else:
        signed = design.period is not None
        width = rule_of_thumb(units.determinants, signed=signed) if units.square else 0.0
    problem, pilot = setup.problem(width), None
    if bandwidth == "plugin":
        correction, pilot = plug_in(problem, plan), width
        problem = replace(setup.problem(correction.bandwidth), correction=correction)

    fit = core.Fit(problem, None, plan.cov_type != "none")
    estimate = Estimate.joined([fit.average, fit.common])
    notes += few_clusters(plan, plan.count(fit.movers & (fit.weights > 0)))
    notes += [*_cautions(design, fit), *_common_cautions(design, fit, plan)]
    if len(shifts) and not design.intercept:
        notes.append(
            Note("With no intercept the base period has none, so results depend on base=.")
        )
    names, residuals = (
        [*random_names(design), *design.exog.names],
        units.residuals(fit.delta.params),
    )
    covariance = partial(infer, partial(core.estimate, problem), plan, estimate)
    fields = conclude(origin, names, design, plan, residuals, notes, covariance)

    unsigned = design.period is None
    details = Details(
        shifts=shifts,
        square=units.square,
        bandwidth=problem.bandwidth,
        pilot=pilot,
        determinants=np.abs(units.determinants) if unsigned else units.determinants,
        unit_params=fit.unit_params,
    )
    return ICRCResults(**fields, _dropped=roster.dropped, _details=details)


def _cautions(design: Design, fit: core.Fit) -> list[Note]:
    if fit.average.scores is None:
        return []
    units, stayers = fit.problem.units, int((~fit.movers).sum())
    # A few is one unit in a small panel, and up to five in a large one.
    few = 1 if units.square else int(np.clip(units.groups.size // 50, 1, 5))
    remedy = "Its regressors barely move: raise trim=, and look at sensitivity()."
    if few > 1:
        remedy = "Their regressors barely move: try trim=0.01, and look at sensitivity()."
    scores, levels = fit.average.scores[design.intercept :], units_of(design).levels
    notes = concentration(scores, design.varying.names, levels, remedy, few)
    if units.square and fit.problem.system is not None and stayers < _FEW_STAYERS:
        text = (
            f"The period effects and common slopes rest on {counted(stayers, 'stayer')}. With "
            f"fewer than {_FEW_STAYERS}, standard errors tend to be too small. Try a larger trim=."
        )
        notes.append(Note(text, InferenceWarning))
    return notes


def _common_cautions(design: Design, fit: core.Fit, plan: Plan) -> list[Note]:
    system, units, count = fit.problem.system, fit.problem.units, len(design.exog)
    if system is None or not count:
        return []
    leverage = system.leverage(units.groups.size)[-count:]
    notes = [] if plan.cov_type == "none" else lone_cluster(plan, leverage, design.exog.names)
    if units.square and (
        terms := design.exog.flagged(units.vanishing(system, fit.movers)[-count:])
    ):
        text = (
            f"{listed(terms)} hardly moves among stayers, as a function of the bracketed "
            "regressors would not. Its common slope is then not identified, and the averages are "
            "biased too. Remove it, or give it a random slope and add a period."
        )
        notes.append(Note(text, NotEstimableWarning))
    return notes
