"""Classical measures of first-stage strength, for one sample or for every unit at once.

Both take two Gram matrices of the endogenous variables, (..., endogenous, endogenous): of the part
that the excluded instruments explain, and of the first-stage residuals.
"""

from __future__ import annotations

import numpy as np

from crcmodels.numerics.types import Floats


def conditional_f(explained: Floats, residual: Floats, instruments: int, dof: Floats) -> Floats:
    """Return the F of Sanderson and Windmeijer (2016), (..., endogenous).

    It is the first-stage F of what is left of each endogenous variable after two-stage least
    squares on the others, and the usual F when there are no others.
    """
    explained, residual = _standardized(explained, residual)
    inverse = np.linalg.pinv(explained, hermitian=True, rcond=0)
    noise = np.einsum("...ja,...ab,...jb->...j", inverse, residual, inverse)
    restrictions = instruments - explained.shape[-1] + 1
    return np.einsum("...jj->...j", inverse) / noise * np.asarray(dof)[..., None] / restrictions


def cragg_donald(explained: Floats, residual: Floats, instruments: int, dof: float) -> float:
    """Return the minimum-eigenvalue F of Cragg and Donald (1993)."""
    explained, residual = _standardized(explained, residual)
    largest = np.linalg.eigvals(np.linalg.solve(explained, residual)).real.max()
    return float(dof / instruments / largest)


def _standardized(explained: Floats, residual: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.einsum("...jj->...j", explained + residual))
    scale = np.where(scale > 0, scale, 1)
    outer = scale[..., :, None] * scale[..., None, :]
    return explained / outer, residual / outer
