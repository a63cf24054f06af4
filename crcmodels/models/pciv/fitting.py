"""From a design and a plan to the fields of PCIV's results."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._storage import stored
from crcmodels.exceptions import IdentificationError
from crcmodels.inference.covariance import Inference, few_clusters, infer, lone_cluster
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.panel.cautions import influential_units
from crcmodels.models.panel.roster import Roster, plan_over_units, units_of
from crcmodels.models.pciv import averages, cautions, core, draws, scores
from crcmodels.models.pciv.averages import Method
from crcmodels.models.pciv.corrected import CorrectedFit
from crcmodels.models.pciv.evidence import Evidence
from crcmodels.models.pciv.screening import own_names, screen
from crcmodels.models.pciv.selection import Selection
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
    common_params: Floats
    levels: Floats
    own: Ints
    common: Ints
    chosen: Bools
    shares: Floats
    method: Method = field(default_factory=Method)


def fit_fields(
    origin: Origin,
    roster: Roster,
    plan: Plan,
    corrected: bool,
    chosen: Bools | None = None,
    late: Selection | None = None,
) -> dict[str, Any]:
    """Fit, averaging over the `chosen` units only, and give the warnings of the fit."""
    instrumented = bool(len(roster.design.endog))
    screened = screen(roster, in_halves=corrected and not instrumented)
    paper, own, common = screened.fit, screened.own, screened.common
    if chosen is None:
        chosen = np.ones(len(paper.shares), dtype=bool)
    else:
        paper = core.Fit(replace(paper.panel, weights=paper.shares * chosen))
    panel = paper.panel
    plan, design = plan_over_units(plan, roster.design, panel.groups, paper.shares)
    names = [own_names(design)[j] for j in own] + [design.exog.names[j] for j in common]

    notes = [*cautions.dropped(design, roster.notes(), screened.any_constant), *screened.notes]
    notes += few_clusters(plan) or cautions.few_for_common_part(design, plan)
    if scored := plan.cov_type != "none":
        notes += lone_cluster(plan, scores.leverage(paper, common), names[len(own) :])
    evidence = Evidence.of(paper, plan) if instrumented else None
    covariance = None
    if plan.cov_type == "bates-kim":
        covariance = partial(_bates_kim, paper, own, common, plan)
        notes += cautions.bates_kim(design)

    fit: core.PanelFit = paper
    # The paper's fit is let go before the corrected one is made, so that both are never in memory.
    del screened, paper
    if corrected:
        del fit
        fit = fit_corrected(panel)
    method = Method(corrected, fit.kappa if isinstance(fit, CorrectedFit) else None)
    estimate = averages.report(fit, own, common, scored)

    if evidence is not None:
        std_errors = np.full(len(design.endog), np.nan)
        if scored:
            influence = estimate.influence[np.flatnonzero(own >= fit.n_exogenous)]
            std_errors = np.sqrt(np.diag(plan.sandwich(influence)))
        if isinstance(fit, CorrectedFit):
            notes += cautions.corrected(design, evidence, fit, plan, std_errors, late)
        else:
            notes += cautions.uncorrected(design, evidence, std_errors, chosen, late)
    if scored:
        at = np.flatnonzero(own >= design.intercept)
        slopes, terms = fit.unit_params[own[at]], [names[j] for j in at]
        levels = units_of(design).levels
        notes += influential_units(slopes, fit.shares, estimate.influence[at], terms, levels)

    first = [note for note in notes if cautions.is_gravest(note)]
    design = cautions.past_outcome(replace(design, notes=(*first, *design.notes)), panel, corrected)
    notes = [note for note in notes if note not in first]
    estimator = draws.estimator(method, panel, own, common)
    covariance = covariance or partial(infer, estimator, plan, estimate)
    return conclude(origin, names, design, plan, fit.residuals, notes, covariance) | {
        "_dropped": roster.dropped,
        "_coefficients": Coefficients(
            fit.unit_params, fit.common_params, fit.levels, own, common, chosen, fit.shares, method
        ),
    }


def fit_corrected(panel: core.Panel) -> core.PanelFit:
    """Make the corrected fit, or say why there is none."""
    try:
        return Method(corrected=True).fit(panel)
    except np.linalg.LinAlgError as error:
        raise IdentificationError(
            f"The bias correction cannot be computed. {error} Leave out bias_correction=True."
        ) from None


def _bates_kim(fit: core.Fit, own: Ints, common: Ints, plan: Plan) -> Inference:
    """Equation (4) for the averages. It has nothing for the common block, which stays analytic."""
    estimate = averages.report(fit, own, common, True)
    cov, k = np.zeros((len(estimate.params),) * 2), len(own)
    basis, gaps = fit.second.regression.basis, fit.unit_params[own] - estimate.params[:k, None]
    noise = basis.coefficients(basis.sweep(fit.residuals.copy()))[own]
    cov[:k, :k] = plan.sandwich(gaps * fit.shares) + plan.sandwich(noise * fit.shares)
    cov[k:, k:] = plan.sandwich(estimate.influence[k:])
    return Inference.of(estimate.params, cov)
