"""From a design and a plan to the fields of PCIV's results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, WeakInstrumentWarning
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import (
    WEAK_F,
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
from crcmodels.models.pciv import core
from crcmodels.models.pciv.bias import small_sample_bias
from crcmodels.models.pciv.screening import own_names, screen
from crcmodels.models.pciv.strength import Strength
from crcmodels.numerics.types import Bools, Floats, Ints

# Both come from benchmarks.coverage. A bias of 0.4 standard errors takes 95% coverage to 93%.
_FEW_FOR_COMMON_PART = 20
_TOLERABLE_BIAS = 1 / 3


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


def fit_fields(
    origin: Origin, roster: Roster, plan: Plan, chosen: Bools | None = None
) -> dict[str, Any]:
    """Fit, averaging over the `chosen` units only, and give the warnings of the fit."""
    screened = screen(roster)
    fit, own, common = screened.fit, screened.own, screened.common
    if chosen is None:
        chosen = np.ones(len(fit.shares), dtype=bool)
    else:
        fit = core.Fit(replace(fit.panel, weights=fit.shares * chosen))
    plan, design = plan_over_units(plan, roster.design, fit.panel.groups, fit.shares)
    names = [own_names(design)[j] for j in own] + [design.exog.names[j] for j in common]

    estimate = core.report(fit, own, common, plan.cov_type != "none")
    notes = [*roster.notes(), *screened.notes, *_weak_units(design, fit, chosen)]
    notes += few_clusters(plan) or _few_for_common_part(design, plan)
    residuals = fit.residuals
    if estimate.scores is not None:
        slopes = np.flatnonzero(own >= design.intercept)
        remedy = "Inspect unit_params, and try late() or cov_type='jackknife'."
        terms = [names[j] for j in slopes]
        notes += concentration(estimate.scores[slopes], terms, units_of(design).levels, remedy)
        notes += lone_cluster(plan, fit.leverage(common), names[len(own) :])
        notes += _short_panel(
            design, fit, residuals, estimate[np.flatnonzero(own >= fit.n_exogenous)], plan
        )
    covariance = partial(infer, partial(core.estimate, fit.panel, own, common), plan, estimate)
    if plan.cov_type == "bates-kim":
        covariance = partial(_bates_kim, fit, own, estimate, plan)
        notes += _bates_kim_caution(design)
    return conclude(origin, names, design, plan, residuals, notes, covariance) | {
        "_dropped": roster.dropped,
        "_coefficients": Coefficients(
            unit_params=fit.unit_params,
            unit_std_errors=fit.unit_std_errors(residuals),
            common_params=fit.common_params,
            levels=fit.second.solution.levels[0],
            own=own,
            common=common,
            chosen=chosen,
            shares=fit.shares,
        ),
    }


def _bates_kim(fit: core.Fit, own: Ints, estimate: Estimate, plan: Plan) -> Inference:
    """Equation (4) for the averages. It has nothing for the common block, which stays analytic."""
    cov, k = np.zeros((len(estimate.params),) * 2), len(own)
    cov[:k, :k] = sum(map(plan.sandwich, fit.bates_kim_scores(own)))
    cov[k:, k:] = plan.sandwich(estimate.influence[k:])
    return Inference.of(estimate.params, cov)


def _bates_kim_caution(design: Design) -> list[Note]:
    if not (design.effects or len(design.exog)):
        return []
    text = (
        "cov_type='bates-kim' leaves out the error in the common coefficients and effects, which "
        "all units share, so its standard errors can be far too small. Report the default ones."
    )
    return [Note(text, InferenceWarning)]


def _few_for_common_part(design: Design, plan: Plan) -> list[Note]:
    common = design.effects or len(design.exog)
    if not (common and plan.cov_type == "analytic" and plan.informative < _FEW_FOR_COMMON_PART):
        return []
    text = (
        f"With common effects or regressors and only {plan.informative} clusters, analytic "
        "standard errors tend to be too small. cov_type='jackknife' is safer."
    )
    return [Note(text, InferenceWarning)]


def _short_panel(
    design: Design, fit: core.Fit, residuals: Floats, slopes: Estimate, plan: Plan
) -> list[Note]:
    bias = small_sample_bias(fit, residuals, in_time_order=design.period is not None)
    ratios = bias / np.sqrt(np.diag(plan.sandwich(slopes.influence)))
    if not (biased := design.endog.flagged(np.abs(ratios) > _TOLERABLE_BIAS)):
        return []
    text = (
        f"The panel is short for its instruments: the small-sample bias in {listed(biased)} may "
        "be a third of a standard error or more, so the interval may cover too rarely. More "
        "periods, or fewer or stronger instruments, reduce it; more units do not."
    )
    return [Note(text, InferenceWarning)]


def _weak_units(design: Design, fit: core.Fit, chosen: Bools) -> list[Note]:
    if fit.first is None:
        return []
    unit = units_of(design)
    weak = chosen & ~(Strength(fit.first, fit.n_exogenous).conditional_f().min(axis=0) >= WEAK_F)
    if not weak.any():
        return []
    text = (
        f"The first-stage F is below {WEAK_F} in {weak.sum():,} of {chosen.sum():,} units "
        f"({listed(unit.levels[weak], most=4)}). Their slopes are noisy and biased; late() leaves "
        "them out."
    )
    return [Note(text, WeakInstrumentWarning)]
