"""GCRC as an estimator that the bootstrap, the jackknife and the analytic covariance can run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from crcmodels.inference.contract import Estimate, Estimator, Staged
from crcmodels.models.gcrc.core import Average, Fit, Problem, Query
from crcmodels.models.gcrc.scores import influence
from crcmodels.numerics.types import Floats, Ints


def estimator_of(problem: Problem, queries: Sequence[Query]) -> Estimator:
    """Return the estimator that answers these queries in turn.

    Quantile regressions are most of a draw's work, so their ranks are kept for later tables.
    """
    whole = partial(_whole, problem, queries)
    if problem.cells is not None or problem.given is not None:
        return whole
    step, finish = partial(_counts, problem), partial(_from_counts, problem, queries)
    return Staged(whole, lambda: step, finish, f"{problem.quantiles} quantiles")


def joined(fit: Fit, averages: Sequence[Average], scores: bool) -> Estimate:
    """Return these averages in turn, term by term within each."""
    params = np.concatenate([average.params.ravel() for average in averages])
    return Estimate(params, influence(fit, averages) if scores else None)


def _whole(
    problem: Problem, queries: Sequence[Query], multiplicity: Floats | None, scores: bool
) -> Estimate:
    fit = Fit(problem, multiplicity)
    return joined(fit, [Average(fit, query) for query in queries], scores)


def _counts(problem: Problem, multiplicity: Floats) -> Ints:
    """Return a draw's ranks as counts of quantiles, which take a byte or two each."""
    counts = np.rint(Fit(problem, multiplicity).ranks * (problem.quantiles - 1))
    return counts.astype(np.min_scalar_type(problem.quantiles))


def _from_counts(
    problem: Problem, queries: Sequence[Query], counts: Ints, multiplicity: Floats
) -> Estimate:
    fit = Fit(problem, multiplicity, counts / (problem.quantiles - 1))
    return joined(fit, [Average(fit, query) for query in queries], False)
