"""From a design, a plan and the smoothing options to the fields of GCRC's results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError
from crcmodels.inference.covariance import few_clusters, infer
from crcmodels.inference.plan import Plan
from crcmodels.models.base_fitting import conclude
from crcmodels.models.base_model import Origin
from crcmodels.models.gcrc import cautions, core, scores
from crcmodels.models.gcrc.averaging import Averaging
from crcmodels.models.gcrc.bandwidth import rule_of_thumb, undersmoothed
from crcmodels.models.gcrc.first_stage import GCRCFirstStage, first_stage_of
from crcmodels.models.gcrc.screening import names_of, problem_of, regressors_of
from crcmodels.numerics.types import Floats


@stored("gcrc.Settings")
@dataclass(frozen=True)
class Settings:
    """How the ranks are found ("cells", "quantile" or "given"), smoothed and averaged."""

    ranks: str
    quantiles: int
    kernel: str
    averaging: Averaging

    def problem(self, design: Design) -> core.Problem:
        """Return the arrays of `design`."""
        return problem_of(design, self.ranks, self.kernel, self.quantiles)

    def queries(self, bandwidth: float) -> list[core.Query]:
        """Return the whole average, then that of each interval if there are several."""
        averaging = self.averaging
        parts = averaging.ranges if len(averaging.ranges) > 1 else ()
        return [averaging.query(bandwidth), *(averaging.query(bandwidth, (p,)) for p in parts)]


@stored("gcrc.Details")
@dataclass(frozen=True)
class Details:
    """What a fit keeps beside its estimates."""

    settings: Settings
    bandwidth: float
    rule: str
    ranks: Floats
    points: Floats
    local_params: Floats
    first_stage: GCRCFirstStage | None


def fit_fields(
    origin: Origin, design: Design, plan: Plan, settings: Settings, bandwidth: float | str
) -> dict[str, Any]:
    """Fit, and give the warnings of the fit."""
    problem, names = settings.problem(design), names_of(design)
    try:
        fit = core.Fit(problem)
        width = _bandwidth(design, fit, bandwidth) if isinstance(bandwidth, str) else bandwidth
        queries = settings.queries(width)
        averages = [core.Average(fit, query) for query in queries]
    except np.linalg.LinAlgError as error:
        raise IdentificationError(f"{error} Check rank_range and the regressors.") from None
    average = averages[0]
    first_stage = first_stage_of(design, fit) if len(design.endog) else None
    notes = [*cautions.unestimable(design, average, width), *few_clusters(plan)]
    if settings.ranks != "given" and plan.cov_type != "none":
        default = width if bandwidth == "auto" else _bandwidth(design, fit, "auto")
        notes += cautions.smoothing_bias(width, default)
    if first_stage is not None and settings.ranks != "given":
        notes += cautions.weak_ranges(design, first_stage, settings.averaging.ranges)
    if settings.ranks == "given" and settings.averaging.kind == "integral":
        notes += cautions.uneven_ranks(fit.ranks[0])

    # The draws also give the band around β(r), which would otherwise need them all again.
    if plan.resamples and len(fit.ranks) == 1:
        queries.append(settings.averaging.curve(width))
        averages.append(core.Average(fit, queries[-1]))
    estimate = scores.joined(fit, averages, plan.uses_scores)
    estimator = partial(scores.estimate, problem, queries)
    covariance = partial(infer, estimator, plan, estimate, len(names))

    intercept, slopes = np.split(estimate.params[: len(names)], [int(design.intercept)])
    rule = bandwidth if isinstance(bandwidth, str) else "given"
    residuals = design.outcome.values[0] - (slopes @ regressors_of(design).values + intercept.sum())
    details = Details(settings, width, rule, fit.ranks, average.points, average.values, first_stage)
    fields = conclude(origin, names, design, plan, residuals, notes, covariance)
    return fields | {"_details": details}


def _bandwidth(design: Design, fit: core.Fit, rule: str) -> float:
    names, regressors = names_of(design), regressors_of(design)
    block = design.endog if len(design.endog) else regressors
    if not len(block):
        block = replace(block, names=tuple(names), values=np.ones((1, design.nobs)))
    terms = np.array([names.index(name) for name in block.names])
    width = rule_of_thumb(fit, block.values, terms, recentre=rule == "auto" and len(regressors) > 0)
    return undersmoothed(fit, width) if rule == "auto" else width
