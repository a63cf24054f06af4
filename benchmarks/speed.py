"""Time crcmodels against its peers, and print the tables of docs/speed.md.

Run ``python -m benchmarks.speed`` with the ``bench`` extra. Each timing runs in a new process,
after a warm-up, and is the median of up to nine runs. Peak memory is that of the whole process,
with its data and imports.
"""

import argparse
import os
import platform
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from benchmarks import quantreg_peer
from benchmarks import workloads as work

_RUNS, _SECONDS_PER_TIMING = 9, 4
_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float | None = None

    def __str__(self) -> str:
        memory = "" if self.gigabytes is None else f", {self.gigabytes:.2f} GB"
        return f"{self.seconds:.3g} s{memory}"


def _cpu_seconds() -> float:
    """Return the processor time of this process, its ended children and its busiest worker."""
    workers = [sum(child.cpu_times()[:2]) for child in psutil.Process().children()]
    return time.process_time() + sum(os.times()[2:4]) + max(workers, default=0)


def _peak_bytes() -> int:
    """Return this process's peak memory. On Linux, getrusage would count its parent's too."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(prepare: Callable[..., work.Call], arguments: tuple[object, ...], cpu: bool) -> Timing:
    warnings.simplefilter("ignore")
    call, clock = prepare(*arguments), _cpu_seconds if cpu else time.perf_counter

    def once() -> float:
        start = clock()
        call()
        return clock() - start

    with threadpool_limits(1 if prepare is work.quantiles else None):
        warm_up = once()
        # GCRC's long bootstrap runs once, so its time includes starting the workers and numba.
        seconds = [warm_up] if prepare is work.gcrc_bootstrap else []
        while len(seconds) < _RUNS and sum(seconds) < _SECONDS_PER_TIMING:
            seconds.append(once())
    peak = _peak_bytes()
    if "joblib" in sys.modules:
        # Idle workers would keep this process from ending.
        sys.modules["joblib.externals.loky"].get_reusable_executor().shutdown()
    return Timing(statistics.median(seconds), None if prepare is work.importing else peak / 1e9)


@dataclass(frozen=True)
class Job:
    """A workload and its arguments, or without one, quantreg on a problem of that size."""

    prepare: Callable[..., work.Call] | None
    arguments: tuple[object, ...]


def job(prepare: Callable[..., work.Call] | None, *arguments: object) -> Job:
    return Job(prepare, arguments)


@cache
def timed(job: Job, cpu: bool) -> Timing:
    if job.prepare is None:
        problem = quantreg_peer.simulated_problem(*job.arguments)
        return Timing(quantreg_peer.quantreg_seconds(*problem)[0])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, job.prepare, job.arguments, cpu).result()


@dataclass(frozen=True)
class Row:
    """Our time may be at most `ratio` times the peer's, or without a peer that many seconds."""

    work: str
    ours: Job
    ratio: float | None
    peer_name: str = ""
    peer: Job | None = None
    gigabytes: float | None = None

    def lacks(self) -> str | None:
        if self.ours.prepare is work.census and not work.CENSUS.exists():
            return f"{work.CENSUS.name} in the folder CRCMODELS_DATA"
        if self.peer and self.peer.prepare is None and not quantreg_peer.available():
            return "R with quantreg"
        return None

    def line(self, cpu: bool) -> str:
        if lacking := self.lacks():
            return f"| {self.work} | | {self.peer_name} | | not run: needs {lacking} |"
        ours, peer = timed(self.ours, cpu), timed(self.peer, cpu) if self.peer else None
        ratio = ours.seconds / (peer.seconds if peer else 1)
        targets, met = [], True
        if self.ratio is not None:
            targets.append(f"≤ {self.ratio:g}" + ("" if peer else " s"))
            met &= ratio <= self.ratio
        if self.gigabytes is not None and ours.gigabytes is not None:
            targets.append(f"< {self.gigabytes:g} GB")
            met &= ours.gigabytes < self.gigabytes
        verdict = f"{', '.join(targets)}: {'met' if met else '**missed**'}" if targets else ""
        against = [f"{self.peer_name}: {peer}", f"{ratio:.3g}"] if peer else ["", ""]
        return "| " + " | ".join([self.work, str(ours), *against, verdict]) + " |"


SMALL, LARGE, HUGE = work.Panel(51, 360), work.Panel(10_000, 100), work.Panel(100_000, 100)
_DUMMIES = "linearmodels", job(work.linearmodels_dummies, SMALL)
_corrected = partial(work.pciv, corrected=True)


def _against_pyfixest(
    label: str,
    ratio: float | None,
    prepare: Callable[..., work.Call],
    panel: work.Panel,
    *options: object,
) -> Row:
    peer = job(work.pyfixest_iv, panel)
    return Row(label, job(prepare, panel, *options), ratio, "pyfixest", peer)


def fits() -> Iterator[Row]:
    for name, prepare, large, huge in (
        ("PCIV", work.pciv, 1, 12),
        ("Bias-corrected PCIV", _corrected, 0.4, None),
    ):
        yield _against_pyfixest(f"{name}, 51 × 360", 1, prepare, SMALL)
        yield _against_pyfixest(f"{name}, 10,000 × 100", large, prepare, LARGE)
        tenth = "10,000 × 100", job(prepare, LARGE)
        yield Row(f"{name}, 100,000 × 100", job(prepare, HUGE), huge, *tenth, gigabytes=3)
    yield Row("PCIV, 51 × 360", job(work.pciv, SMALL), 0.01, *_DUMMIES)
    label = "PCIV, 10,000 × 100"
    yield _against_pyfixest(f"{label}, 10% missing", 1, work.pciv, replace(LARGE, missing=0.1))
    yield _against_pyfixest(f"{label}, with its summary", 1, work.pciv_summary, LARGE)
    for name in ("PCIV", "TSLS"):
        label = f"{name}, 200,000 rows, 20,000 levels"
        yield Row(label, job(work.many_levels, name), None, gigabytes=2)
    for name, ratio in (("linearmodels", 0.2), ("pyfixest", 1)):
        ours, peer = job(work.census, "crcmodels"), job(work.census, name)
        yield Row("TSLS, Angrist and Krueger", ours, ratio, name, peer)
    peer = job(work.pyfixest_two_way, 10**6)
    yield Row("ICRC, 1,000,000 × 2", job(work.icrc, 10**6), 1, "pyfixest", peer)
    for size, ratio in zip(quantreg_peer.SIZES, (0.05, 0.5, 0.5), strict=True):
        label = "Quantile process, " + " × ".join(f"{n:,}" for n in size)
        yield Row(label, job(work.quantiles, *size), ratio, "quantreg", job(None, *size))
    for label, prepare, rows, ratio in (
        ("9 controls, 49 quantiles, analytic", work.gcrc_analytic, 200_000, 11),
        ("sample average, analytic", work.gcrc_sample, 200_000, None),
        ("two basic variables, no standard errors", work.gcrc_two_variables, 50_000, None),
    ):
        tenth = f"{rows // 10:,} rows", job(prepare, rows // 10)
        yield Row(f"GCRC, {rows:,} rows, {label}", job(prepare, rows), ratio, *tenth)
    ours, peer = job(work.importing, "crcmodels"), job(work.importing, "pandas, formulaic")
    yield Row("`import crcmodels`", ours, 1.3, "pandas and formulaic", peer)
    yield Row("Refusing six oversized formulas", job(work.refusing), 1)


def bootstraps() -> Iterator[Row]:
    label, draws = "PCIV, 51 × 360, 999 draws", job(work.pciv, SMALL, 999)
    gaps = replace(SMALL, missing=0.1, common_regressor=True)
    for what, panel, ratio in (
        ("", SMALL, 15),
        (", a common regressor, 10% missing", gaps, 40),
        (", no common part", replace(SMALL, period_effects=False), 2),
    ):
        yield _against_pyfixest(label + what, ratio, work.pciv, panel, 999)
    yield Row(label, draws, 3, *_DUMMIES)
    yield Row(
        "`mechanisms()` after those draws", job(work.mechanisms, SMALL, 999), None, "the fit", draws
    )
    yield _against_pyfixest(f"Bias-corrected {label}", 30, _corrected, SMALL, 999)
    yield _against_pyfixest("TSLS, 51 × 360, 999 draws", None, work.tsls, SMALL, 999)
    label = "GCRC, 1,000 rows, 22 controls, 1,999 quantiles, 500 draws"
    peer = job(None, *quantreg_peer.SIZES[0])
    for how, numba in (("with", True), ("without", False)):
        yield Row(f"{label}, {how} numba", job(work.gcrc_bootstrap, numba), 2, "quantreg", peer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows that contain all of these")
    parser.add_argument(
        "--cpu", action="store_true", help="on a busy machine: count processor time, on one thread"
    )
    options = parser.parse_args()
    if options.cpu:
        os.environ.update({f"{library}_NUM_THREADS": "1" for library in _THREADS})

    def chosen(label: str) -> bool:
        return all(word.lower() in label.lower() for word in options.words)

    packages = ("numpy", "pandas", "numba", "linearmodels", "pyfixest")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        + ", ".join(f"{package} {version(package)}" for package in packages)
    )
    for title, table in (("Fits", fits), ("Bootstraps", bootstraps)):
        if rows := [row for row in table() if chosen(f"{title} {row.work}")]:
            print(f"\n## {title}\n\n| Work | crcmodels | Against | Ratio | Target |")
            print("| --- | --- | --- | --- | --- |")
        for row in rows:
            print(row.line(options.cpu), flush=True)
    if chosen("Dask"):
        from benchmarks import dask_bootstrap

        print(f"\n## Dask\n\n{dask_bootstrap.demonstrate()}")


if __name__ == "__main__":
    main()
