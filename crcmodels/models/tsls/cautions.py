"""What a user of a TSLS fit should be told."""

from __future__ import annotations

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning, WeakInstrumentWarning
from crcmodels.inference.covariance import WEAK_F, concentration
from crcmodels.inference.plan import Plan
from crcmodels.models.tsls.diagnostics import Moments
from crcmodels.numerics.types import Floats

_MANY_EFFECTS = 0.15
# When Lee's standard error is this many times the conventional one, the noise in the instruments'
# weights dominates, and intervals need a stronger first stage. See docs/coverage.md.
_UNEQUAL_LATES = 1.5
_STRONG_F = 50


def weak_instruments(design: Design, moments: Moments, inflation: Floats) -> list[Note]:
    """Warn of a weak first stage. `inflation` is Lee's standard errors over the conventional."""
    robust = [test.fvalue for test in moments.tests(None)]
    least = np.fmin(robust, moments.conditional_f())
    moderate = (least < _STRONG_F) & (inflation > _UNEQUAL_LATES)
    if weak := design.endog.flagged(least < WEAK_F):
        text = (
            f"The instruments are weak for {listed(weak)}: the first-stage F is "
            f"{np.nanmin(least):.1f}, below {WEAK_F} (the lesser of the robust and the conditional "
            "F). The estimate is biased towards OLS, and its interval may not cover."
        )
    elif moderate.any():
        text = (
            f"The instruments identify very different effects of "
            f"{listed(design.endog.flagged(moderate))}, and the first-stage F is only "
            f"{least[moderate].min():.1f}. Below {_STRONG_F}, even Lee's interval then covers too "
            "rarely. See instrument_effects."
        )
    else:
        return []
    return [Note(text, WeakInstrumentWarning)]


def conventional_errors(design: Design, inflation: Floats) -> list[Note]:
    """Warn if the conventional standard errors, which the user asked for, are far below Lee's."""
    if not (short := design.endog.flagged(inflation > _UNEQUAL_LATES)):
        return []
    text = (
        f"The instruments identify different effects of {listed(short)}, which this covariance "
        f"ignores: Lee's standard error is {np.nanmax(inflation):.1f} times the conventional one. "
        "Report the default covariance."
    )
    return [Note(text, InferenceWarning)]


def many_effects(design: Design, plan: Plan, rank: int) -> list[Note]:
    """Say how counting absorbed effects as linearmodels counts dummies affects a short panel."""
    if not (design.absorbed and plan.uses_scores and rank > _MANY_EFFECTS * design.nobs):
        return []
    share = f"The effects use {rank / design.nobs:.0%} of the degrees of freedom"
    if design.clusters is None and not plan.debiased:
        text = f"{share}, so these standard errors are too small. Pass debiased=True, or cluster."
        return [Note(text, InferenceWarning)]
    if design.clusters is not None and plan.debiased:
        return [
            Note(f"{share}. debiased counts them, which is conservative if clusters nest them.")
        ]
    return []


def dominant_cluster(design: Design, plan: Plan, scores: Floats) -> list[Note]:
    """Warn if one cluster supplies most of the variance of an endogenous slope."""
    if design.clusters is None or plan.cov_type == "none":
        return []
    totals = plan.totals(scores[len(scores) - len(design.endog) :])
    remedy = "Try cov_type='jackknife'."
    return concentration(totals, design.endog.names, design.clusters.levels, remedy)
