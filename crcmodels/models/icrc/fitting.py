"""From a design and a plan to the results of ICRC."""

from dataclasses import replace
from functools import partial

import numpy as np

from crcmodels._messages import Note
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import few_clusters, infer
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.icrc import cautions, scores
from crcmodels.models.icrc.bandwidth import plug_in, rule_of_thumb, trimming
from crcmodels.models.icrc.results import Details, ICRCResults
from crcmodels.models.icrc.screening import Setup, Shifts, random_names
from crcmodels.models.panel.roster import Roster, plan_over_units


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

    fit = scores.Averages(problem, None, plan.cov_type != "none")
    estimate = Estimate.joined([fit.average, fit.common])
    notes += few_clusters(plan, plan.count(fit.movers & (fit.weights > 0)))
    notes += [*cautions.of_averages(design, fit), *cautions.of_common_slopes(design, fit, plan)]
    if len(shifts) and not design.intercept:
        text = "With no intercept the base period has none, so results depend on base=."
        notes.append(Note(text))
    names, residuals = [*random_names(design), *design.exog.names], units.residuals(fit.delta)
    covariance = partial(infer, partial(scores.estimate, problem), plan, estimate)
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
