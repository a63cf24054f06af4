"""The TSLS model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._options import flag, public
from crcmodels._storage import stored
from crcmodels.design.arrays import restate
from crcmodels.exceptions import OptionError
from crcmodels.formula.terms import INTERCEPT, term_name
from crcmodels.inference.plan import COV_TYPES, Plan
from crcmodels.models.base_model import Model
from crcmodels.models.tsls.fitting import CONVENTIONAL, fit_design
from crcmodels.models.tsls.results import TSLSResults


@stored("TSLS")
class TSLS(Model):
    """OLS, 2SLS and fixed-effects IV, with standard errors that allow several LATEs (Lee 2018).

    Most users start from `from_formula` or `from_linearmodels`; this constructor takes arrays,
    frames or patsy design matrices, in linearmodels' order.

    Parameters
    ----------
    dependent
        The outcome.
    exog
        Exogenous regressors. As in linearmodels, there is an intercept only if one of them is a
        column of ones.
    endog, instruments
        Endogenous regressors and their excluded instruments.
    unit
        The default clusters. It absorbs nothing.
    weights
        Row weights.
    absorb
        Labels whose effects are absorbed, one column for each. The first is the default cluster.
    """

    _panel = False
    # The regressor that the intercept follows in params, and the intercept's name.
    _constant: tuple[str | None, str] = (None, INTERCEPT)
    _clusters: pd.Series | None = None

    @public
    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        endog: Any = None,
        instruments: Any = None,
        *,
        unit: Any = None,
        weights: Any = None,
        absorb: Any = None,
    ) -> None:
        blocks = {"exog": exog, "endog": endog, "instruments": instruments, "bar": absorb}
        given = restate(dependent, blocks, intercept=False)
        self.formula = None
        if given.constant:
            self._constant = (term_name(given.spec.exog[given.constant - 1]), INTERCEPT)
        self._bind(given.spec, given.source, unit=unit, time=None, weights=weights)

    @classmethod
    @public
    def from_formula(
        cls, formula: str, data: Any, *, weights: Any = None, unit: Any = None, time: Any = None
    ) -> TSLS:
        """Build the model from a formula.

        Parameters
        ----------
        formula
            ``outcome ~ regressors + [endogenous ~ instruments] | effects``. The first effect is
            also the default cluster.
        data
            A pandas or polars frame.
        weights
            Row weights: a column's name, an array or a Series.
        unit, time
            The unit and the period, for ``lag``, ``lead`` and ``diff``. The unit is the default
            cluster, and is absorbed only if it also follows the bar.
        """
        model, spec, source = cls._parsed(formula, data, unit, time, weights)
        spec = replace(spec, exog=(*spec.exog, *spec.varying), varying=())
        model._bind(spec, source, unit=unit, time=time, weights=weights)
        return model

    @classmethod
    @public
    def from_linearmodels(cls, model_or_results: Any) -> TSLS:
        """Restate a linearmodels ``IV2SLS`` model, or its results, ready to `fit`.

        The sample, names and weights carry over. So do the clusters of fitted results.
        """
        from linearmodels.iv import IV2SLS

        peer = getattr(model_or_results, "model", model_or_results)
        if not isinstance(peer, IV2SLS):
            raise OptionError(
                "from_linearmodels takes a linearmodels IV2SLS model or its results, not "
                f"{type(peer).__name__}: Lee's standard errors are for 2SLS. Use from_formula."
            )
        if getattr(model_or_results, "cov_type", None) == "kernel":
            raise OptionError(
                "These results have a kernel (HAC) covariance, which Lee's does not replace. Pass "
                "the unfitted model, and choose clusters in fit()."
            )
        parts = peer.dependent, peer.exog, peer.endog, peer.instruments
        frames = [part.pandas.set_axis(peer.dependent.pandas.index) for part in parts]
        weights = peer.weights.ndarray[:, 0]
        model = cls(*frames, weights=None if np.ptp(weights) == 0 else weights)
        ones = [name for name, column in frames[1].items() if (column == 1).all()]
        model._constant = (model._constant[0], str(ones[0]) if ones else INTERCEPT)
        clusters = getattr(model_or_results, "cov_config", {}).get("clusters")
        if clusters is not None:
            labels = model._aligned_clusters(np.asarray(clusters))
            model._clusters = labels.set_axis(frames[0].index)
        return model

    @public
    def fit(
        self,
        cov_type: str = "analytic",
        *,
        clusters: Any = None,
        debiased: bool = False,
        reps: int = 999,
        seed: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        weight_matrix: Any = None,
        propensity_score: bool = False,
    ) -> TSLSResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            "analytic" is Lee's multiple-LATEs-robust covariance. "robust", "clustered" and
            "unadjusted" are linearmodels' conventional ones. Also "bootstrap", "jackknife", "none".
        clusters
            A column's name, an array or a Series. By default the unit, if there is one.
        debiased
            Whether to apply G/(G−1) · (n−1)/(n−k) and use t, with G−1 degrees of freedom for G
            clusters and n−k without clusters. k counts absorbed effects.
        reps, seed, n_jobs, progress
            As in `PCIV.fit`.
        weight_matrix
            The columns L of Lee's equation (2.20), to weight the moments by (L'L)⁻¹ in place of
            (Z'Z)⁻¹: one for the intercept, each exogenous regressor and each instrument.
        propensity_score
            Whether to instrument a binary regressor by its logit propensity score.
        """
        known = COV_TYPES | {name: name for name in CONVENTIONAL}
        plan = Plan.checked(cov_type, known, debiased, reps, seed, n_jobs, progress)
        extras = [] if weight_matrix is None else self._columns(weight_matrix, "weight_matrix")
        if plan.cov_type in ("robust", "unadjusted"):
            if clusters is not None:
                raise OptionError(
                    f"cov_type={cov_type!r} does not cluster. Use 'clustered' or the default."
                )
            design = self._sample(None, extras)
        else:
            design = self._sample(self._clusters if clusters is None else clusters, extras)
            design = design.clustered_by_unit()
        if plan.cov_type == "clustered" and design.clusters is None:
            raise OptionError("cov_type='clustered' needs clusters=, or a unit after the bar.")
        logit = flag("propensity_score", propensity_score)
        return fit_design(self._origin, design, plan, logit, self._constant)
