"""Running an estimator on bootstrap or jackknife multiplicities, in parallel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from crcmodels.inference import kept_draws
from crcmodels.inference.contract import Estimate, Estimator, Staged, Step
from crcmodels.inference.kept_draws import Arrays, Kept
from crcmodels.inference.plan import Plan
from crcmodels.numerics.threads import one_thread
from crcmodels.numerics.types import Floats

# More batches move the progress bar more smoothly, but each one sends the data again.
_BATCHES_PER_WORKER = 10
_SERIAL_BATCHES = 100
_SECONDS_BEFORE_BAR = 2.0

_Job: TypeAlias = Callable[[int, Floats, Floats, Arrays], Floats]


def cluster_counts(plan: Plan, draw: int) -> Floats:
    """Return how often each cluster appears in a replication.

    Each draw has its own random stream, so the result cannot depend on who computes it.
    """
    size = plan.n_clusters
    if plan.cov_type == "jackknife":
        return (np.arange(size) != draw).astype(float)
    rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=(draw,)))
    return np.bincount(rng.integers(size, size=size), minlength=size).astype(float)


def replicate(
    estimator: Estimator,
    plan: Plan,
    width: int,
    *,
    studentize: bool = False,
    draws: Sequence[int] | None = None,
) -> Floats:
    """Return every replication's estimates, (replications, `width`), NaN where one failed.

    With `studentize`, `width` further columns hold each replication's analytic standard errors.
    `draws` runs only those replications.
    """
    import joblib
    from tqdm import tqdm

    every = range(plan.n_clusters if plan.cov_type == "jackknife" else plan.reps)
    draws = every if draws is None else draws
    # None defers to joblib.parallel_config, which is how a cluster takes over.
    n_jobs = None if plan.n_jobs == 1 else plan.n_jobs
    workers = joblib.effective_n_jobs(n_jobs)
    size = -(-len(draws) // (_SERIAL_BATCHES if workers == 1 else _BATCHES_PER_WORKER * workers))
    batches = [draws[at : at + size] for at in range(0, len(draws), size)]
    bar = tqdm(
        total=len(draws),
        desc=plan.cov_type,
        disable=plan.progress is False,
        delay=0 if plan.progress else _SECONDS_BEFORE_BAR,
    )
    done, kept = [], Kept()
    with bar, one_thread():
        jobs: Sequence[_Job]
        if isinstance(estimator, Staged) and not studentize:
            kept = kept if estimator.key is None else kept_draws.of(plan, estimator.key)
            step = None if all(draw in kept.arrays for draw in draws) else estimator.start()
            share = 0 if estimator.key is None else kept_draws.MOST_BYTES // len(every)
            stages = partial(_Stages, step, estimator.finish, share)
            jobs = [stages(kept.among(batch)) for batch in batches]
        else:
            jobs = [_Whole(estimator, plan if studentize else None)] * len(batches)
        tasks = [
            joblib.delayed(_run)(job, plan, batch, width * (1 + studentize))
            for job, batch in zip(jobs, batches, strict=True)
        ]
        with closing(_in_parallel(tasks, n_jobs, workers)) as finished:
            for results, new in finished:
                done.append(results)
                kept_draws.add(kept, new)
                bar.update(len(results))
    return np.concatenate(done)


@dataclass(frozen=True)
class _Whole:
    """Draws of an ordinary estimator, with their standard errors under `plan` if there is one."""

    estimator: Estimator
    plan: Plan | None

    def __call__(self, draw: int, counts: Floats, multiplicity: Floats, new: Arrays) -> Floats:
        estimate = self.estimator(multiplicity, self.plan is not None)
        if self.plan is None:
            return estimate.params
        # A cluster drawn c times is c clusters, each with a c-th of the total score.
        squares = self.plan.totals(estimate.influence) ** 2 @ (1 / np.maximum(counts, 1))
        return np.append(estimate.params, np.sqrt(self.plan.scale * squares))


@dataclass(frozen=True)
class _Stages:
    """Draws of a `Staged` estimator. An array of at most `share` bytes is put in `new`."""

    step: Step | None
    finish: Callable[[NDArray[Any], Floats], Estimate]
    share: int
    kept: Arrays

    def __call__(self, draw: int, counts: Floats, multiplicity: Floats, new: Arrays) -> Floats:
        if self.step is None or draw in self.kept:
            return self.finish(self.kept[draw], multiplicity).params
        array = self.step(multiplicity)
        if array.nbytes <= self.share:
            new[draw] = array
        return self.finish(array, multiplicity).params


def _run(job: _Job, plan: Plan, draws: Sequence[int], width: int) -> tuple[Floats, Arrays]:
    # Once it has freed one large block, glibc stops handing smaller ones back to the system, which
    # every draw would have to ask for again (see M_MMAP_THRESHOLD in mallopt(3)).
    np.empty(16 << 20, dtype=np.uint8)
    results, new = np.full((len(draws), width), np.nan), Arrays()
    with one_thread(), np.errstate(all="ignore"):
        for row, draw in zip(results, draws, strict=True):
            counts = cluster_counts(plan, draw)
            multiplicity = counts if plan.clusters is None else counts[plan.clusters]
            with suppress(np.linalg.LinAlgError):
                row[:] = job(draw, counts, multiplicity, new)
    return np.where(np.isfinite(results), results, np.nan), new


def _in_parallel(tasks: list[Any], n_jobs: int | None, workers: int) -> Generator[Any, None, None]:
    """Yield the tasks' results in order, as they finish."""
    import joblib

    if not joblib.parallel.get_active_backend()[0].supports_return_generator:
        # Such a backend reports only when a call is done, so the bar moves a round at a time.
        with joblib.Parallel(n_jobs, batch_size=1) as parallel:
            for at in range(0, len(tasks), workers):
                yield from parallel(tasks[at : at + workers])
        return
    results = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(tasks)
    try:
        for result in results:  # noqa: UP028 (``yield from`` would close it outside the filter)
            yield result
    finally:
        # Closing stops the workers after an interrupt; joblib would warn of the lost work.
        with warnings.catch_warnings(action="ignore"):
            results.close()
