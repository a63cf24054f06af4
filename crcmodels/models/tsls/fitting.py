"""From a design and a plan to the results of TSLS."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from crcmodels._messages import listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import Inference, few_clusters, infer, lone_cluster
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin, plan_over_rows
from crcmodels.models.tsls import cautions, core
from crcmodels.models.tsls.diagnostics import Moments
from crcmodels.models.tsls.results import Details, TSLSResults
from crcmodels.models.tsls.scores import estimate, scores_of
from crcmodels.models.tsls.screening import screen
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats, Ints

CONVENTIONAL = ("robust", "clustered", "unadjusted")


def fit_design(
    origin: Origin,
    design: Design,
    plan: Plan,
    propensity_score: bool,
    constant: tuple[str | None, str],
) -> TSLSResults:
    """Fit. `constant` is the regressor that the intercept follows, if any, and its name."""
    design, fit = screen(design)
    rank = fit.absorber.rank
    df_resid = design.nobs - rank - len(fit.slopes)
    if df_resid < 1:
        raise IdentificationError(
            f"The model has as many coefficients and effects as rows ({design.nobs:,}), so it "
            "fits perfectly. Use more rows, or fewer regressors and effects."
        )
    plan = replace(plan_over_rows(plan, design), dof_factor=(design.nobs - 1) / df_resid)
    plan = replace(plan, dof=None if design.clusters else df_resid)
    problem = _problem(design, fit, propensity_score)
    try:
        solved = (
            fit if design.extras is None and not propensity_score else core.solve(problem, None)
        )
    except np.linalg.LinAlgError as error:
        raise IdentificationError(str(error)) from None
    names, order = _layout(design, constant)

    residuals = fit.residuals if fit.root is None else fit.residuals / fit.root
    if solved is not fit:
        residuals = fit.data.outcome - solved.params @ core.with_constant(fit.data, fit.data.endog)
    scaled = residuals if fit.root is None else residuals * fit.root
    weights = solved.outcome_weights()[order]
    if plan.cov_type == "unadjusted":
        variance = scaled @ scaled / (df_resid if plan.debiased else design.nobs)
        unadjusted = variance * (weights @ weights.T)
    clustered = design.clusters is not None and plan.cov_type != "none"
    notes = lone_cluster(plan, weights**2, names) if clustered else []
    weights *= scaled
    conventional = plan.sandwich(weights)

    params, moments = solved.params[order], Moments.of(fit, plan, rank) if len(fit.endog) else None
    # With instruments, the warnings need Lee's scores whichever covariance is reported.
    needed = plan.cov_type == "analytic" or (moments is not None and plan.cov_type != "none")
    scores = scores_of(solved)[order] if needed else None
    if moments is not None:
        lees = conventional if scores is None else plan.sandwich(scores)
        inflation = np.sqrt(np.diag(lees) / np.diag(conventional))[-len(design.endog) :]
        notes += cautions.weak_instruments(design, moments, inflation)
        if plan.cov_type in CONVENTIONAL:
            notes += cautions.conventional_errors(design, inflation)
    notes += [*few_clusters(plan), *cautions.many_effects(design, plan, rank)]
    notes += cautions.dominant_cluster(design, plan, weights)
    covariance = partial(infer, partial(estimate, problem, order), plan, Estimate(params, scores))
    if plan.cov_type in CONVENTIONAL:
        cov = unadjusted if plan.cov_type == "unadjusted" else conventional
        covariance = partial(Inference.of, params, cov)
    fields = conclude(origin, names, design, plan, residuals, notes, covariance)

    details = Details(
        order=order,
        coefficients=solved.params[fit.data.plain_intercept and bool(design.absorbed) :],
        levels=_levels(design, fit),
        conventional=np.sqrt(np.diag(conventional)),
        df_resid=df_resid,
        moments=moments,
        propensity_score=propensity_score,
    )
    return TSLSResults(**fields, _details=details)


def _problem(design: Design, fit: TwoStage, propensity_score: bool) -> core.Problem:
    if design.extras is None and not propensity_score:
        return core.Problem(fit.data)
    option = "propensity_score" if propensity_score else "weight_matrix"
    if design.absorbed or not len(design.endog) or (design.extras is not None and propensity_score):
        raise OptionError(
            f"{option}= needs an instrumented block and no absorbed effects (write them as C()), "
            "and weight_matrix= and propensity_score= exclude each other."
        )
    if design.extras is None:
        if len(design.endog) > 1 or not np.isin(design.endog.values, (0, 1)).all():
            raise OptionError(
                "propensity_score=True needs one endogenous regressor that is 0 or 1, not "
                f"{listed(design.endog.names)}."
            )
        return core.Problem(fit.data, propensity_score=True)
    moments = design.names(design.exog, design.instruments)
    if len(design.extras) != len(moments):
        raise OptionError(
            f"weight_matrix is the L of (L'L)⁻¹. It needs {len(moments)} columns, one for each of "
            f"{listed(moments)} in that order, but it has {len(design.extras)}."
        )
    return core.Problem(fit.data, design.extras.values)


def _layout(design: Design, constant: tuple[str | None, str]) -> tuple[list[str], Ints]:
    """Return the names of ``params``, and the position of each among the solver's estimates."""
    names = [*design.exog.names, *design.endog.names]
    if design.absorbed or not design.intercept:
        # One absorbed unit is the solver's plain intercept, which is not reported.
        skipped = design.unit_in_bar and not design.effects and design.absorbed[0].size == 1
        return names, np.arange(len(names)) + skipped
    after, name = constant
    at = names.index(after) + 1 if after in design.exog.names else 0
    return [*names[:at], name, *names[at:]], np.insert(np.arange(1, len(names) + 1), at, 0)


def _levels(design: Design, fit: TwoStage) -> Floats:
    """Return the values of all absorbed levels in turn, with any overall constant in the first."""
    if not design.absorbed:
        return np.empty(0)
    intercepts, levels = fit.effects()
    if design.unit_in_bar:
        return np.concatenate([intercepts[0], *levels])
    return np.concatenate([levels[0] + intercepts[0], *levels[1:]])
