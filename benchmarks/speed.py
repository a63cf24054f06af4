"""Time crcmodels against its peers, and print a Markdown table.

Run ``python -m benchmarks.speed [WORD]`` with the ``bench`` extra; WORD selects rows. Each timing
runs in a new process, after a warm-up, and is the median of up to nine runs. Peak memory is that
of the whole process, with its data and imports.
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

from threadpoolctl import threadpool_limits

from benchmarks import quantreg_peer
from benchmarks import workloads as work

_RUNS, _SECONDS_PER_TIMING = 9, 6


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float | None = None

    def __str__(self) -> str:
        memory = "" if self.gigabytes is None else f", {self.gigabytes:.2f} GB"
        return f"{self.seconds:.3g} s{memory}"


def _measure(prepare: Callable[..., work.Call], arguments: tuple[object, ...]) -> Timing:
    warnings.simplefilter("ignore")
    call, seconds = prepare(*arguments), list[float]()
    with threadpool_limits(1 if prepare is work.quantiles else None):
        call()
        while len(seconds) < _RUNS and sum(seconds) < _SECONDS_PER_TIMING:
            start = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - start)
    in_bytes = 1 if sys.platform == "darwin" else 1024
    peak = in_bytes * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if "joblib" in sys.modules:
        # Idle workers would keep this process from ending.
        sys.modules["joblib.externals.loky"].get_reusable_executor().shutdown()
    return Timing(statistics.median(seconds), None if prepare is work.importing else peak / 1e9)


@cache
def timed(prepare: Callable[..., work.Call], *arguments: object) -> Timing:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, arguments).result()


@cache
def quantreg(*size: int) -> Timing:
    return Timing(quantreg_peer.quantreg_seconds(*quantreg_peer.simulated_problem(*size))[0])


@dataclass(frozen=True)
class Row:
    """Our time may be at most `ratio` times the peer's, or without a peer that many seconds."""

    work: str
    ours: Callable[[], Timing]
    ratio: float | None
    peer_name: str = ""
    peer: Callable[[], Timing] | None = None
    gigabytes: float | None = None
    available: bool = True

    def line(self) -> str:
        if not self.available:
            return (
                f"| {self.work} | | {self.peer_name} | | not run: needs R's quantreg or the data |"
            )
        ours, peer = self.ours(), self.peer() if self.peer else None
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


def t(prepare: Callable[..., work.Call], *arguments: object) -> Callable[[], Timing]:
    return partial(timed, prepare, *arguments)


def panel_rows() -> Iterator[Row]:
    def against_pyfixest(
        label: str,
        ratio: float | None,
        prepare: Callable[..., work.Call],
        panel: work.Panel,
        *options: object,
    ) -> Row:
        peer = t(work.pyfixest_iv, panel)
        return Row(label, t(prepare, panel, *options), ratio, "pyfixest", peer)

    small, large, huge = work.Panel(51, 360), work.Panel(10_000, 100), work.Panel(100_000, 100)
    dummies, label = t(work.linearmodels_dummies, small), "PCIV, 51 × 360"
    yield against_pyfixest(label, 1, work.pciv, small)
    yield Row(label, t(work.pciv, small), 0.01, "linearmodels", dummies)
    label += ", 999 draws"
    yield Row(label, t(work.pciv, small, False, 999), 3, "linearmodels", dummies)
    gaps = replace(small, missing=0.1, common_regressor=True)
    for what, panel, ratio in (
        ("", small, 15),
        (", a common regressor, 10% missing", gaps, 40),
        (", no common part", replace(small, period_effects=False), 2),
    ):
        yield against_pyfixest(label + what, ratio, work.pciv, panel, False, 999)
    yield against_pyfixest("TSLS, 51 × 360, 999 draws", None, work.tsls, small, 999)

    label = "PCIV, 10,000 × 100"
    yield against_pyfixest(label, 1, work.pciv, large)
    yield against_pyfixest(f"{label}, 10% missing", 1, work.pciv, replace(large, missing=0.1))
    yield against_pyfixest(f"{label}, with its summary", 1, work.pciv_summary, large)
    yield Row("PCIV, 100,000 × 100", t(work.pciv, huge), 12, "10,000 × 100", t(work.pciv, large), 3)

    label = "Bias-corrected PCIV"
    yield against_pyfixest(f"{label}, 51 × 360", 1, work.pciv, small, True)
    yield against_pyfixest(f"{label}, 51 × 360, 999 draws", 30, work.pciv, small, True, 999)
    yield against_pyfixest(f"{label}, 10,000 × 100", 0.4, work.pciv, large, True)
    ours, tenth = t(work.pciv, huge, True), t(work.pciv, large, True)
    yield Row(f"{label}, 100,000 × 100", ours, None, "10,000 × 100", tenth, 3)


def rows() -> Iterator[Row]:
    has_r = quantreg_peer.available()
    yield from panel_rows()
    for name in ("PCIV", "TSLS"):
        label = f"{name}, 200,000 rows, 20,000 levels"
        yield Row(label, t(work.many_levels, name), None, gigabytes=2)
    peer = t(work.pyfixest_two_way, 10**6)
    yield Row("ICRC, 1,000,000 × 2", t(work.icrc, 10**6), 1, "pyfixest", peer)
    for size, ratio in zip(quantreg_peer.SIZES, (0.05, 0.5, 0.5), strict=True):
        label = "Quantile process, " + " × ".join(f"{n:,}" for n in size)
        peer = partial(quantreg, *size)
        yield Row(label, t(work.quantiles, *size), ratio, "quantreg", peer, available=has_r)
    label = "GCRC, 1,000 rows, 22 controls, 1,999 quantiles, 500 draws"
    peer = partial(quantreg, *quantreg_peer.SIZES[0])
    yield Row(label, t(work.gcrc, 1000, 22, 2000, 500), 2, "quantreg", peer, available=has_r)
    label = "GCRC, 200,000 rows, 9 controls, 49 quantiles, analytic"
    tenth = t(work.gcrc, 20_000, 9, 50)
    yield Row(label, t(work.gcrc, 200_000, 9, 50), 11, "20,000 rows", tenth)
    for name, ratio in (("linearmodels", 0.2), ("pyfixest", 1)):
        ours, peer = t(work.census, "crcmodels"), t(work.census, name)
        yield Row(
            "TSLS, Angrist and Krueger", ours, ratio, name, peer, available=work.CENSUS.exists()
        )
    peer = t(work.importing, "pandas, formulaic")
    yield Row(
        "`import crcmodels`", t(work.importing, "crcmodels"), 1.3, "pandas and formulaic", peer
    )
    yield Row("Refusing six oversized formulas", t(work.refusing), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="", help="run only the rows that contain it")
    word = parser.parse_args().word.lower()
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "pandas", "linearmodels", "pyfixest")
    )
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{packages}\n"
    )
    print("| Work | crcmodels | Against | Ratio | Target |\n| --- | --- | --- | --- | --- |")
    for row in rows():
        if word in row.work.lower():
            print(row.line(), flush=True)
    if word in "dask":
        from benchmarks import dask_bootstrap

        print(f"\n{dask_bootstrap.demonstrate()}")


if __name__ == "__main__":
    main()
