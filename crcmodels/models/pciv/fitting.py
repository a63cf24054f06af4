"""From a design and a plan to the fields of PCIV's results."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._storage import stored
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import (
    Inference,
    concentration,
    few_clusters,
    infer,
    lone_cluster,
)
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.panel.roster import Roster, plan_over_units, units_of
from crcmodels.models.pciv import averages, cautions, core, draws, scores
from crcmodels.models.pciv.averages import Method
from crcmodels.models.pciv.screening import own_names, screen
from crcmodels.numerics.types import Bools, Floats, Ints


@stored("pciv.Coefficients")
@dataclass(frozen=True)
class Coefficients:
    """Every coefficient of a fit, whether reported or not.

    Attributes
    ----------
    own, common
        The positions of those that are in ``params``.
    chosen, shares
        The units that are averaged over, and their weights.
    """

    unit_params: Floats
    unit_std_errors: Floats
    common_params: Floats
    levels: Floats
    own: Ints
    common: Ints
    chosen: Bools
    shares: Floats
    method: Method = field(default_factory=Method)


def fit_fields(
    origin: Origin, roster: Roster, plan: Plan, corrected: bool, chosen: Bools | None = None
) -> dict[str, Any]:
    """Fit, averaging over the `chosen` units only, and give the warnings of the fit."""
    screened = screen(roster, in_halves=corrected and not len(roster.design.endog))
    fit, own, common = screened.fit, screened.own, screened.common
    if chosen is None:
        chosen = np.ones(len(fit.shares), dtype=bool)
    else:
        fit = core.Fit(replace(fit.panel, weights=fit.shares * chosen))
    plan, design = plan_over_units(plan, roster.design, fit.panel.groups, fit.shares)
    names = [own_names(design)[j] for j in own] + [design.exog.names[j] for j in common]

    final = Method(True).fit(fit.panel) if corrected else fit
    method = Method(corrected, getattr(final, "kappa", None))
    estimate = averages.report(final, own, common, plan.cov_type != "none")
    notes = [*roster.notes(), *screened.notes, *cautions.weak_units(design, fit, chosen)]
    notes += few_clusters(plan) or cautions.few_for_common_part(design, plan)
    residuals = final.residuals
    if estimate.scores is not None:
        slopes = np.flatnonzero(own >= design.intercept)
        remedy = "Inspect unit_params, and try late() or cov_type='jackknife'."
        terms = [names[j] for j in slopes]
        notes += concentration(estimate.scores[slopes], terms, units_of(design).levels, remedy)
        notes += lone_cluster(plan, scores.leverage(fit, common), names[len(own) :])
        endogenous = estimate[np.flatnonzero(own >= fit.n_exogenous)]
        if not corrected:
            notes += cautions.short_panel(design, fit, residuals, endogenous, plan)
    covariance = partial(infer, draws.estimator(method, fit.panel, own, common), plan, estimate)
    if plan.cov_type == "bates-kim":
        covariance = partial(_bates_kim, fit, own, estimate, plan)
        notes += cautions.bates_kim(design)
    return conclude(origin, names, design, plan, residuals, notes, covariance) | {
        "_dropped": roster.dropped,
        "_coefficients": Coefficients(
            unit_params=final.unit_params,
            unit_std_errors=np.sqrt(
                fit.panel.groups.dot(residuals, residuals)
                / (fit.panel.groups.counts - len(fit.unit_params))
                * fit.second.regression.basis.inverse_diagonal()
            ),
            common_params=final.common_params,
            levels=final.levels,
            own=own,
            common=common,
            chosen=chosen,
            shares=fit.shares,
            method=method,
        ),
    }


def _bates_kim(fit: core.Fit, own: Ints, estimate: Estimate, plan: Plan) -> Inference:
    """Equation (4) for the averages. It has nothing for the common block, which stays analytic."""
    cov, k = np.zeros((len(estimate.params),) * 2), len(own)
    basis, gaps = fit.second.regression.basis, fit.unit_params[own] - estimate.params[:k, None]
    noise = basis.coefficients(basis.sweep(fit.residuals.copy()))[own]
    cov[:k, :k] = plan.sandwich(gaps * fit.shares) + plan.sandwich(noise * fit.shares)
    cov[k:, k:] = plan.sandwich(estimate.influence[k:])
    return Inference.of(estimate.params, cov)
