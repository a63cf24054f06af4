"""Choosing the bandwidth that separates stayers from movers."""

from dataclasses import replace

import numpy as np

from crcmodels.exceptions import IdentificationError, OptionError
from crcmodels.inference.plan import Plan
from crcmodels.models.icrc.core import Correction, Problem
from crcmodels.models.icrc.scores import Averages, bias_parts
from crcmodels.numerics.types import Floats


def rule_of_thumb(determinants: Floats, *, signed: bool) -> float:
    """Return ½ min(sd, IQR/1.34) N^(−1/3). Without a sign, the spread is that of ±|D|."""
    values = determinants if signed else np.concatenate([determinants, -determinants])
    if len(values) < 2:
        return 0.0
    low, high = np.quantile(values, [0.25, 0.75], method="hazen")
    return float(min(values.std(ddof=1), (high - low) / 1.34) / 2 * len(determinants) ** (-1 / 3))


def trimming(determinants: Floats, share: float) -> float:
    """Return the bandwidth that makes the smallest `share` of the units stayers."""
    count = int(share * len(determinants) + 0.5)
    return float(np.partition(np.abs(determinants), count - 1)[count - 1]) if count else 0.0


def plug_in(pilot: Problem, plan: Plan) -> Correction:
    """Equation (29) for the first slope: h minimises V/(N h) + (2 (β − β^S) φ h)².

    β^S is a derivative, so it is estimated in a wider band, of order N^(−1/7). The estimated bias
    can be near zero by chance, so h is never wider than that band.
    """
    units = pilot.units
    target = min(int(units.intercept), units.size - 1)
    if not units.square:
        raise OptionError(
            "bandwidth='plugin' is for as many periods as random coefficients. With more periods "
            "no trimming is needed; pass trim= to trim anyway."
        )
    wide = pilot.bandwidth * units.groups.size ** (1 / 3 - 1 / 7)
    local = units.local_system(wide)
    if local is not None and local.regressors.kept.all() and pilot.bandwidth > 0:
        correction = Correction(pilot, local, wide)
        gap, density = bias_parts(correction, None, False)
        if density.params[0] > 0:
            scores = Averages(pilot, None, True).average.influence
            variance = plan.sandwich(scores[[target]]).item()
            slope = 2 * gap.params[target] * density.params[0]
            best = (variance * pilot.bandwidth / (2 * slope**2)) ** (1 / 3)
            return replace(correction, bandwidth=float(min(best, wide)))
    raise IdentificationError(
        "bandwidth='plugin' needs near-stayers, whose determinant is small but not zero, and "
        "there are too few. Use the default bandwidth."
    )
