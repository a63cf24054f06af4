"""From a design, a plan and the smoothing options to the fields of GCRC's results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crcmodels._messages import Note, announce, listed
from crcmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
    WeakInstrumentWarning,
)
from crcmodels.formula.design import Design
from crcmodels.inference.covariance import WEAK_F, few_clusters, infer
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import Model
from crcmodels.models.gcrc import core
from crcmodels.models.gcrc.averaging import Averaging, label
from crcmodels.models.gcrc.bandwidth import rule_of_thumb, undersmoothed
from crcmodels.models.gcrc.first_stage import GCRCFirstStage
from crcmodels.models.gcrc.setup import names_of, problem_of, regressors_of
from crcmodels.numerics.types import Floats

# An interval is called weak when the instruments are weak over more than this share of it.
_WEAK_SHARE = 1 / 3
# Below this share of estimable points, the average would be of something else.
LEAST_COVERAGE = 0.5
# How far, beyond sampling error, given ranks may lie from the uniform distribution.
_UNEVEN = 0.05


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


def focus_of(design: Design) -> list[str]:
    """Name the coefficients of interest: the endogenous ones, or else the slopes."""
    return [*design.endog.names, *design.derived.names] or [*design.exog.names] or names_of(design)


def fit_fields(
    model: Model, design: Design, plan: Plan, settings: Settings, bandwidth: float | str
) -> dict[str, Any]:
    """Fit, and give the warnings of the fit."""
    problem, names = settings.problem(design), names_of(design)
    try:
        fit = core.Fit(problem)
        width = _bandwidth(design, fit, bandwidth) if isinstance(bandwidth, str) else bandwidth
        queries = settings.queries(width)
        average, *_ = (core.Average(fit, query) for query in queries)
    except np.linalg.LinAlgError as error:
        raise IdentificationError(f"{error} Check rank_range and the regressors.") from None
    first_stage = GCRCFirstStage._of(design, fit) if len(design.endog) else None
    notes = [*_coverage(design, average, width), *few_clusters(plan)]
    if first_stage is not None and settings.ranks != "given":
        notes += _weak_ranges(design, first_stage, settings.averaging.ranges)
    if settings.ranks == "given" and settings.averaging.kind == "integral":
        notes += _uneven_ranks(fit.ranks[0])
    announce([*design.notes, *notes])

    # The draws also give the band around β(r), which would otherwise need them all again.
    if plan.resamples and len(fit.ranks) == 1:
        queries.append(settings.averaging.curve(width))
    estimate = fit.answer(queries, plan.uses_scores)
    inference = infer(partial(core.estimate, problem, queries), plan, estimate, lead=len(names))
    announce(failures := inference.failures(names))

    params = inference.params[: len(names)]
    fitted = (
        params[design.intercept :] @ regressors_of(design).values + params[: design.intercept].sum()
    )
    rule = bandwidth if isinstance(bandwidth, str) else "given"
    return {
        "model": model._reporting(names),
        "_design": design.noting(*notes, *failures),
        "_plan": plan,
        "_inference": inference,
        "_residuals": design.outcome.values[0] - fitted,
        "_details": Details(
            settings, width, rule, fit.ranks, average.points, average.values, first_stage
        ),
    }


def _bandwidth(design: Design, fit: core.Fit, rule: str) -> float:
    names, regressors = names_of(design), regressors_of(design)
    block = design.endog if len(design.endog) else regressors
    if not len(block):
        block = replace(block, names=tuple(names), values=np.ones((1, design.nobs)))
    terms = np.array([names.index(name) for name in block.names])
    width = rule_of_thumb(fit, block.values, terms, recentre=rule == "auto" and len(regressors) > 0)
    return undersmoothed(fit, width) if rule == "auto" else width


def _coverage(design: Design, average: core.Average, bandwidth: float) -> list[Note]:
    """Note the coefficients estimable at only some ranks, and refuse if a key one is at few."""
    coverage = dict(zip(names_of(design), average.coverage[0], strict=True))
    essential = design.endog.names or [max(focus_of(design), key=coverage.__getitem__)]
    for name in essential:
        if coverage[name] < LEAST_COVERAGE:
            raise IdentificationError(
                f"The bandwidth {bandwidth:.3g} is too small to identify the slope of {name!r}: "
                f"the rows near a rank determine it at only {coverage[name]:.0%} of the ranks. Use "
                "a larger bandwidth, or a rank range in which the instruments move it."
            )
    partial_terms = [name for name, share in coverage.items() if share < 1 - 1e-9]
    if not partial_terms:
        return []
    serious = [name for name in partial_terms if name in focus_of(design) or coverage[name] == 0]
    text = (
        f"Not estimable at every rank: {listed(serious or partial_terms)}. Each is averaged over "
        "the ranks at which it is (see local_params), or is NaN if there are none."
    )
    return [
        Note(f"{text} A larger bandwidth helps.", NotEstimableWarning) if serious else Note(text)
    ]


def _uneven_ranks(ranks: Floats) -> list[Note]:
    ascending = np.sort(ranks)
    distance = np.abs(ascending - np.linspace(0, 1, len(ranks))).max()
    if distance < _UNEVEN + 2 / np.sqrt(len(ranks)) or ascending[0] < 0 or ascending[-1] > 1:
        return []
    text = (
        "The given ranks are far from uniform, but the integral weights every rank equally, so it "
        "is not the average over the rows. For that, pass average='sample'."
    )
    return [Note(text, InferenceWarning)]


def _weak_ranges(design: Design, first_stage: GCRCFirstStage, ranges: core.Ranges) -> list[Note]:
    weak = []
    for low, high in ranges:
        strong = sum(b - a for a, b in first_stage._strong(WEAK_F, ((low, high),)))
        if (share := 1 - strong / (high - low)) > _WEAK_SHARE:
            weak.append(f"{share:.0%} of {label((low, high))}")
    if not weak:
        return []
    text = (
        f"The instruments are weak for {listed(design.endog.names)} (F below {WEAK_F}) over "
        f"{' and '.join(weak)} of the ranks. Estimates there lean towards OLS. See first_stage, "
        "and late() for the ranks at which they are strong."
    )
    return [Note(text, WeakInstrumentWarning)]
