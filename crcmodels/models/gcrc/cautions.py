"""What a user of a GCRC fit should be told. A remedy is named only if it works on that fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    NotEstimableWarning,
    WeakInstrumentWarning,
)
from crcmodels.inference.covariance import WEAK_F
from crcmodels.models.gcrc import ties
from crcmodels.models.gcrc.averaging import Averaging, in_brief, length, slivered
from crcmodels.models.gcrc.bandwidth import (
    LEAST_COVERAGE,
    chosen,
    least_covered,
    share_of_ols,
    workable,
)
from crcmodels.models.gcrc.core import Average, Ranges, within
from crcmodels.models.gcrc.first_stage import GCRCFirstStage, strong_ranges, weak_share
from crcmodels.models.gcrc.screening import focus_of, is_discrete, names_of
from crcmodels.models.gcrc.settings import Settings
from crcmodels.numerics.types import Floats

# An interval is called weak when the instruments are weak over more than this share of it.
_WEAK_SHARE = 1 / 3
# How far, beyond sampling error, given ranks may lie from the uniform distribution.
_UNEVEN = 0.05
# A bandwidth is called wide above this multiple of the default one.
_WIDE = 1.5
# An estimate is called close to OLS when it keeps more than this share of that bias.
_LIKE_OLS = 1 / 3
# An average over less than this share of the ranks is no answer to the question.
_TOO_FEW = 0.1
_NO_LINE = "The ranks are too few, or tied to the regressors. Use degree=0."


def unestimable(design: Design, settings: Settings, average: Average) -> list[Note]:
    """Note the coefficients estimable at only some ranks, and refuse if a key one is at few."""
    bandwidth, (name, share) = average.query.bandwidth, least_covered(design, average)
    if share < LEAST_COVERAGE:
        enough = workable(design, average.fit, settings, bandwidth)
        if enough is None:
            remedy = _NO_LINE if settings.degree else "Choose a rank_range in which rows lie."
            raise IdentificationError(f"No bandwidth identifies the slope of {name!r}. {remedy}")
        raise IdentificationError(
            f"The bandwidth {bandwidth:.3g} is too small to identify the slope of {name!r}: the "
            f"rows near a rank determine it at only {share:.0%} of the ranks. Fit with "
            f"bandwidth={enough:g}, which is wide enough, or with a larger one."
        )
    coverage = dict(zip(names_of(design), average.coverage[0], strict=True))
    partial_terms = [name for name, share in coverage.items() if share < 1 - 1e-9]
    if not partial_terms:
        return []
    serious = [name for name in partial_terms if name in focus_of(design) or coverage[name] == 0]
    text = (
        f"Not estimable at every rank: {listed(serious or partial_terms)}. Each is averaged over "
        "the ranks at which it is (see local_params), or is NaN if there are none."
    )
    if not serious:
        return [Note(text)]
    remedy = "A larger bandwidth helps, but adds smoothing bias."
    if settings.degree and not Average(average.fit, settings.query(1e6 * bandwidth)).coverage.all():
        remedy = _NO_LINE
    return [Note(f"{text} {remedy}", NotEstimableWarning, "not estimable at every rank")]


def widened(planned: float, bandwidth: float) -> list[Note]:
    """Say that the default bandwidth is not the rule's."""
    text = (
        f"The default bandwidth was widened from {planned:.3g} to {bandwidth:.3g}, because ties or "
        "too few rows left the slope undetermined at many ranks. A wide bandwidth pulls the "
        "estimate towards OLS. See sensitivity()."
    )
    return [Note(text, InferenceWarning, "wide bandwidth")] if bandwidth != planned else []


def smoothing_bias(
    design: Design, settings: Settings, average: Average, rule: str, bands: Sequence[ties.Band]
) -> list[Note]:
    """Say that intervals ignore the bias of smoothing, and warn if the bandwidth is wide."""
    default = bandwidth = average.query.bandwidth
    tied = any(map(is_discrete, design.endog.values))
    check = "See sensitivity(degrees=[0, 1]): degree=1 removes most of that bias."
    if settings.degree:
        check = "See sensitivity()."
    # Ties force wide windows on the default too, so the bandwidth alone does not show the harm.
    if tied and (share := share_of_ols(design, average.fit, average.query)) > _LIKE_OLS:
        text = (
            f"At this bandwidth the estimate keeps about {min(share, 1):.0%} of the bias of OLS, "
            "because each window mixes rows of different ranks. Do not rely on its standard error "
            f"or interval, however small. {check}"
        )
        return [Note(text, InferenceWarning, "close to OLS")]
    if rule != "auto" and bandwidth > _WIDE * ties.bridging(bands):
        default = chosen(design, average.fit, settings, "auto")[0].query.bandwidth
    if bandwidth <= _WIDE * default:
        return [Note(f"Intervals leave out the bias from smoothing. {check}")]
    text = (
        f"The bandwidth {bandwidth:.3g} is {bandwidth / default:.1f} times the default one. "
        "Smoothing pulls the estimate towards OLS, and intervals leave that bias out, so they may "
        f"cover too rarely. {check}"
    )
    return [Note(text, InferenceWarning, "wide bandwidth")]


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
    return [Note(text, InferenceWarning, "uneven ranks")]


def unmoved_ranks(
    design: Design, settings: Settings, average: Average, bands: Sequence[ties.Band]
) -> list[Note]:
    """Warn if the average takes in ranks that a mass of ties keeps the instruments from moving."""
    ranges = settings.averaging.ranges
    inside = [band for band in bands if band.overlap(ranges) > ties.NARROW * length(ranges)]
    if settings.averaging.kind == "given":
        inside = [b for b in inside if within(average.points, ((b.low, b.high),)).any()]
    if not inside:
        return []
    widest = sorted(inside, key=lambda band: band.low - band.high)[:3]
    widest.sort(key=lambda band: (band.name, band.low))
    where = [f"{b.name} = {b.value:g} at ranks {b.low:.2f} to {b.high:.2f}" for b in widest]
    where += [counted(len(inside) - 3, "narrower band")] if len(inside) > 3 else []
    text = (
        f"The instruments do not move some ranks, because many rows share one value: "
        f"{'; '.join(where)}. β(r) is not identified there, so the average can swing with "
        "the bandwidth and the number of quantiles."
    )
    remedy = _stable_call(design, settings, average, bands)
    return [Note(f"{text} {remedy}", WeakInstrumentWarning, "ranks not moved")]


def _stable_call(
    design: Design, settings: Settings, average: Average, bands: Sequence[ties.Band]
) -> str:
    """Spell a fit that leaves out the `bands`, unless it would be stable only by being OLS."""
    ranges, fit = settings.averaging.ranges, average.fit
    clear = settings.averaging.reached(ties.clear_of(bands, ranges), average.points)
    if length(clear) < _TOO_FEW * length(ranges):
        return "Too few other ranks are left to average over. TSLS needs no ranks."
    for degree in range(settings.degree, 2):
        other = replace(settings.over(clear), degree=degree)
        width = workable(design, fit, other, max(ties.bridging(bands), average.query.bandwidth))
        if width and abs(share_of_ols(design, fit, other.query(width))) <= _LIKE_OLS:
            pairs = ", ".join(f"({low:g}, {high:g})" for low, high in clear)
            call = f"rank_range=[{pairs}], bandwidth={width:g}" + ", degree=1" * degree
            return f"For a stable average over the other ranks, fit with {call}."
    return "No bandwidth bridges these ties without the bias of OLS. TSLS needs no ranks."


def weak_ranges(
    design: Design, settings: Settings, average: Average, first_stage: GCRCFirstStage
) -> list[Note]:
    """Warn of the intervals over much of which the instruments are weak."""
    ranges, by_quantile = settings.averaging.ranges, first_stage.quantile_f
    weak = []
    for part in [ranges] if slivered(ranges) else [(interval,) for interval in ranges]:
        if (share := weak_share(by_quantile, part)) > _WEAK_SHARE:
            weak.append(f"{share:.0%} of the ranks in {in_brief(part)}")
    if not weak:
        return []
    unknown = ", or NaN for want of clusters" if by_quantile.isna().any(axis=None) else ""
    text = (
        f"The instruments are weak for {listed(design.endog.names)} (F below {WEAK_F}{unknown}) at "
        f"{' and '.join(weak)}. Estimates there lean towards OLS. See first_stage"
    )
    strong = settings.averaging.reached(strong_ranges(by_quantile, WEAK_F, ranges), average.points)
    if (
        len(design.endog) == 1
        and length(strong) >= _TOO_FEW * length(ranges)
        and not slivered(strong)
    ):
        late = Average(average.fit, settings.over(strong).query(average.query.bandwidth))
        if least_covered(design, late)[1] >= LEAST_COVERAGE:
            text += ", and late() for the ranks at which they are strong"
    return [Note(f"{text}.", WeakInstrumentWarning)]


def no_strong_rank(
    quantile_f: pd.DataFrame, min_f: float, averaging: Averaging, points: Floats
) -> IdentificationError:
    """Return the error of `late`, with the largest F among the ranks of the average."""
    text = f"The instruments' F is above {min_f:g} at none of the ranks"
    for f in np.unique(quantile_f.dropna().round(1))[::-1].tolist():
        strong = strong_ranges(quantile_f, f - 0.1, averaging.ranges)
        if f > 0.1 and averaging.reached(strong, points):
            return IdentificationError(f"{text}; its largest value is {f:.1f}. Lower min_f.")
    return IdentificationError(f"{text}: it is zero, or NaN for want of clusters. See first_stage.")


def late_notes(design: Design, min_f: float, kept: Ranges, whole: Ranges) -> list[Note]:
    """Return the first notes of an average over the `kept` ranks, with an F above `min_f`."""
    text = f"This is a LATE: the average over the ranks with an F above {min_f:g}."
    if slivered(kept):
        text += f" The F crosses {min_f:g} often, so which ranks pass is partly chance."
    inherited = [note.quiet() for note in design.notes if note.lasting and note.category]
    notes = [Note(text, brief="only the ranks with a strong first stage"), *inherited]
    if (share := length(kept) / length(whole)) < _TOO_FEW:
        text = (
            f"The F is above {min_f:g} at only {share:.0%} of the ranks, which happens "
            "by chance even with irrelevant instruments. Do not rely on this estimate."
        )
        notes.append(Note(text, WeakInstrumentWarning, "few strong ranks"))
    return notes
