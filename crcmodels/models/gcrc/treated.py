"""The rows that stand for one level of the treatment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, listed
from crcmodels._options import number, numbers_of
from crcmodels.design.blocks import Design
from crcmodels.exceptions import IdentificationError, NotEstimableWarning, OptionError
from crcmodels.models.gcrc.setup import is_discrete
from crcmodels.numerics.kernels import KERNELS
from crcmodels.numerics.types import Bools, Floats

# Silverman's constant for the Epanechnikov kernel.
_SILVERMAN = 2.34


def nearness(
    design: Design, x: Any, bandwidth: float | None, inside: Bools
) -> tuple[pd.Index, list[Floats], list[Note]]:
    """Return the levels `x`, and each row's weight for each. `inside` flags the ranks in range."""
    basic, flat = design.endog.values, np.array(numbers_of("x", x))
    if not len(basic) or len(flat) % len(basic):
        raise OptionError(
            "effect_on_treated needs one value for each basic endogenous variable, and the model "
            f"has {listed(design.endog.names) or 'none'}."
        )
    widths = _SILVERMAN * basic.std(axis=1) * design.nobs ** (-1 / (4 + len(basic)))
    if bandwidth is not None:
        widths[:] = number("bandwidth", bandwidth, 0, above=True)
    levels, weights, notes = flat.reshape(-1, len(basic)), [], []
    for level in levels:
        gaps = (basic - level[:, None]) / widths[:, None]
        for values, gap in zip(basic, gaps, strict=True):
            if bandwidth is None and is_discrete(values) and (np.abs(gap) < 1e-6).any():
                gap[np.abs(gap) >= 1e-6] = 2
        near = KERNELS["epanechnikov"](gaps).prod(axis=0)
        shown = ", ".join(f"{n} = {v:g}" for n, v in zip(design.endog.names, level, strict=True))
        if not near @ inside:
            raise IdentificationError(
                f"No row within the rank range has {shown} or near it. Choose a value that the "
                "data hold, or a wider bandwidth= or rank_range."
            )
        if outside := near @ ~inside / near.sum():
            text = (
                f"Of the rows near {shown}, {outside:.1%} lie outside rank_range and are left out."
            )
            notes.append(Note(text, NotEstimableWarning))
        weights.append(near)
    labels = levels[:, 0] if len(basic) == 1 else list(map(tuple, levels.tolist()))
    return pd.Index(labels, tupleize_cols=False), weights, notes
