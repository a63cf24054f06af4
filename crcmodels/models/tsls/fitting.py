"""The steps of a fit of TSLS, from a design and a plan to the fields of its results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._messages import listed
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.contract import Estimate
from crcmodels.inference.covariance import Inference, infer
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.tsls import cautions, core, draws
from crcmodels.models.tsls.covariances import CONVENTIONAL, over_sample
from crcmodels.models.tsls.moments import Moments
from crcmodels.models.tsls.scores import scores_of
from crcmodels.models.tsls.screening import screen
from crcmodels.models.tsls.unit_trends import UnitTrends
from crcmodels.numerics.two_stage import TwoStage
from crcmodels.numerics.types import Floats, Ints


@stored("tsls.Details")
@dataclass(frozen=True)
class Details:
    """What a pooled fit keeps beside its estimates.

    Attributes
    ----------
    order
        The position of each of ``params`` among intercept, exogenous and endogenous regressors.
    coefficients, levels
        Those coefficients, and the values of all absorbed levels in turn.
    """

    order: Ints
    coefficients: Floats
    levels: Floats
    conventional: Floats
    df_resid: int
    moments: Moments | None
    propensity_score: bool
    trends: UnitTrends | None = None


def fit_design(
    origin: Origin,
    design: Design,
    plan: Plan,
    constant: tuple[str | None, str],
    propensity_score: bool = False,
) -> dict[str, Any]:
    """Fit. `constant` is the regressor that the intercept follows, if any, and its name."""
    design, fit = screen(design)
    rank = fit.absorber.rank
    df_resid = design.nobs - rank - len(fit.slopes)
    if df_resid < 1:
        raise IdentificationError(
            f"The model has as many coefficients and effects as rows ({design.nobs:,}), so it "
            "fits perfectly. Use more rows, or fewer regressors and effects."
        )
    plan = over_sample(plan, design, fit, df_resid)
    problem = _problem(design, fit, propensity_score)
    solved, residuals = _solve(problem, fit)
    names, order = _layout(design, fit, constant)
    params = solved.params[order]

    scaled = residuals if fit.root is None else residuals * fit.root
    weights, ordered = solved.outcome_weights(), np.ix_(order, order)
    if plan.cov_type == "unadjusted":
        unadjusted = plan.scale * (scaled @ scaled) / design.nobs * (weights @ weights.T)[ordered]
    notes = cautions.clusters(design, plan, weights[order], names)
    weights *= scaled
    conventional = lees = plan.sandwich(weights)[ordered]
    notes += cautions.dominant_cluster(design, plan, weights)

    moments = Moments.of(fit, plan, rank) if len(design.endog) else None
    if moments is not None:
        # The warnings need Lee's covariance whichever one is reported.
        if plan.cov_type != "none":
            scores = fit.with_lees_term(weights) if solved is fit else scores_of(solved)
            lees = conventional if scores is weights else plan.sandwich(scores)[ordered]
        inflation = np.sqrt(np.diag(lees) / np.diag(conventional))[-len(design.endog) :]
        notes[:0] = cautions.instruments(design, plan, moments, inflation)
    cov = conventional if plan.cov_type in CONVENTIONAL else lees
    notes += [
        *cautions.negative_variance(design, cov, names),
        *cautions.over_time(design, plan),
        *cautions.shared_shocks(design, plan, weights, names),
        *cautions.many_effects(design, plan, rank, df_resid),
    ]

    covariance = partial(Inference.of, params, unadjusted if plan.cov_type == "unadjusted" else cov)
    if not plan.uses_scores:
        estimator = draws.estimator(problem, order, plan.clusters)
        covariance = partial(infer, estimator, plan, Estimate(params))
    origin = replace(origin, model=origin.model.__replace__(exog_names=names, fitted=design))
    fields = conclude(origin, names, design, plan, residuals, notes, covariance)
    levels, trends = _effects(design, fit)
    details = Details(
        order=order,
        coefficients=solved.params[fit.data.plain_intercept and bool(design.absorbed) :],
        conventional=np.sqrt(np.diag(conventional)),
        df_resid=df_resid,
        moments=moments,
        propensity_score=propensity_score,
        levels=levels,
        trends=trends,
    )
    return {**fields, "_details": details}


def _solve(
    problem: core.Problem, fit: TwoStage
) -> tuple[TwoStage | core.OtherWeightMatrix, Floats]:
    """Return the solution and its unweighted residuals. `fit` is that of plain 2SLS."""
    if problem.weight_columns is None and not problem.propensity_score:
        return fit, fit.residuals if fit.root is None else fit.residuals / fit.root
    try:
        solved = core.solve(problem, None)
    except np.linalg.LinAlgError as error:
        raise IdentificationError(str(error)) from None
    return solved, fit.data.outcome - solved.params @ core.with_constant(fit.data, fit.data.endog)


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


def _layout(
    design: Design, fit: TwoStage, constant: tuple[str | None, str]
) -> tuple[list[str], Ints]:
    """Return the names of ``params``, and the position of each among the solver's estimates."""
    names = [*design.exog.names, *design.endog.names]
    if design.absorbed or not design.intercept:
        # One absorbed unit is the solver's plain intercept, which is not reported.
        return names, np.arange(len(names)) + fit.data.plain_intercept
    after, name = constant
    at = names.index(after) + 1 if after in design.exog.names else 0
    return [*names[:at], name, *names[at:]], np.insert(np.arange(1, len(names) + 1), at, 0)


def _effects(design: Design, fit: TwoStage) -> tuple[Floats, UnitTrends | None]:
    """Return the values of all absorbed levels in turn, any constant in the first, and slopes."""
    if not design.absorbed:
        return np.empty(0), None
    (own, levels), trends = fit.effects(), None
    if not design.unit_in_bar:
        return np.concatenate([levels[0] + own[0], *levels[1:]]), None
    if design.absorbed_slopes:
        undetermined = fit.absorber.basis.deficient.any(axis=0)
        trends = UnitTrends(design.absorbed[0], design.varying, own[1:], undetermined)
    return np.concatenate([own[0], *levels]), trends
