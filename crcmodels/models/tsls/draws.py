"""Bootstrap and jackknife draws of 2SLS, from each cluster's cross products.

A draw that is close to singular is fitted row by row. So is every draw with another weight matrix
or a propensity score, or whose clusters cut across the absorbed units.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from crcmodels.inference.contract import Estimate, Staged
from crcmodels.models.tsls import core, scores
from crcmodels.numerics.cross_products import CrossProducts
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import orthogonalize
from crcmodels.numerics.reweighting import (
    MARGIN,
    Condensed,
    Delicate,
    Reweighted,
    independent,
    solve,
)
from crcmodels.numerics.two_stage import Pooled
from crcmodels.numerics.types import Floats, Ints


def estimator(problem: core.Problem, order: Ints, clusters: Ints | None) -> Staged:
    """Return the estimator of the coefficients at `order`, for draws of these `clusters`."""
    whole = partial(scores.estimate, problem, order)
    return Staged(whole, partial(_Refit, problem, clusters), partial(_reported, order))


def _reported(order: Ints, params: Floats, multiplicity: Floats) -> Estimate:
    return Estimate(params[order])


class _Refit:
    """The solver's estimates at multiplicities that are constant within `clusters`."""

    def __init__(self, problem: core.Problem, clusters: Ints | None) -> None:
        self._problem, self._quick = problem, None
        if problem.weight_columns is None and not problem.propensity_score:
            rows = np.arange(problem.data.groups.rows)
            with suppress(Delicate):
                self._quick = _Quick(problem.data, rows if clusters is None else clusters)

    def __call__(self, multiplicity: Floats) -> Floats:
        if self._quick is not None:
            with suppress(Delicate):
                return self._quick.fit(multiplicity)
        return core.solve(self._problem, multiplicity).params


class _Quick:
    """2SLS from the reduced form: y and X on an orthonormal basis of all exogenous variables."""

    def __init__(self, data: Pooled, clusters: Ints) -> None:
        groups, order = data.groups, np.arange(data.groups.rows)
        if groups.size == 1 and not data.effects and data.slopes is None:
            groups, order = Groups.from_codes(clusters), np.argsort(clusters, kind="stable")
        elif (groups.spread(clusters[groups.starts]) != clusters).any():
            raise Delicate
        self._first_rows = order[groups.starts]

        k, m = len(data.exog), len(data.endog)
        root = np.ones(groups.rows) if data.weights is None else np.sqrt(data.weights)
        stacked = np.concatenate([data.outcome[None], data.endog, data.exog, data.instruments])
        stacked *= root
        absorber = data.absorber(root)
        self._source: Condensed | CrossProducts
        if data.effects:
            outcomes, exogenous = np.split(stacked, [1 + m])
            self._source = Condensed(absorber.basis, data.effects, exogenous, [outcomes])
        part, floor = absorber.absorb(stacked, overwrite=True)
        first, self._least = independent(part.residuals[1 + m :], floor[1 + m :])
        regressors = np.r_[1 + m : 1 + m + k, 1 : 1 + m]
        self._exog, self._floor = first.triangle.T[:k], MARGIN * floor[regressors]
        basis, self._means = [first.basis], None
        if data.plain_intercept:
            # The variables are centred at the full sample's means, so a draw needs a constant.
            length = np.linalg.norm(root)
            basis.insert(0, root[None] / length)
            self._exog, self._floor = block_diag(length, self._exog), np.append(0, self._floor)
            self._means = part.coordinates[np.append(0, regressors), 0, 0]
        if not data.effects:
            variables = np.concatenate([*basis, part.residuals[: 1 + m]])
            self._source = CrossProducts(groups, variables.take(order, axis=1))

    def fit(self, multiplicity: Floats) -> Floats:
        gram, reduced = self._reduced_form(multiplicity[self._first_rows])
        # In these coordinates the draw's exogenous variables are orthonormal.
        projected = np.concatenate([reduced[:1], self._exog, reduced[1:]]) @ np.linalg.cholesky(
            gram
        )
        second = orthogonalize(projected[1:], self._floor)
        if not second.kept.all():
            raise Delicate
        params = second.coefficients(second.coordinates(projected[0]))
        if self._means is not None:
            params[0] += self._means[0] - self._means[1:] @ params[1:]
        return params

    def _reduced_form(self, multiplicity: Floats) -> tuple[Floats, Floats]:
        """Return the basis's cross products, and the coefficients of y and X on it."""
        if isinstance(self._source, Condensed):
            draw = Reweighted(self._source, multiplicity)
            fitted = draw.regress(draw.variables)
            return fitted.gram, fitted.common
        size = self._exog.shape[1]
        gram, right = np.split(self._source.total(multiplicity)[:size], [size], axis=1)
        return gram, solve(gram, right, self._least).T
