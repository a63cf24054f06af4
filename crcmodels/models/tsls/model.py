"""The TSLS model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._options import flag, public
from crcmodels._storage import stored
from crcmodels.design.arrays import restate
from crcmodels.design.blocks import Design
from crcmodels.exceptions import OptionError
from crcmodels.formula.terms import INTERCEPT, term_name
from crcmodels.inference.plan import Plan
from crcmodels.models.tsls import covariances
from crcmodels.models.tsls.fitting import fit_design
from crcmodels.models.tsls.like_iv2sls import LikeIV2SLS
from crcmodels.models.tsls.results import TSLSResults


@stored("TSLS")
class TSLS(LikeIV2SLS):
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
    time
        The period, for a covariance over time.
    weights
        Row weights.
    absorb
        Labels whose effects are absorbed, one column for each. The first is the default cluster.
    """

    _panel = False
    _ways_to_cluster = 2
    # The regressor that the intercept follows in params, and the intercept's name.
    _constant: tuple[str | None, str] = (None, INTERCEPT)
    # What `from_linearmodels` carries over from fitted results.
    _clusters: pd.Series | pd.DataFrame | None = None
    _kernel: tuple[str | None, float | None] = (None, None)

    @public
    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        endog: Any = None,
        instruments: Any = None,
        *,
        unit: Any = None,
        time: Any = None,
        weights: Any = None,
        absorb: Any = None,
    ) -> None:
        dependent, exog, endog, instruments = map(_unwrapped, (dependent, exog, endog, instruments))
        blocks = {"exog": exog, "endog": endog, "instruments": instruments, "bar": absorb}
        given = restate(dependent, blocks, intercept=False)
        self.formula = None
        if given.constant:
            self._constant = (term_name(given.spec.exog[given.constant - 1]), INTERCEPT)
        if given.constant is not None and isinstance(exog, pd.DataFrame | pd.Series):
            self._ones = str(pd.DataFrame(exog).columns[given.constant])
        self._bind(
            given.spec, given.source, unit=unit, time=time, weights=_unwrapped(weights, "ndarray")
        )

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
            also the default cluster, and ``state[year]`` gives each of its levels a slope too.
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
        model._bind(spec, source, unit=unit, time=time, weights=_unwrapped(weights, "ndarray"))
        return model

    @classmethod
    @public
    def from_linearmodels(cls, model_or_results: Any) -> TSLS:
        """Restate a linearmodels ``IV2SLS`` model, or its results, ready to `fit`.

        The sample, names and weights carry over. So do fitted results' clusters or kernel.
        """
        from linearmodels.iv import IV2SLS

        peer = getattr(model_or_results, "model", model_or_results)
        if not isinstance(peer, IV2SLS):
            raise OptionError(
                "from_linearmodels takes a linearmodels IV2SLS model or its results, not "
                f"{type(peer).__name__}: Lee's standard errors are for 2SLS. Use from_formula."
            )
        parts = peer.dependent, peer.exog, peer.endog, peer.instruments
        frames = [part.pandas.set_axis(peer.dependent.pandas.index) for part in parts]
        weights = peer.weights.ndarray[:, 0]
        model = cls(*frames, weights=None if np.ptp(weights) == 0 else weights)
        ones = [name for name, column in frames[1].items() if (column == 1).all()]
        model._constant = (model._constant[0], str(ones[0]) if ones else INTERCEPT)
        config = getattr(model_or_results, "cov_config", {})
        model._kernel = config.get("kernel"), config.get("bandwidth")
        if config.get("clusters") is not None:
            ways = model._aligned_clusters(np.asarray(config["clusters"]))
            model._clusters = pd.concat(ways, axis=1).set_axis(frames[0].index)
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
        kernel: str | None = None,
        bandwidth: float | None = None,
        extra_df: int = 0,
        center: bool = False,
        kappa: float = 1,
    ) -> TSLSResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            "analytic" is Lee's multiple-LATEs-robust covariance, and "driscoll-kraay" is his for
            errors that are correlated across units and over nearby periods. "robust", "clustered",
            "unadjusted" and "kernel" are linearmodels' conventional ones, in any of its spellings.
            Also "bootstrap", "jackknife" and "none".
        clusters
            A column's name, an array or a Series, or two such to cluster in two ways. By default
            the unit, if there is one.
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
        kernel, bandwidth
            The weights on the lags ("bartlett", "parzen" or "qs") and the number of lags, for
            "kernel" and "driscoll-kraay". With "analytic", either adds Lee's term to "kernel".
        extra_df
            A number to add to k, or to take from it, for `debiased`.
        center, kappa
            Taken so that linearmodels' ``cov_config`` can be passed. They change nothing.
        """
        flag("center", center)
        if not np.array_equal(kappa, 1):
            raise OptionError(f"2SLS has kappa=1, not {kappa!r}. Use linearmodels' IVLIML.")
        cov_type = covariances.our_spelling(cov_type)
        plan = Plan.checked(cov_type, covariances.KNOWN, debiased, reps, seed, n_jobs, progress)
        if plan.cov_type in ("analytic", "kernel") and clusters is None:
            kernel = self._kernel[0] if kernel is None else kernel
            bandwidth = self._kernel[1] if bandwidth is None else bandwidth
        plan = covariances.with_extra_df(covariances.with_kernel(plan, kernel, bandwidth), extra_df)
        extras = [] if weight_matrix is None else self._columns(weight_matrix, "weight_matrix")
        design = self._clustered_sample(plan, clusters, extras)
        logit = flag("propensity_score", propensity_score)
        return TSLSResults(**fit_design(self._origin, design, plan, self._constant, logit))

    def _clustered_sample(self, plan: Plan, clusters: Any, extras: list[pd.Series]) -> Design:
        """Return the sample, with the clusters or the periods that the covariance needs."""
        if plan.kernel is None and plan.cov_type not in ("robust", "unadjusted"):
            design = self._sample(self._clusters if clusters is None else clusters, extras)
            if plan.cov_type == "clustered" and not (design.clusters or design.unit):
                raise OptionError("cov_type='clustered' needs clusters=, or a unit after the bar.")
            return design.clustered_by_unit()
        if clusters is not None:
            what = "A kernel" if plan.cov_type == "analytic" else f"cov_type={plan.cov_type!r}"
            raise OptionError(
                f"{what} does not cluster. Leave out clusters=, or use 'clustered' or the default "
                "without a kernel."
            )
        design = self._sample(None, extras)
        if plan.cov_type == covariances.DRISCOLL_KRAAY:
            return covariances.with_periods(design, self._bound.source)
        return design


def _unwrapped(value: Any, form: str = "pandas") -> Any:
    """Take data such as another model's ``exog`` out of linearmodels' wrapper."""
    return getattr(value, form) if type(value).__name__ == "IVData" else value
