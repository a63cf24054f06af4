"""What an estimator tells `PanelResults` about its unit slopes.

A unit's own coefficients are, in order: the intercept, ``design.varying`` and ``design.endog``.
Every array covers all the units of the design.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from crcmodels.inference.contract import Estimate, Estimator
from crcmodels.numerics.types import Bools, Floats, Ints

# From a draw's own and common coefficients, and its multiplicities, to further estimates.
Finish: TypeAlias = Callable[[Floats, Floats, Floats], Estimate]


@dataclass(frozen=True)
class UnitSlopes:
    """The units' coefficients, as the fit stored them.

    Attributes
    ----------
    params
        (own, units). NaN for a unit that has none, such as a stayer.
    reported
        The rows whose averages lead ``params`` of the results. The others are nuisance.
    shares
        Each unit's weight in those averages.
    listed
        The units that tables show.
    """

    params: Floats
    reported: Ints
    shares: Floats
    listed: Bools


@dataclass(frozen=True)
class UnitFit:
    """How the units' coefficients depend on the data.

    Attributes
    ----------
    refit
        From a multiplicity for each unit, or None, to `UnitSlopes.params`. It is sent to workers.
    propagate
        From loadings (k, own, units) to the scores (k, units) that the error in the common part
        gives to those combinations of the coefficients.
    common
        The common regressors, (columns, rows), if there are more than ``design.exog``.
    fitted
        What stands in for the endogenous regressors in each unit's regression.
    noise_weights
        From j to the weights h, (rows,), with which errors move coefficient j: by h_i'e_i in unit
        i. By default, those of least squares on the unit's exogenous and `fitted` regressors.
    controls
        The names of CCE's period means. They keep a slope per unit in the fixed-effects fit too.
    staged
        From an estimator, and the `Finish` that gives the same from a draw's coefficients, to an
        estimator that reuses the draws of the fit. By default, the first table
        calls `refit` for each draw, and later ones reuse that.
    hidden
        Errors of the common part that no score or draw shows, as the independent moves of one
        standard deviation that they give to the coefficients: (moves, own, units).
    """

    refit: Callable[[Floats | None], Floats]
    propagate: Callable[[Floats], Floats]
    common: Floats | None = None
    fitted: Floats | None = None
    noise_weights: Callable[[int], Floats] | None = None
    controls: tuple[str, ...] = ()
    staged: Callable[[Estimator, Finish], Estimator] | None = None
    hidden: Floats | None = None

    def hidden_moves(self, rows: Ints, loadings: Floats) -> Floats:
        """Return how `hidden` moves the sums of `rows` with `loadings`, (moves, rows × sums)."""
        size = len(rows) * len(loadings)
        if self.hidden is None:
            return np.empty((0, size))
        return (np.nan_to_num(self.hidden[:, rows]) @ loadings.T).reshape(-1, size)
