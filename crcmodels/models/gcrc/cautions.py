"""What a user of a GCRC fit should be told."""

from __future__ import annotations

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
    WeakInstrumentWarning,
)
from crcmodels.inference.covariance import WEAK_F
from crcmodels.models.gcrc import core
from crcmodels.models.gcrc.averaging import label
from crcmodels.models.gcrc.first_stage import GCRCFirstStage, strong_ranges
from crcmodels.models.gcrc.screening import focus_of, names_of
from crcmodels.numerics.types import Floats

# An interval is called weak when the instruments are weak over more than this share of it.
_WEAK_SHARE = 1 / 3
# Below this share of estimable points, the average would be of something else.
LEAST_COVERAGE = 0.5
# How far, beyond sampling error, given ranks may lie from the uniform distribution.
_UNEVEN = 0.05
# A bandwidth is called wide above this multiple of the default one.
_WIDE = 1.5


def smoothing_bias(bandwidth: float, default: float) -> list[Note]:
    """Say that intervals ignore the bias of smoothing, and warn if the bandwidth is wide."""
    if bandwidth <= _WIDE * default:
        return [Note("Intervals leave out the bias from smoothing. Check it with sensitivity().")]
    text = (
        f"The bandwidth {bandwidth:.3g} is {bandwidth / default:.1f} times the default one. "
        "Smoothing pulls the estimate towards OLS, and intervals leave that bias out, so they may "
        "cover too rarely. See sensitivity()."
    )
    return [Note(text, InferenceWarning)]


def unestimable(design: Design, average: core.Average, bandwidth: float) -> list[Note]:
    """Note the coefficients estimable at only some ranks, and refuse if a key one is at few."""
    coverage = dict(zip(names_of(design), average.coverage[0], strict=True))
    essential = design.endog.names or [max(focus_of(design), key=coverage.__getitem__)]
    for name in essential:
        if coverage[name] < LEAST_COVERAGE:
            raise IdentificationError(
                f"The bandwidth {bandwidth:.3g} is too small to identify the slope of {name!r}: "
                f"the rows near a rank determine it at only {coverage[name]:.0%} of the ranks. Use "
                "a larger bandwidth, or a rank range in which the instruments move it. A variable "
                "with many ties needs a bandwidth as wide as the gaps between its ranks."
            )
    partial_terms = [name for name, share in coverage.items() if share < 1 - 1e-9]
    if not partial_terms:
        return []
    serious = [name for name in partial_terms if name in focus_of(design) or coverage[name] == 0]
    text = (
        f"Not estimable at every rank: {listed(serious or partial_terms)}. Each is averaged over "
        "the ranks at which it is (see local_params), or is NaN if there are none."
    )
    return [
        Note(f"{text} A larger bandwidth helps.", NotEstimableWarning) if serious else Note(text)
    ]


def uneven_ranks(ranks: Floats) -> list[Note]:
    """Warn if an integral over these given ranks is far from an average over the rows."""
    ascending = np.sort(ranks)
    distance = np.abs(ascending - np.linspace(0, 1, len(ranks))).max()
    if distance < _UNEVEN + 2 / np.sqrt(len(ranks)) or ascending[0] < 0 or ascending[-1] > 1:
        return []
    text = (
        "The given ranks are far from uniform, but the integral weights every rank equally, so it "
        "is not the average over the rows. For that, pass average='sample'."
    )
    return [Note(text, InferenceWarning)]


def weak_ranges(design: Design, first_stage: GCRCFirstStage, ranges: core.Ranges) -> list[Note]:
    """Warn of the intervals over much of which the instruments are weak."""
    weak = []
    for low, high in ranges:
        strong = np.diff(strong_ranges(first_stage.quantile_f, WEAK_F, ((low, high),))).sum()
        if (share := 1 - strong / (high - low)) > _WEAK_SHARE:
            weak.append(f"{share:.0%} of {label((low, high))}")
    if not weak:
        return []
    text = (
        f"The instruments are weak for {listed(design.endog.names)} (F below {WEAK_F}) over "
        f"{' and '.join(weak)} of the ranks. Estimates there lean towards OLS. See first_stage, "
        "and late() for the ranks at which they are strong."
    )
    return [Note(text, WeakInstrumentWarning)]
