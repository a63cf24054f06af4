"""How the covariance is to be computed, and over which clusters."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crcmodels._messages import Note, announce
from crcmodels._options import WHAT_TO_USE_INSTEAD, flag, one_of, whole_number
from crcmodels._storage import stored
from crcmodels.exceptions import OptionError, OptionWarning
from crcmodels.inference.autocorrelation import long_run_products
from crcmodels.numerics.groups import sum_by
from crcmodels.numerics.types import Bools, Floats, Ints

COV_TYPES = {name: name for name in ("analytic", "bootstrap", "jackknife", "none")}
COV_TYPES |= {"robust": "analytic", "clustered": "analytic"}


@stored("Plan")
@dataclass(frozen=True)
class Plan:
    """The options of ``fit`` that concern inference, tied to a sample by `over`.

    Attributes
    ----------
    clusters
        The cluster of each element, or None if each is its own. With a `kernel`, the clusters are
        periods in the order of time.
    informative
        G, the number of clusters that have any weight in the estimate; the lesser of two ways'.
    dof_factor, dof
        What `debiased` applies besides G/(G−1), and its degrees of freedom if not G−1.
    extra_df
        What `dof_factor` counts beside the coefficients.
    other_ways
        For two-way clustering, each element's second cluster and its cell of both.
    kernel, bandwidth
        The weights on products of different periods' scores, if these count.
    """

    cov_type: str
    debiased: bool
    reps: int
    seed: int
    n_jobs: int
    progress: bool | None
    clusters: Ints | None = None
    n_clusters: int = 0
    informative: int = 0
    dof_factor: float = 1.0
    dof: int | None = None
    extra_df: int = 0
    other_ways: tuple[Ints, ...] = ()
    kernel: str | None = None
    bandwidth: float | None = None

    @classmethod
    def checked(
        cls,
        cov_type: str,
        known: Mapping[str, str],
        debiased: Any,
        reps: Any,
        seed: Any,
        n_jobs: Any,
        progress: Any,
        default_reps: int = 999,
    ) -> Plan:
        """Validate the user's options. `known` maps each `cov_type` to its canonical name."""
        if str(cov_type) in {"kernel", "driscoll-kraay"} - set(known):
            raise OptionError(f"Only TSLS offers cov_type={cov_type!r}. {WHAT_TO_USE_INSTEAD}")
        if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
            raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        given = {"reps=": reps != default_reps, "seed=": seed is not None}
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            # A number is kept, so that later tables can replay the same draws.
            seed = np.random.default_rng(seed).integers(2**32)
        plan = cls(
            cov_type=known[one_of("cov_type", cov_type, known)],
            debiased=flag("debiased", debiased),
            reps=whole_number("reps", reps, 2),
            seed=whole_number("seed", seed, 0),
            n_jobs=int(n_jobs),
            progress=None if progress is None else flag("progress", progress),
        )
        if plan.cov_type != "bootstrap" and (idle := [name for name in given if given[name]]):
            text = (
                f"Not used, as cov_type={cov_type!r} draws nothing at random: {', '.join(idle)}. "
                "Pass cov_type='bootstrap', or leave that out."
            )
            announce([Note(text, OptionWarning)])
        return plan

    def over(self, elements: int, clusters: Ints | None) -> Plan:
        """Return the plan for these elements and their clusters, numbered without gaps."""
        count = elements if clusters is None else int(clusters.max()) + 1
        return replace(self, clusters=clusters, n_clusters=count, informative=count, other_ways=())

    def also_over(self, clusters: Ints) -> Plan:
        """Return the plan that clusters in a second way too (Cameron, Gelbach and Miller 2011)."""
        count = int(clusters.max()) + 1
        first = np.arange(len(clusters)) if self.clusters is None else self.clusters
        cells = np.unique(first * np.int64(count) + clusters, return_inverse=True)[1]
        return replace(self, other_ways=(clusters, cells), informative=min(self.informative, count))

    def for_regression(self, rows: int, df_resid: int) -> Plan:
        """Return the plan whose small-sample factor is that of a regression of this size."""
        factor = (rows - 1) / max(df_resid - self.extra_df, 1)
        return replace(self, dof_factor=factor, dof=None if self.dof is None else df_resid)

    @property
    def resamples(self) -> bool:
        """Whether the estimator is run again and again."""
        return self.cov_type in ("bootstrap", "jackknife")

    @property
    def uses_scores(self) -> bool:
        """Whether the covariance is a sum of squared scores."""
        return not self.resamples and self.cov_type != "none"

    def count(self, flags: Bools) -> int:
        """Count the clusters that hold a flagged element."""
        return int(np.count_nonzero(self.totals(1.0 * flags[None])))

    @property
    def cluster_scale(self) -> float:
        """G/(G−1) if `debiased`: all that the bootstrap needs, as it refits the effects."""
        return self.informative / max(self.informative - 1, 1) if self.debiased else 1.0

    @property
    def scale(self) -> float:
        """The small-sample factor of a covariance from scores."""
        return self.cluster_scale * (self.dof_factor if self.debiased else 1)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F tests, or None for normal and χ² tests."""
        if not self.debiased:
            return None
        return self.informative - 1 if self.dof is None else self.dof

    def totals(self, scores: Floats) -> Floats:
        """Sum scores within clusters."""
        return scores if self.clusters is None else sum_by(self.clusters, scores, self.n_clusters)

    def sandwich(self, scores: Floats) -> Floats:
        """Return the covariance that these scores imply."""
        if self.other_ways:
            ways = (self.over(scores.shape[1], way) for way in (self.clusters, *self.other_ways))
            first, second, both = (way.sandwich(scores) for way in ways)
            return first + second - both
        totals = self.totals(scores)
        if self.kernel is None:
            return self.scale * (totals @ totals.T)
        return self.scale * long_run_products(totals, self.kernel, self.bandwidth or 0)
