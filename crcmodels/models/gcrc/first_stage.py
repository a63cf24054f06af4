"""The first stage of GCRC: how the instruments shift each quantile of the endogenous variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.hypotheses import wald
from crcmodels.inference.plan import Plan
from crcmodels.models.gcrc.averaging import length
from crcmodels.models.gcrc.core import Fit, Problem, Ranges
from crcmodels.models.gcrc.screening import predictors_of
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.ranks import QuantileRanks
from crcmodels.numerics.types import Floats, Ints
from crcmodels.report.grid import Grid
from crcmodels.report.summary import Displayed, Summary, frame_grid

# The grid of quantiles when the ranks use none, and the finest grid that is reported.
_OWN_GRID, _FINEST_GRID = 50, 100
_BAND_DRAWS = 20_000


@stored("GCRCFirstStage")
@dataclass(frozen=True, eq=False, repr=False)
class GCRCFirstStage(Displayed):
    """Linear quantile regressions of each basic endogenous variable on the exogenous ones.

    Standard errors are analytic, with the clusters of the fit. The most extreme quantiles, where
    they are unreliable, are left out.
    """

    _endog: tuple[str, ...]
    _instruments: tuple[str, ...]
    _taus: Floats
    _params: Floats  # (quantiles, endogenous, instruments)
    _std_errors: Floats
    _quantile_f: Floats  # (quantiles, endogenous)
    _mean_f: Floats
    _robust_f: Floats | None = None

    def _by_quantile(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        index = pd.Index(self._taus, name="quantile")
        return pd.DataFrame(values.reshape(len(index), -1).copy(), index, columns)

    @property
    def _pairs(self) -> pd.Index:
        names = ["endogenous", "instrument"]
        return pd.MultiIndex.from_product([self._endog, self._instruments], names=names)

    @property
    def params(self) -> pd.DataFrame:
        """The instruments' coefficients by quantile, with columns (endogenous, instrument)."""
        return self._by_quantile(self._params, self._pairs)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_quantile(self._std_errors, self._pairs)

    @property
    def quantile_f(self) -> pd.DataFrame:
        """The Wald F of the instruments, quantiles × endogenous variables."""
        return self._by_quantile(self._quantile_f, pd.Index(self._endog))

    @property
    def f_statistic(self) -> pd.Series:
        """The classical F of the instruments in the mean regression, which ignores clusters."""
        return pd.Series(self._mean_f.copy(), list(self._endog), name="f_statistic")

    @property
    def robust_f(self) -> pd.Series:
        """The F of the mean regression under the fit's clusters, or else heteroskedasticity.

        It is NaN if there are too few clusters for the instruments.
        """
        values = np.nan if self._robust_f is None else self._robust_f.copy()
        return pd.Series(values, list(self._endog), name="robust_f")

    def _overview(self) -> Grid:
        by_quantile = self.quantile_f
        table = {
            "Robust F": self.robust_f,
            "Classical F": self.f_statistic,
            "Median quantile F": by_quantile.median(),
            f"Share F<{WEAK_F}, %": [100 * weak_share(by_quantile[[x]]) for x in self._endog],
        }
        return frame_grid("First stage", pd.DataFrame(table), 2)

    @property
    def summary(self) -> Summary:
        """The coefficients and F statistics at the deciles."""
        deciles = np.abs(self._taus - np.arange(1, 10)[:, None] / 10).argmin(axis=1)
        tables = [
            frame_grid(
                name,
                self.params[name]
                .assign(F=self.quantile_f[name])
                .iloc[deciles]
                .rename("{:.2f}".format),
            )
            for name in self._endog
        ]
        facts = [("Quantiles", f"{len(self._taus)} reported, shown at the deciles")]
        return Summary("GCRC first stage, by quantile", facts, [*tables, self._overview()])


def processes_of(fit: Fit) -> list[QuantileRanks]:
    """Return each basic variable's quantile regressions: those of the ranks, if they will do."""
    problem = fit.problem
    rankers = [ranker for ranker in fit.rankers if isinstance(ranker, QuantileRanks)]
    if rankers and problem.quantiles >= _OWN_GRID:
        return rankers
    return [QuantileRanks(problem.predictors, x, fit.weights, _OWN_GRID) for x in problem.basic]


def first_stage_of(
    design: Design, problem: Problem, plan: Plan, rankers: Sequence[QuantileRanks]
) -> GCRCFirstStage:
    """Read the first stage off the quantile regressions."""
    count, clusters = len(design.instruments), _clusters(design)
    which = _reported(len(rankers[0].taus) + 1, *problem.predictors.shape)
    params = np.stack([ranker.params[which, -count:] for ranker in rankers], axis=1)
    covariances = np.stack([r.covariances(which, count, clusters) for r in rankers], axis=1)
    pairs = zip(params.reshape(-1, count), covariances.reshape(-1, count, count), strict=True)
    quantile_f = np.array([wald("", "", *pair, None).fvalue for pair in pairs])
    if plan.n_clusters <= count:
        quantile_f[:] = np.nan
    back = predictors_of(design).to_params[-count:, -count:]
    return GCRCFirstStage(
        design.endog.names,
        design.instruments.names,
        rankers[0].taus[which],
        params @ back.T,
        np.sqrt((back @ covariances * back).sum(axis=-1)),
        quantile_f.reshape(len(which), -1),
        *mean_f(problem, plan, count),
    )


def simultaneous_critical(design: Design, process: QuantileRanks, instrument: int) -> float:
    """Return how many standard errors hold an instrument's coefficient at all quantiles, at 95%.

    It is the 95th percentile of the largest |t|, simulated from the coefficients' correlation.
    """
    predictors = predictors_of(design)
    which = _reported(len(process.taus) + 1, *predictors.variables.shape)
    loading = predictors.to_params[instrument - len(design.instruments)]
    covariance = process.covariance_across(which, loading, _clusters(design))
    scale = np.sqrt(np.diag(covariance)).clip(min=1e-150)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(which))) @ root
    return float(np.quantile(np.abs(draws).max(axis=1), 0.95))


def strong_ranges(quantile_f: pd.DataFrame, min_f: float, ranges: Ranges) -> Ranges:
    """Return the parts of `ranges` where every F of the nearest quantile is above `min_f`."""
    taus = quantile_f.index.to_numpy()
    edges = np.concatenate([[0], (taus[1:] + taus[:-1]) / 2, [1]]).round(12)
    strong = np.concatenate([[False], (quantile_f > min_f).all(axis=1), [False]])
    runs = edges[np.flatnonzero(strong[1:] != strong[:-1])].reshape(-1, 2)
    parts = [(max(a, low), min(b, high)) for low, high in ranges for a, b in runs.tolist()]
    return tuple((low, high) for low, high in parts if high - low > 1e-9)


def weak_share(quantile_f: pd.DataFrame, ranges: Ranges = ((0, 1),)) -> float:
    """Return the share of `ranges` at which some F is weak."""
    return 1 - length(strong_ranges(quantile_f, WEAK_F, ranges)) / length(ranges)


def _reported(steps: int, predictors: int, rows: int) -> Ints:
    """Choose among the quantiles 1/steps, 2/steps, ... those whose F can be trusted.

    In the outermost ones, and where fewer rows lie beyond a quantile than it has coefficients, the
    density is so badly estimated that an irrelevant instrument often has an F above 10.
    """
    shown = min(steps, _FINEST_GRID)
    at = np.rint(np.arange(2, shown - 1) * steps / shown).astype(int)
    least = min(predictors / rows, 0.4)
    return at[np.minimum(at, steps - at) >= least * steps] - 1


def _clusters(design: Design) -> Ints | None:
    return None if design.clusters is None else design.clusters.codes


def mean_f(problem: Problem, plan: Plan, count: int) -> tuple[Floats, Floats]:
    """Return the classical and the robust F of the last `count` predictors in mean regressions."""
    root = np.sqrt(problem.weights)
    basis = orthogonalize(problem.predictors * root).basis
    values = (problem.basic - problem.basic.mean(axis=1)[:, None]) * root
    coordinates = values @ basis.T
    residuals, explained = values - coordinates @ basis, coordinates[:, -count:]
    variances = (residuals**2).sum(axis=1) / (len(root) - len(basis))
    robust = [
        wald("", "", part, plan.sandwich(basis[-count:] * errors), None).fvalue
        for part, errors in zip(explained, residuals, strict=True)
    ]
    enough = plan.n_clusters > count
    return (explained**2).mean(axis=1) / variances, np.where(enough, robust, np.nan)
