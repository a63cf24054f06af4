"""The last steps of every fit: its warnings, its covariance, and the fields of its results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from crcmodels._messages import Note, announce
from crcmodels.design.blocks import Design
from crcmodels.inference.covariance import Inference
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import Origin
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
    inference = covariance()
    announce(failures := inference.failures(names))
    return {
        "_origin": replace(origin, model=origin.model.__replace__(exog_names=names)),
        "_design": design.noting(*notes, *failures),
        "_plan": plan,
        "_inference": inference,
        "_residuals": residuals,
    }
