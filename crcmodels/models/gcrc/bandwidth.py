"""The bandwidths that GCRC chooses: for an average of either degree, and for a curve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from crcmodels.design.blocks import Design
from crcmodels.models.gcrc.core import Average, Fit, Query
from crcmodels.models.gcrc.screening import focus_of, names_of, regressors_of
from crcmodels.models.gcrc.settings import Settings
from crcmodels.numerics.kernels import KERNELS
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.types import Floats, Ints

# Below this share of estimable points, the average would be of something else.
LEAST_COVERAGE = 0.5
# A regressor whose mean is this many standard deviations from zero has an arbitrary origin.
_FAR_FROM_ZERO = 10
# The constants of the local linear rules, for an average and for a curve. In the paper's designs
# the first leaves a bias of a fifth of the spread. A smaller one makes the intervals too long
# where the instrument is weak, and a larger one adds bias.
_AVERAGE, _CURVE = 1.6, 1.2
_BLOCK = 2048


def by_rule(design: Design, fit: Fit, settings: Settings, rule: str) -> float:
    """Return the bandwidth of "rot" or "auto", whether or not the data can bear it."""
    rows = len(fit.outcome)
    if rule == "auto" and settings.degree:
        # Within a window X moves with the rank, so what counts is not the curvature of β(r).
        width = _AVERAGE * rows ** (-1 / (2 + len(fit.ranks))) * _scale(fit.ranks, settings)
        return max(width, 2.5 * _step(fit))
    names, regressors = names_of(design), regressors_of(design)
    block = design.endog if len(design.endog) else regressors
    if not len(block):
        block = replace(block, names=tuple(names), values=np.ones((1, design.nobs)))
    terms = np.array([names.index(name) for name in block.names])
    width = _rule_of_thumb(fit, block.values, terms, rule == "auto" and len(regressors) > 0)
    if rule == "rot":
        return width
    # The paper's condition E4 needs a faster rate than the rule's.
    return max(width * min(1, (rows / 100) ** (-2 / 15)), 1.5 * _step(fit))


def chosen(design: Design, fit: Fit, settings: Settings, rule: str) -> tuple[Average, float]:
    """Return the average at the bandwidth of `rule`, and the rule's own figure.

    The two bandwidths differ where "auto" had to be widened to identify the slope.
    """
    width = by_rule(design, fit, settings, rule)
    average = Average(fit, settings.query(width))
    # A local linear fit is wild next to the ranks at which it is singular, so it tolerates none.
    least = _nearly_all(fit) if settings.degree else LEAST_COVERAGE
    if rule == "auto" and least_covered(design, average)[1] < least:
        average = Average(fit, settings.query(workable(design, fit, settings, width) or width))
    return average, width


def for_curve(ranks: Floats, settings: Settings, rule: str, bandwidth: float) -> tuple[float, int]:
    """Return the bandwidth and the degree for β(r) itself, whose noise no average cancels.

    A window that wide would pull a local constant fit far towards OLS, so the fit is local linear.
    """
    # The bandwidth that a user gives a varying-coefficient model is already meant for a curve.
    if rule == settings.ranks == "given":
        return bandwidth, settings.degree
    return max(_CURVE * ranks.shape[1] ** (-1 / 5) * _scale(ranks, settings), bandwidth), 1


def least_covered(design: Design, average: Average) -> tuple[str, float]:
    """Name the essential slope that is estimable at the fewest ranks, and give their share."""
    coverage = dict(zip(names_of(design), average.coverage[0].tolist(), strict=True))
    essential = design.endog.names or [max(focus_of(design), key=coverage.__getitem__)]
    name = min(essential, key=coverage.__getitem__)
    return name, coverage[name]


def workable(design: Design, fit: Fit, settings: Settings, start: float) -> float | None:
    """Return a round bandwidth, from `start` upwards, that identifies the essential slopes."""
    span = max(map(_span, fit.ranks))
    width = float(f"{max(start, span / 100):.2g}")
    while least_covered(design, Average(fit, settings.query(width)))[1] < _nearly_all(fit):
        if width > 2 * span:
            return None
        width = float(f"{1.15 * width:.2g}")
    return width


def share_of_ols(design: Design, fit: Fit, query: Query) -> float:
    """Return about how much of the bias of OLS an average keeps, for the worst basic variable.

    The outcome is replaced by the normal score of the rank: a pure confounder, whose true slopes
    are zero. The share is the regression of the effect that the average finds on that of OLS.
    """
    problem, shares = fit.problem, []
    # The last orthogonal regressors are the endogenous terms, net of the exogenous ones.
    last = slice(-len(focus_of(design)), None)
    weighted = problem.regressors * problem.weights
    for ranks in fit.ranks:
        scores = scipy.special.ndtri(pd.Series(ranks).rank().to_numpy() / (len(ranks) + 1))
        placebo = Average(Fit(replace(problem, outcome=scores), ranks=fit.ranks), query)
        ours = np.linalg.solve(
            problem.to_params[last, last], np.nan_to_num(placebo.params[0, last])
        )
        ols = np.linalg.solve(weighted @ problem.regressors.T, weighted @ scores)[last]
        shares.append(ours @ ols / (ols @ ols))
    return float(max(shares))


def _nearly_all(fit: Fit) -> float:
    """With several ranks, a few rows in the corners are alone at any sensible bandwidth."""
    return 1 - 1e-9 if len(fit.ranks) == 1 else 0.95


def _rule_of_thumb(fit: Fit, variables: Floats, terms: Ints, recentre: bool) -> float:
    """Return the rule of Stata's ivcrc, from the curvature of the `terms` in a quartic in the rank.

    The curvature is multiplied by the `variables` themselves, so the rule shrinks to nothing as
    their origin moves away. With `recentre`, a far origin is replaced by the mean. Several ranks
    get a quartic each, where ivcrc fits them jointly, and the smallest result is taken.
    """
    count = len(fit.outcome)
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
        coefficients, squares = _quartic(fit, r)
        own = [j] if paired else list(range(len(terms)))
        c = coefficients @ fit.problem.to_params[terms[own]].T
        curvature = (variables[own] * (c[2:].T @ [r**0, 3 * r, 6 * r**2])).sum(axis=0)
        roughness = np.average(curvature**2, weights=fit.weights)
        widths.append(span * np.fmin(0.58 * (squares / (count**2 * roughness)) ** (1 / 5), 1))
    return float(min(widths))


def _quartic(fit: Fit, r: Floats) -> tuple[Floats, float]:
    """Regress the outcome on W × (1, r, ..., r⁴). Return (5, k) coefficients and Σ residuals².

    The triangle of a QR decomposition stands for the rows, so only a block of them is ever formed.
    """
    triangle = np.empty((0, 5 * len(fit.regressors) + 1))
    for start in range(0, len(r), _BLOCK):
        at = slice(start, start + _BLOCK)
        products = np.vander(r[at], 5, increasing=True).T[:, None] * fit.regressors[:, at]
        block = np.vstack([*products, fit.outcome[at]]) * np.sqrt(fit.weights[at])
        triangle = np.asarray(np.linalg.qr(np.hstack([triangle.T, block]).T, mode="r"))
    quartic, outcome = orthogonalize(triangle.T[:-1]), triangle[:, -1]
    coordinates = quartic.coordinates(outcome)
    squares = ((outcome - coordinates @ quartic.basis) ** 2).sum()
    return quartic.coefficients(coordinates).reshape(5, -1), squares


def _step(fit: Fit) -> float:
    """Return the usual distance between neighbouring ranks."""
    problem = fit.problem
    if problem.given is not None:
        return float(max(np.median(np.diff(np.unique(ranks))) for ranks in fit.ranks))
    if problem.cells is not None:
        return float(1 / np.bincount(problem.cells).min())
    return 1 / (problem.quantiles - 1)


def _scale(ranks: Floats, settings: Settings) -> float:
    """Return what turns an Epanechnikov bandwidth on (0, 1) into one for these ranks and kernel."""
    return max(map(_span, ranks)) * KERNELS["epanechnikov"].spread / KERNELS[settings.kernel].spread


def _span(ranks: Floats) -> float:
    return 1.0 if ranks.min() >= 0 and ranks.max() <= 1 else float(np.ptp(ranks))
