"""The steps of a fit, from a design, a plan and the settings to the fields of GCRC's results."""

from __future__ import annotations

from dataclasses import dataclass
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
from crcmodels.models.gcrc import cautions
from crcmodels.models.gcrc.bandwidth import chosen
from crcmodels.models.gcrc.core import Average, Fit
from crcmodels.models.gcrc.estimator import estimator_of, joined
from crcmodels.models.gcrc.first_stage import GCRCFirstStage, first_stage_of, processes_of
from crcmodels.models.gcrc.screening import names_of, regressors_of
from crcmodels.models.gcrc.settings import Settings
from crcmodels.models.gcrc.ties import flat_bands
from crcmodels.numerics.types import Floats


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
    """Fit, and give the warnings of the fit.

    The estimates kept are the whole average, then that of each interval if there are several.
    """
    problem, names = settings.problem(design), names_of(design)
    try:
        fit = Fit(problem)
        if isinstance(bandwidth, str):
            rule, (average, planned) = bandwidth, chosen(design, fit, settings, bandwidth)
        else:
            rule, average, planned = "given", Average(fit, settings.query(bandwidth)), bandwidth
        width = average.query.bandwidth
        averages = [average, *(Average(fit, query) for query in settings.parts(width))]
    except np.linalg.LinAlgError as error:
        raise IdentificationError(f"{error} Check rank_range and the regressors.") from None

    notes = cautions.unestimable(design, settings, average)
    notes += [*cautions.widened(planned, width), *few_clusters(plan)]
    processes = processes_of(fit)
    first_stage = first_stage_of(design, problem, plan, processes) if processes else None
    if settings.ranks != "given" and first_stage is not None:
        bands = flat_bands(design, processes)
        notes += cautions.unmoved_ranks(design, settings, average, bands)
        notes += cautions.weak_ranges(design, settings, average, first_stage)
        if plan.cov_type != "none":
            notes += cautions.smoothing_bias(design, settings, average, rule, bands)
    elif settings.averaging.kind == "integral":
        notes += cautions.uneven_ranks(fit.ranks[0])

    estimator = estimator_of(problem, [each.query for each in averages])
    covariance = partial(infer, estimator, plan, joined(fit, averages, plan.uses_scores))

    intercept, slopes = np.split(average.params[0], [int(design.intercept)])
    residuals = design.outcome.values[0] - (slopes @ regressors_of(design).values + intercept.sum())
    details = Details(settings, width, rule, fit.ranks, average.points, average.values, first_stage)
    fields = conclude(origin, names, design, plan, residuals, notes, covariance)
    return fields | {"_details": details}
