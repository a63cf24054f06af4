"""When a few units decide an average, and the words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from crcmodels._messages import Note, quoted
from crcmodels.exceptions import InferenceWarning
from crcmodels.inference.covariance import FEW_CLUSTERS, concentration
from crcmodels.numerics.types import Floats

# A unit is influential if it moves the average by this many standard errors, ...
_MUCH = 0.4
# ... and normal slopes would put some unit as far out in no more than this share of samples.
_CHANCE = 0.01
_LOOK = "Report the estimate without it too: leave_one_out() gives it."


def influential_units(
    slopes: Floats,
    shares: Floats,
    scores: Floats,
    terms: Sequence[str],
    units: pd.Index,
    remedy: str = "",
    few: int = 1,
) -> list[Note]:
    """Warn if `few` units supply most of an average's variance, or one outlier moves it by much.

    `slopes` and `scores` are (terms, units). `remedy` is what the estimator itself offers.
    """
    look = _LOOK if few == 1 else "leave_one_out() shows what each does."
    notes = concentration(scores, terms, units, f"{remedy} {look}".strip(), few)
    notes = [replace(note, brief="one unit dominates") for note in notes]
    for term, values, row in zip(terms, slopes, scores, strict=True):
        notes = notes or _outlier(term, values, shares, row, units)
    return notes


def _outlier(
    term: str, slopes: Floats, shares: Floats, scores: Floats, units: pd.Index
) -> list[Note]:
    count = np.count_nonzero(shares)
    if count < FEW_CLUSTERS:
        return []
    slopes = np.where(shares > 0, slopes, 0)
    average = shares @ slopes
    pulls = shares * (slopes - average)
    at = int(np.argmax(np.abs(pulls)))
    move = scores[at] / (1 - shares[at])
    # The unit's distance from the mean of the others, in their standard deviations.
    others = np.delete(slopes, at)[np.delete(shares, at) > 0]
    distance = abs(slopes[at] - others.mean()) / (others.std(ddof=1) * np.sqrt(count / (count - 1)))
    unusual = distance > -scipy.special.stdtrit(count - 2, _CHANCE / (2 * count))
    if not (unusual and abs(move) > _MUCH * np.linalg.norm(scores) > 0):
        return []
    text = (
        f"One unit moves the average of {quoted(term)} noticeably: {units.name} "
        f"{quoted(units[at])} has a slope of {slopes[at]:.3g}, and "
        f"{'raises' if move > 0 else 'lowers'} the average, {average:.3g}, by about "
        f"{abs(move):.2g} ({abs(move) / np.linalg.norm(scores):.1f} standard errors). {_LOOK}"
    )
    return [Note(text, InferenceWarning, "an outlying unit")]
