"""From a design to the arrays of the control-function estimator, with the checks on them."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import (
    CollinearityWarning,
    DataError,
    IdentificationError,
    InferenceWarning,
    OptionError,
)
from crcmodels.models.gcrc.core import Problem
from crcmodels.numerics.kernels import KERNELS
from crcmodels.numerics.orthogonal import Basis
from crcmodels.numerics.types import Floats, Ints

_LARGE_CELL = 50
_SMALL_CELL = 10
# A variable counts as discrete once one value has this share of the rows.
_POINT_MASS = 0.05


def focus_of(design: Design) -> list[str]:
    """Name the coefficients of interest: the endogenous ones, or else the slopes."""
    return [*design.endog.names, *design.derived.names] or [*design.exog.names] or names_of(design)


def regressors_of(design: Design) -> Block:
    """Return W without its intercept."""
    return Block.stacked(design.exog, design.endog, design.derived)


def names_of(design: Design) -> list[str]:
    """Name the coefficients."""
    return design.names(design.exog, design.endog, design.derived)


def predictors_of(design: Design) -> Basis:
    """Return the exogenous variables of the first stage: a constant first, the instruments last."""
    return Basis.of(np.concatenate([design.exog.values, design.instruments.values]), True)


def screen(design: Design) -> Design:
    """Drop collinear regressors and instruments by name, and refuse what cannot be estimated."""
    for name, values in zip(design.endog.names, design.endog.values, strict=True):
        if np.isin(values, (values.min(), values.max())).all():
            raise IdentificationError(
                f"The endogenous {name!r} is binary (or constant), but GCRC needs a continuous "
                "one, whose rank reveals the first-stage error. For a binary treatment use TSLS."
            )
    regressors = regressors_of(design)
    collinear = regressors.flagged(~Basis.of(regressors.values, design.intercept).kept)
    if spanned := [name for name in design.endog.names if name in collinear]:
        raise IdentificationError(
            f"The endogenous {listed(spanned)} is collinear with other regressors. Remove one of "
            "them, or name those computed from it in derived=."
        )
    useless = design.instruments.flagged(~predictors_of(design).kept[len(design.exog) :])
    if len(design.instruments) - len(useless) < len(design.endog):
        raise IdentificationError(
            f"Too few instruments are left: {listed(useless)} cannot be told apart from the "
            "exogenous regressors and earlier instruments. Add one that varies apart from them."
        )
    if dropped := [*collinear, *useless]:
        text = f"Dropped as collinear with earlier columns: {listed(dropped, 20)}."
        design = replace(
            design.noting(Note(text, CollinearityWarning)),
            exog=design.exog.without(collinear),
            derived=design.derived.without(collinear),
            instruments=design.instruments.without(useless),
        )
    if design.nobs <= 2 * len(names_of(design)) or not names_of(design):
        raise DataError(
            f"{counted(design.nobs, 'row')} cannot support local fits of "
            f"{counted(len(names_of(design)), 'coefficient')}. GCRC needs hundreds of rows."
        )
    return design


def checked_degree(name: str, value: Any) -> int:
    """Return the degree of the local fits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value not in (0, 1):
        raise OptionError(f"{name} must be 0 (local constant) or 1 (local linear), not {value!r}.")
    return int(value)


def choose_ranks(design: Design, method: str) -> tuple[str, list[Note]]:
    """Resolve "auto" to "cells" or "quantile", and check that cells are usable."""
    if method == "quantile":
        return method, []
    cells = _cells(design)
    sizes = np.bincount(cells)
    if method == "auto":
        return "cells" if sizes.min() >= _LARGE_CELL else "quantile", []
    small = int((sizes[cells] < _SMALL_CELL).sum())
    text = (
        f"{small:,} of {design.nobs:,} rows lie in cells of the exogenous variables with fewer "
        f"than {_SMALL_CELL} rows, where a rank says little. Use ranks='quantile'."
    )
    if small > design.nobs / 2:
        raise OptionError(f"ranks='cells' needs discrete instruments and controls. {text}")
    return method, [Note(text, InferenceWarning, "small cells")] if small else []


def _cells(design: Design) -> Ints:
    cells = np.zeros(design.nobs, dtype=np.int64)
    for values in (*design.instruments.values, *design.exog.values):
        codes, levels = pd.factorize(values, sort=True)
        cells = pd.factorize(cells * len(levels) + codes, sort=True)[0]
        if cells.max() + 1 == design.nobs:
            break
    return cells


def problem_of(design: Design, method: str, kernel: str, quantiles: int) -> Problem:
    """Return the arrays of a screened design."""
    basis, weights = Basis.of(regressors_of(design).values, design.intercept), design.row_weights
    return Problem(
        outcome=design.outcome.values[0],
        regressors=basis.variables,
        to_params=basis.to_params,
        basic=design.endog.values,
        predictors=predictors_of(design).variables,
        weights=np.ones(design.nobs) if weights is None else weights,
        kernel=kernel,
        quantiles=quantiles,
        cells=_cells(design) if method == "cells" else None,
        given=None if design.extras is None else design.extras.values,
    )


def is_discrete(values: Floats) -> bool:
    """Whether some value is shared by many rows."""
    return bool(np.unique(values, return_counts=True)[1].max() > max(_POINT_MASS * len(values), 3))


def require_scores(design: Design, kernel: str) -> None:
    """Refuse the analytic covariance where estimated ranks enter it through no derivative."""
    if design.extras is not None:
        return
    if len(design.endog) > 1:
        cause = "there are several basic endogenous variables"
    elif KERNELS[kernel].slope is None:
        cause = f"the {kernel} kernel is not differentiable"
    elif is_discrete(design.endog.values[0]):
        cause = f"{design.endog.names[0]!r} is not continuous (many rows share a value)"
    else:
        return
    raise OptionError(
        f"Analytic standard errors are not available, because {cause}. Use cov_type='bootstrap', "
        "with normal or percentile intervals."
    )
