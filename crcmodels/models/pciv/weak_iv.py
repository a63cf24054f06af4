"""The corrected slopes beside any fit, and their interval that holds for a weak instrument."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels.design.blocks import Design
from crcmodels.inference.contract import Estimate
from crcmodels.inference.plan import Plan
from crcmodels.inference.ratio_sets import ratio_set
from crcmodels.models.pciv.averages import average
from crcmodels.models.pciv.core import Panel
from crcmodels.models.pciv.corrected import CorrectedFit
from crcmodels.models.pciv.scores import pooled_coefficients


@dataclass(frozen=True)
class CorrectedSlopes:
    """The corrected averages of the endogenous slopes, and the first one's pooled first stage."""

    slopes: Estimate
    first_stage: Estimate

    @classmethod
    def of(cls, panel: Panel) -> CorrectedSlopes:
        """Fit. Everything is NaN if the correction cannot be computed."""
        try:
            fit = CorrectedFit(panel)
            slopes = average(fit, fit.n_exogenous + np.arange(len(panel.endog)), True)
        except np.linalg.LinAlgError:
            missing = np.full((len(panel.endog), panel.groups.size), np.nan)
            return cls(*[Estimate(missing[:, 0], missing)] * 2)
        return cls(slopes, pooled_coefficients(fit.pooled)[0])

    def table(self, design: Design, plan: Plan) -> pd.DataFrame:
        """Return the estimates with their analytic standard errors."""
        variances = np.diag(plan.sandwich(self.slopes.influence))
        std_errors = np.sqrt(variances) if plan.informative > 1 else np.nan
        columns = {"Estimate": self.slopes.params, "Analytic std. err.": std_errors}
        return pd.DataFrame(columns, list(design.endog.names))

    def interval(self, plan: Plan, level: float) -> list[tuple[float, float]]:
        """Return every β₀ for which γ̂ (β̂ − β₀) is insignificant: Fieller's set."""
        both = Estimate.joined([self.first_stage * self.slopes, self.first_stage])
        cov = plan.sandwich(both.influence) * (1 if plan.informative > 1 else np.nan)
        return ratio_set(both.params[:1], both.params[1:], cov, plan.df, level)


def why_no_interval(design: Design) -> str | None:
    """Say why the model has no interval that is robust to weak instruments, if it has none."""
    if not len(design.endog):
        return "the model has no instruments"
    if len(design.instruments) == 1:
        return None
    return (
        "it needs one endogenous regressor and one instrument, whose single coefficient measures "
        f"the first stage; this model has {len(design.endog)} and {len(design.instruments)}"
    )
