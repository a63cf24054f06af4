"""Running an estimator on bootstrap or jackknife multiplicities, in parallel."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np

from crcmodels.inference.contract import Estimator
from crcmodels.inference.plan import Plan
from crcmodels.numerics.types import Floats

# More batches move the progress bar more smoothly, but each one sends the data again.
_BATCHES_PER_WORKER = 10
_SERIAL_BATCHES = 200
_SECONDS_BEFORE_BAR = 2.0


def cluster_counts(plan: Plan, draw: int) -> Floats:
    """Return how often each cluster appears in a replication.

    Each draw has its own random stream, so the result cannot depend on who computes it.
    """
    size = plan.n_clusters
    if plan.cov_type == "jackknife":
        return (np.arange(size) != draw).astype(float)
    rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=(draw,)))
    return np.bincount(rng.integers(size, size=size), minlength=size).astype(float)


def replicate(estimator: Estimator, plan: Plan, width: int, *, studentize: bool = False) -> Floats:
    """Return every replication's estimates, (replications, `width`), NaN where one failed.

    With `studentize`, `width` further columns hold each replication's analytic standard errors.
    """
    import joblib
    from tqdm import tqdm

    total = plan.n_clusters if plan.cov_type == "jackknife" else plan.reps
    # None defers to joblib.parallel_config, which is how a cluster takes over.
    n_jobs = None if plan.n_jobs == 1 else plan.n_jobs
    workers = joblib.effective_n_jobs(n_jobs)
    size = -(-total // (_SERIAL_BATCHES if workers == 1 else _BATCHES_PER_WORKER * workers))
    tasks = (
        joblib.delayed(_batch)(estimator, plan, range(at, min(at + size, total)), width, studentize)
        for at in range(0, total, size)
    )
    bar = tqdm(
        total=total,
        desc=plan.cov_type,
        disable=plan.progress is False,
        delay=0 if plan.progress else _SECONDS_BEFORE_BAR,
    )
    done = []
    with bar, _one_thread():
        batches = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(tasks)
        try:
            for batch in batches:
                done.append(batch)
                bar.update(len(batch))
        finally:
            # Closing stops the workers after an interrupt; joblib would warn of the lost work.
            with warnings.catch_warnings(action="ignore"):
                batches.close()
    return np.concatenate(done)


def _batch(estimator: Estimator, plan: Plan, draws: range, width: int, studentize: bool) -> Floats:
    results = np.full((len(draws), width * (1 + studentize)), np.nan)
    with _one_thread(), np.errstate(all="ignore"):
        for row, draw in zip(results, draws, strict=True):
            counts = cluster_counts(plan, draw)
            multiplicity = counts if plan.clusters is None else counts[plan.clusters]
            try:
                estimate = estimator(multiplicity, studentize)
            except np.linalg.LinAlgError:
                continue
            row[:width] = estimate.params
            if studentize:
                # A cluster drawn c times is c clusters, each with a c-th of the total score.
                squares = plan.totals(estimate.influence) ** 2 @ (1 / np.maximum(counts, 1))
                row[width:] = np.sqrt(plan.scale * squares)
    return np.where(np.isfinite(results), results, np.nan)


def _one_thread() -> Any:
    """Keep BLAS to one thread, whose rounding is the same in every process."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
