"""The rule-of-thumb bandwidth of Stata's ivcrc, and its undersmoothed version."""

from __future__ import annotations

import numpy as np

from crcmodels.models.gcrc.core import Fit
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.types import Floats, Ints

_DEGREE = 4
# A regressor whose mean is this many standard deviations from zero has an arbitrary origin.
_FAR_FROM_ZERO = 10


def rule_of_thumb(fit: Fit, variables: Floats, terms: Ints, *, recentre: bool) -> float:
    """Return ivcrc's rule, from the curvature of the `terms`' coefficients in a quartic fit.

    The curvature is multiplied by the `variables` themselves, so the rule shrinks to nothing as
    their origin moves away. With `recentre`, a far origin is replaced by the mean. Estimated
    ranks go with one term each, and the smallest result is taken.
    """
    root, count = np.sqrt(fit.weights), len(fit.outcome)
    if recentre:
        means = np.average(variables, axis=1, weights=fit.weights)
        far = np.abs(means) > _FAR_FROM_ZERO * variables.std(axis=1)
        variables = variables - (far * means)[:, None]
    paired = len(fit.ranks) == len(terms)
    widths = []
    for j, ranks in enumerate(fit.ranks):
        span = _span(ranks)
        # The quartic is the same in any origin of the ranks, and best conditioned in this one.
        r = (ranks - ranks.mean()) / span
        design = (r ** np.arange(_DEGREE + 1)[:, None, None] * fit.regressors).reshape(-1, count)
        quartic = orthogonalize(design * root)
        coordinates = quartic.coordinates(fit.outcome * root)
        variance = np.mean((fit.outcome * root - coordinates @ quartic.basis) ** 2)
        own = [j] if paired else list(range(len(terms)))
        c = (
            quartic.coefficients(coordinates).reshape(_DEGREE + 1, -1)
            @ fit.problem.to_params[terms[own]].T
        )
        curvature = (variables[own] * (c[2:].T @ [r**0, 3 * r, 6 * r**2])).sum(axis=0)
        roughness = np.average(curvature**2, weights=fit.weights)
        widths.append(span * np.fmin(0.58 * (variance / (count * roughness)) ** (1 / 5), 1))
    return float(min(widths))


def undersmoothed(fit: Fit, rule: float) -> float:
    """Shrink `rule` at the rate that the paper's condition E4 needs, to no less than 1.5 steps."""
    problem = fit.problem
    if problem.given is not None:
        step = max(np.median(np.diff(np.unique(ranks))) for ranks in fit.ranks)
    elif problem.cells is not None:
        step = 1 / np.bincount(problem.cells).min()
    else:
        step = 1 / (problem.quantiles - 1)
    return float(max(rule * min(1, (len(fit.outcome) / 100) ** (-2 / 15)), 1.5 * step))


def _span(ranks: Floats) -> float:
    return 1.0 if ranks.min() >= 0 and ranks.max() <= 1 else float(np.ptp(ranks))
