"""Choosing the bandwidths that separate stayers from movers."""

import math
from dataclasses import replace

import numpy as np

from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.covariance import FEW_CLUSTERS
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.core import Correction, Problem
from crcmodels.models.icrc.scores import Averages, bias_parts
from crcmodels.models.icrc.system import System
from crcmodels.models.icrc.units import Routes
from crcmodels.numerics.types import Floats

_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4)
_TRIMS = (0, 0.01, 0.02, 0.04, 0.08, 0.16)
# Determinants with no more values than this are stepped through one by one.
FEW_VALUES = 12


def rule_of_thumb(determinants: Floats, *, signed: bool) -> float:
    """Return ½ min(sd, IQR/1.34) N^(−1/3). Without a sign, the spread is that of ±|D|."""
    values = determinants if signed else np.concatenate([determinants, -determinants])
    if len(values) < 2:
        return 0.0
    low, high = np.quantile(values, [0.25, 0.75], method="hazen")
    return float(min(values.std(ddof=1), (high - low) / 1.34) / 2 * len(determinants) ** (-1 / 3))


def defaults(routes: Routes, *, signed: bool) -> tuple[float, float]:
    """Return the main and the other bandwidth: the paper's rule for short units, zero for long."""
    short = routes.determinants[routes.short] if routes.mixed else routes.determinants
    rule = rule_of_thumb(short, signed=signed) if routes.short.any() else 0.0
    return (rule, 0.0) if routes.irregular else (0.0, rule)


def trimmed(routes: Routes, share: float) -> tuple[float, float]:
    """Return the two bandwidths that make the `share` with the smallest det X'X stayers."""
    width = _quantile(routes.sizes, share)
    return width, routes.mixed * width ** (2 if routes.irregular else 0.5)


def share_to_trim(routes: Routes, size: float, movers: int) -> float | None:
    """Return a round ``trim=`` that reaches `size`, unless it costs over half of the `movers`."""
    share = math.ceil(100 * np.mean(routes.sizes <= size)) / 100
    if share >= 1 or 2 * np.count_nonzero(~routes.stayers(*trimmed(routes, share))) < movers:
        return None
    return share


def _quantile(sizes: Floats, share: float) -> float:
    count = int(share * len(sizes) + 0.5)
    return float(np.partition(sizes, count - 1)[count - 1]) if count else 0.0


def distinct(sizes: Floats) -> Floats:
    """Return the distinct positive `sizes` to ten digits, which is finer than a tie."""
    positive = sizes[sizes > 0]
    scale = 10.0 ** (9 - np.floor(np.log10(positive)))
    return np.unique(np.round(positive * scale) / scale)


def to_compare(routes: Routes, bandwidth: float) -> list[float]:
    """Return the bandwidths of ``sensitivity()``."""
    sizes = routes.sizes[routes.main]
    if routes.irregular and bandwidth > 0:
        return [bandwidth * multiple for multiple in _MULTIPLES]
    widths = [_quantile(sizes, share) for share in _TRIMS]
    if len(set(widths)) > 2 or not routes.tie:
        return widths
    # Exact stayers or ties fill those shares, so go by the units that move.
    values, moving = distinct(sizes), sizes[sizes > 0]
    if len(values) > FEW_VALUES:
        further = [_quantile(moving, share) for share in _TRIMS]
    else:
        further = values.tolist()
    # A short stayer helps to give δ, which only one that barely moves can do.
    least = 0.75 * len(moving) if routes.irregular else FEW_CLUSTERS
    further = [h for h in further if np.count_nonzero(moving > h * (1 + routes.tie)) >= least]
    return widths + [h for h in further if not np.isclose(h, widths, routes.tie, 0).any()]


def local_system(problem: Problem, bandwidth: float) -> System | None:
    """Return the local linear fit of section 3.2, or None if too few units are near-stayers."""
    units, polynomials = problem.units, problem.polynomials
    given = 0 if polynomials is None else len(polynomials.patterns[0].values) - 1
    local = units.system(units.routes.stayers(bandwidth, 0), given, local=True)
    return local if local is not None and local.regressors.kept.all() else None


def plug_in(pilot: Problem, plan: Plan) -> Correction:
    """Equation (29) for the first slope: h minimises V/(N h) + (2 (β − β^S) φ h)².

    β^S is a derivative, so it is estimated in a wider band, of order N^(−1/7). The estimated bias
    can be near zero by chance, so h is never wider than that band.
    """
    units = pilot.units
    target = min(int(units.intercept), units.size - 1)
    if not units.routes.irregular:
        raise OptionError(
            "bandwidth='plugin' is for as many periods as random coefficients. With more periods "
            "no trimming is needed; pass trim= to trim anyway."
        )
    wide = pilot.bandwidth * np.count_nonzero(units.routes.short) ** (1 / 3 - 1 / 7)
    if pilot.bandwidth > 0 and (local := local_system(pilot, wide)) is not None:
        correction = Correction(pilot, local, wide)
        gap, density = bias_parts(correction, None, False)
        if density.params[0] > 0:
            scores = Averages(pilot, None, True).average().influence
            variance = plan.sandwich(scores[[target]]).item()
            slope = 2 * gap.params[target] * density.params[0]
            best = (variance * pilot.bandwidth / (2 * slope**2)) ** (1 / 3)
            return replace(correction, bandwidth=float(min(best, wide)))
    raise IdentificationError(
        "bandwidth='plugin' needs near-stayers, whose determinant is small but not zero, and "
        "there are too few. Use the default bandwidth."
    )
