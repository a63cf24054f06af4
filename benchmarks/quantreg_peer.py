"""Timing R's quantreg on the problems that the quantile process is compared on."""

import math
import os
import resource
import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from crcmodels.numerics.quantile_process import quantile_process
from crcmodels.numerics.types import Floats

# Rows, columns and quantiles.
SIZES = ((1_000, 24, 1_999), (3_000, 16, 49), (100_000, 11, 49))

# quantreg's interior-point methods stop at a duality gap of 1e-6.
_OBJECTIVE_TOLERANCE = 1e-6
# Times are processor seconds, which other work on the machine changes little.
_LONGEST_RUN = 40.0
# These start afresh at each quantile, so on a fine grid a part of it predicts their time.
_ONE_BY_ONE, _TRIAL_QUANTILES = ("pfn", "fn", "br"), 100

_SCRIPT = """
suppressMessages(library(quantreg))
options(warn = -1)
set.seed(1)
arguments <- commandArgs(TRUE)
method <- arguments[1]
size <- as.integer(arguments[2:4])
input <- file("problem.bin", "rb")
x <- matrix(readBin(input, "double", size[1] * size[2]), size[1], byrow = TRUE)
y <- readBin(input, "double", size[1])
taus <- readBin(input, "double", size[3])

fit <- function(taus) switch(method,
  pfnb = rq.fit.pfnb(x, y, taus)$coefficients,
  qfnb = rq.fit.qfnb(x, y, taus)$coefficients,
  # On a fine grid the default band has fewer rows than columns, and ppro does not finish.
  ppro = rq.fit.ppro(x, y, taus, Mm.factor = max(
    0.8, 8 * sqrt(ncol(x)) / (nrow(x) * max(diff(taus)))))$coefficients,
  sapply(taus, function(tau) rq.fit(x, y, tau, method = method)$coefficients))

invisible(fit(c(0.49, 0.5)))
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 2.5) {
  start <- proc.time()
  coefficients <- fit(taus)
  seconds <- c(seconds, sum((proc.time() - start)[1:2]))
}
writeBin(c(min(seconds), as.numeric(coefficients)), "result.bin")
"""


def simulated_problem(rows: int, columns: int, quantiles: int) -> tuple[Floats, Floats, Floats]:
    """Draw a heteroskedastic regression on an intercept and normal regressors.

    Returns
    -------
    design, outcome, taus : ndarray
        The same on every call, with evenly spaced quantiles.
    """
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    outcome = design.sum(axis=1) + (1 + 0.3 * np.abs(design[:, -1])) * rng.normal(size=rows)
    return design, outcome, np.arange(1, quantiles + 1) / (quantiles + 1)


@cache
def available() -> bool:
    """Say whether R and quantreg are installed."""
    if shutil.which("Rscript") is None:
        return False
    command = ["Rscript", "-e", "library(quantreg)"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def quantreg_seconds(design: Floats, outcome: Floats, taus: Floats) -> tuple[float, str]:
    """Time the fastest method of quantreg that solves a problem, on one thread.

    Each method runs in its own R process, because some crash or never finish on some problems,
    and is stopped once it cannot be the fastest. The clock runs inside R, after a warm-up.

    Returns
    -------
    seconds : float
        Best of up to five runs over all the quantiles.
    method : str
        The method's name in ``rq.fit``.

    Raises
    ------
    RuntimeError
        If no method reaches the minimum at every quantile in the time allowed.
    """
    minimum = _objectives(design, outcome, taus, quantile_process(design, outcome, taus))
    # The likely winner goes first, so that the others can be stopped early.
    leaders = ("pfnb", "qfnb") if len(outcome) > len(taus) else ("qfnb", "pfnb")
    timings: dict[str, float] = {}
    limit = _LONGEST_RUN
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "fit.R").write_text(_SCRIPT)
        run, step = partial(_run_method, folder, design, outcome), len(taus) // _TRIAL_QUANTILES
        for method in (*leaders, "ppro", *_ONE_BY_ONE):
            if method in _ONE_BY_ONE and step > 1:
                trial = run(taus[step // 2 :: step], method, limit)
                if trial is None or trial[0] * step > 1.1 * min(timings.values(), default=limit):
                    continue
            started = sum(os.times()[2:4])
            result = run(taus, method, limit)
            if result is None:
                continue
            reached = _objectives(design, outcome, taus, result[1:].reshape(len(taus), -1))
            if (reached <= minimum * (1 + _OBJECTIVE_TOLERANCE)).all():
                timings[method] = float(result[0])
                limit = min(limit, 1.25 * (sum(os.times()[2:4]) - started) + 1)
    if not timings:
        raise RuntimeError(f"No method of quantreg solved the problem in {_LONGEST_RUN:.0f} s.")
    fastest = min(timings, key=timings.__getitem__)
    return timings[fastest], fastest


def _run_method(
    folder: Path, design: Floats, outcome: Floats, taus: Floats, method: str, limit: float
) -> Floats | None:
    """Return the seconds and then the coefficients, or None if R fails or runs out of time."""
    np.concatenate([design.ravel(), outcome, taus]).astype(float).tofile(folder / "problem.bin")
    command = ["Rscript", "fit.R", method, *map(str, (*design.shape, len(taus)))]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    stop = partial(resource.setrlimit, resource.RLIMIT_CPU, (math.ceil(limit),) * 2)
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, preexec_fn=stop, check=False
    )
    return None if done.returncode else np.fromfile(folder / "result.bin")


def _objectives(design: Floats, outcome: Floats, taus: Floats, coefficients: Floats) -> Floats:
    """Evaluate the check function at each quantile's coefficients."""
    residuals = (outcome - design @ row for row in coefficients)
    return np.array([r @ (tau - (r < 0)) for tau, r in zip(taus, residuals, strict=True)])
