"""The last steps of every fit: its warnings, its covariance, and the fields of its results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crcmodels._messages import Note, announce, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import InferenceWarning
from crcmodels.inference.covariance import Inference
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import Origin
from crcmodels.numerics.orthogonal import noise_floor, norms
from crcmodels.numerics.types import Floats


def conclude(
    origin: Origin,
    names: Sequence[str],
    design: Design,
    plan: Plan,
    residuals: Floats,
    notes: Sequence[Note],
    covariance: Callable[[], Inference],
) -> dict[str, Any]:
    """Return the fields of `Results`. The warnings come before a long resampling, not after it."""
    announce([*design.notes, *notes])
    inference, exact = _without_rounding(covariance(), names, design, residuals)
    announce(later := [*exact, *inference.failures(names)])
    return {
        "_origin": replace(origin, model=origin.model.__replace__(exog_names=names)),
        "_design": design.noting(*notes, *later),
        "_plan": plan,
        "_inference": inference,
        "_residuals": residuals,
    }


def _without_rounding(
    inference: Inference, names: Sequence[str], design: Design, residuals: Floats
) -> tuple[Inference, list[Note]]:
    """Where the outcome is fitted exactly, keep rounding error from passing for a finding."""
    outcome = design.outcome.values[0]
    floor = noise_floor(norms(outcome), norms(outcome - outcome.mean()))
    if not norms(residuals) <= floor:
        return inference, []
    blocks = design.exog, design.varying, design.endog, design.derived
    spreads = {
        n: v.std() for block in blocks for n, v in zip(block.names, block.values, strict=True)
    }
    reach = np.sqrt(design.nobs) * np.array([spreads.get(name) or 1.0 for name in names])
    # Slopes that differ across units keep a true standard error, even with no residual.
    at = np.flatnonzero(inference.std_errors[: len(names)] * reach <= floor)
    if not len(at):
        return inference, []
    params, std_errors, cov = (
        a.copy() for a in (inference.params, inference.std_errors, inference.cov)
    )
    params[at[np.abs(params[at]) * reach[at] <= floor]] = 0
    std_errors[at] = cov[at] = cov[:, at] = np.nan
    text = (
        f"The model fits {design.outcome.names[0]!r} exactly, so the standard error of "
        f"{listed(names[j] for j in at.tolist())} would be rounding error, and is NaN. Check "
        "that the outcome varies apart from the effects, and is not computed from the regressors."
    )
    inference = replace(inference, params=params, std_errors=std_errors, cov=cov)
    return inference, [Note(text, InferenceWarning, "exact fit")]
