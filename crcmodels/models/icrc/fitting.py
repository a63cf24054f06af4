"""From a design and a plan to the results of ICRC."""

from dataclasses import dataclass, replace

import numpy as np

from crcmodels._messages import Note
from crcmodels.exceptions import OptionWarning
from crcmodels.inference.covariance import Inference, infer
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.icrc import cautions, scores
from crcmodels.models.icrc.bandwidth import defaults, plug_in, trimmed
from crcmodels.models.icrc.details import Details
from crcmodels.models.icrc.leverage import Hidden, restored_from
from crcmodels.models.icrc.results import ICRCResults
from crcmodels.models.icrc.screening import Setup
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.panel.roster import Roster, plan_over_units


@dataclass(frozen=True)
class Options:
    """The options of ``fit`` that choose the estimator."""

    bandwidth: float | str | None
    trim: float | None
    partial: bool
    efficient: bool


def fit_design(
    origin: Origin, roster: Roster, shifts: Shifts, plan: Plan, options: Options
) -> ICRCResults:
    """Choose the bandwidth, fit, and give the warnings of the fit."""
    setup = Setup(roster.design, shifts, partial=options.partial, efficient=options.efficient)
    plan, design = plan_over_units(plan, setup.design, setup.groups, setup.weights)
    routes, notes = setup.units.routes, roster.notes()
    if options.partial and setup.polynomials is None:
        text = "common='partial' has no effect, as there is no regressor outside the brackets."
        notes.append(Note(text, OptionWarning))

    if options.trim is not None:
        width, other = trimmed(routes, options.trim)
    else:
        width, other = defaults(routes, signed=design.period is not None)
        width = options.bandwidth if isinstance(options.bandwidth, float) else width
    problem, pilot = setup.problem(width, other), None
    if options.bandwidth == "plugin":
        correction, pilot = plug_in(problem, plan), width
        problem = replace(setup.problem(correction.bandwidth, other), correction=correction)

    fit = scores.Averages(problem, None, plan.cov_type != "none")
    estimate = scores.reported(fit)
    hidden = Hidden.of(problem, len(setup.shifts), plan, restored_from(design, problem, plan))
    notes += cautions.of_fit(setup, fit, estimate, plan, hidden)

    def covariance() -> Inference:
        estimator = scores.estimator(scores.reported, problem)
        return hidden.restored(scores.reported, infer(estimator, plan, estimate))

    names = [*setup.names, *design.exog.names]
    fields = conclude(origin, names, design, plan, fit.residuals, notes, covariance)
    patterns = [] if setup.polynomials is None else setup.polynomials.patterns
    details = Details(
        shifts=setup.shifts,
        square=bool(routes.short.all()),
        bandwidth=problem.bandwidth,
        pilot=pilot,
        determinants=np.abs(routes.determinants) if design.period is None else routes.determinants,
        unit_params=fit.unit_params,
        other_bandwidth=other,
        degrees=tuple(sorted({pattern.degree for pattern in patterns})),
        efficient=options.efficient,
    )
    return ICRCResults(**fields, _dropped=roster.dropped, _details=details)
