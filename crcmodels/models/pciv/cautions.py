"""When a fit of PCIV deserves a warning, and the words. Each remedy must work on that very fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from crcmodels._messages import Note, listed
from crcmodels.design.blocks import Design
from crcmodels.design.cautions import PAST_OUTCOME
from crcmodels.exceptions import InferenceWarning, WeakInstrumentWarning
from crcmodels.inference.covariance import WEAK_F
from crcmodels.inference.plan import Plan
from crcmodels.models.panel.periods import period_of
from crcmodels.models.panel.roster import units_of
from crcmodels.models.pciv.cce import mean_names
from crcmodels.models.pciv.core import Panel
from crcmodels.models.pciv.corrected import CorrectedFit
from crcmodels.models.pciv.evidence import Evidence
from crcmodels.models.pciv.scores import pooled_coefficients
from crcmodels.models.pciv.selection import (
    BIASED,
    FRAGILE,
    LIKE_OLS,
    SELECTED,
    WEAK_POOLED,
    Selection,
)
from crcmodels.models.pciv.strength import conditional_wald_f
from crcmodels.numerics.types import Bools, Floats

# These come from benchmarks.coverage. A bias of 0.4 standard errors takes 95% coverage to 93%.
_FEW_FOR_COMMON_PART = 20
_TOLERABLE_BIAS = 1 / 3
# Montiel Olea and Pflueger's (2013) critical value for one instrument and a bias of 10%.
_AMPLE_F = 23.1
# Without step 4, corrected slopes that keep this share of OLS's bias deserve a warning.
_LEANING = 0.05
_ORIENT = (
    "If you know each unit's sign in advance, multiply the instrument by it; otherwise use the "
    "default fit."
)


def uncorrected(
    design: Design, evidence: Evidence, std_errors: Floats, chosen: Bools, late: Selection | None
) -> list[Note]:
    """Warn of what the instruments do to the paper's estimator."""
    evidence = _unselected(evidence, late)
    notes = _selection(design, evidence.bias.size, std_errors, late)
    if evidence.like_ols.any():
        return _with_inherited([_like_ols(design, evidence), *notes], late)
    notes = notes or _small_sample(design, evidence, std_errors)
    if late is None or late.min_f < WEAK_F:
        notes += _weak_units(design, evidence, chosen)
    return _with_inherited(notes, late)


def corrected(
    design: Design,
    evidence: Evidence,
    fit: CorrectedFit,
    plan: Plan,
    std_errors: Floats,
    late: Selection | None,
) -> list[Note]:
    """Warn of what the correction cannot do."""
    notes = _pooled(design, _unselected(evidence, late), fit, plan)
    if not any(note.brief == WEAK_POOLED for note in notes):
        notes += _leaning(fit, std_errors)
    notes += _selection(design, None, std_errors, late)
    if fit.panel.times is None:
        period = period_of(design)
        cause = "the model has no period" if period is None else f"{period.name!r} has no order"
        text = (
            f"The correction does not allow for serial correlation, as {cause}. If the rows "
            "follow each other in time, pass time= as numbers, dates or an ordered Categorical."
        )
        notes += [Note(text)] if Note(text) not in design.notes else []
    return _with_inherited(notes, late)


def _unselected(evidence: Evidence, late: Selection | None) -> Evidence:
    """Discount strong units of both signs if only the choice of units made them stand out."""
    return replace(evidence, both_signs=False) if late and not late.parent.both_signs else evidence


def _with_inherited(notes: list[Note], late: Selection | None) -> list[Note]:
    """Add the parent's warnings that `notes` do not repeat. Only its robust interval holds."""
    if late is None:
        return notes
    briefs = {note.brief for note in notes}
    notes = [*notes, *(note for note in late.inherited if note.brief not in briefs)]
    parents = "weak_iv_interval() of the fit on all units,"
    return [replace(n, text=n.text.replace("weak_iv_interval(),", parents)) for n in notes]


def is_gravest(note: Note) -> bool:
    """Whether the note says that the instruments may tell nothing, and so comes first."""
    return note.brief in (LIKE_OLS, WEAK_POOLED, FRAGILE)


def _has_common_part(design: Design) -> bool:
    return bool(design.effects or len(design.exog))


def _robust_remedy(design: Design) -> str:
    if len(design.instruments) == 1:
        return "Report weak_iv_interval(), which holds however weak the instrument is."
    return "Only stronger instruments can help."


def _like_ols(design: Design, evidence: Evidence) -> Note:
    at = int(np.argmax(evidence.like_ols))
    name, f, lean = design.endog.names[at], evidence.average_f[at], evidence.bias.lean[at]
    cause, remedy = f"the average first stage is weak (Wald F = {f:.1f})", _robust_remedy(design)
    if not f < WEAK_F:
        cause = f"chance fits of the units' instruments take it {min(lean, 1):.0%} of the way there"
        remedy = "Use fit(bias_correction=True), which pools the first stage."
    text = (
        f"The estimate of {name!r} may be little more than OLS: {cause}. Its bias cannot be "
        "estimated, and may be many times the standard error. Large unit F or Hotelling "
        f"statistics are no evidence against this. {remedy}"
    )
    return Note(text, WeakInstrumentWarning, LIKE_OLS)


def _sized(design: Design, bias: Floats, std_errors: Floats) -> tuple[str, bool]:
    """Spell the bias that is largest beside its standard error, and say whether it matters."""
    ratios = np.nan_to_num(np.abs(bias) / std_errors)
    at = int(np.argmax(ratios))
    size = f"{bias[at]:+.2g} ({ratios[at]:.1f} standard errors)"
    return f"{design.endog.names[at]!r} is roughly {size}", bool(ratios[at] > _TOLERABLE_BIAS)


def _small_sample(design: Design, evidence: Evidence, std_errors: Floats) -> list[Note]:
    size, matters = _sized(design, evidence.bias.size, std_errors)
    remedy = "Use fit(bias_correction=True)"
    if evidence.both_signs:
        remedy = "Multiply the instrument by each unit's known sign, and use " + remedy[4:]
    text = (
        f"The panel is short for its instruments: the small-sample bias in {size}, so the "
        f"interval covers too rarely, and more units would not help. {remedy}. That figure is a "
        "forecast for samples like this one; the correction may move your estimate by more or less."
    )
    return [Note(text, InferenceWarning, BIASED)] if matters else []


def _weak_units(design: Design, evidence: Evidence, chosen: Bools) -> list[Note]:
    weak = chosen & ~(evidence.unit_f >= WEAK_F)
    if not weak.any():
        return []
    remedy = "fit(bias_correction=True) steadies them"
    if evidence.both_signs:
        remedy = "leave_one_out() shows what each does to the average"
    text = (
        f"The first-stage F is below {WEAK_F} in {weak.sum():,} of {chosen.sum():,} units "
        f"({listed(units_of(design).levels[weak], most=4)}). Such slopes can be noisy and biased; "
        f"{remedy}."
    )
    return [Note(text, WeakInstrumentWarning, "weak units")]


def _selection(
    design: Design, own_bias: Floats | None, std_errors: Floats, late: Selection | None
) -> list[Note]:
    """Warn of the bias of `late`, on top of the estimator's own. The corrected one has none."""
    if late is None or late.bias == 0:
        return []
    text = "Choosing units by their own first stage pulls the average towards OLS"
    remedy = "For the average over all units, use fit(bias_correction=True)."
    if own_bias is None:
        own_bias, remedy = (
            np.zeros(1),
            "The correction does not undo it; report the fit on all units.",
        )
    if late.parent.like_ols.any() or any(map(is_gravest, late.inherited)):
        text += (
            ", and makes the first stage look stronger than it is. No interval of this fit allows "
            "for that, so draw conclusions from the fit on all units."
        )
    elif np.isnan(late.bias):
        text += f", by an amount that is unknown with several endogenous regressors. {remedy}"
    else:
        size, matters = _sized(design, own_bias + late.bias, std_errors)
        if not matters or abs(late.bias) < 0.25 * abs(own_bias[0]):
            return []
        text += f": with this selection, the bias in {size}. {remedy}"
    return [Note(text, InferenceWarning, SELECTED)]


def _pooled(design: Design, evidence: Evidence, fit: CorrectedFit, plan: Plan) -> list[Note]:
    statistics = conditional_wald_f(pooled_coefficients(fit.pooled), fit.pooled.instruments, plan)
    at = int(np.argmin(statistics))
    name, f = design.endog.names[at], statistics[at]
    if evidence.both_signs:
        text = (
            "Strong first stages of both signs cancel in the pooled one that the correction uses "
            f"(pooled F = {f:.1f}), so it is {'unreliable' if f < WEAK_F else 'less precise'} "
            f"here. {_ORIENT}"
        )
        return [Note(text, WeakInstrumentWarning, "both signs")]
    # With one instrument and nothing common, W is that instrument whatever its coefficient.
    harmless = evidence.strong and len(design.instruments) == 1 and not _has_common_part(design)
    if harmless:
        return []
    kind = "pooled F" if len(statistics) == 1 else "conditional pooled F"
    if f < WEAK_F:
        text = (
            f"The estimate of {name!r} may be little more than OLS, or far off: the average first "
            f"stage is weak ({kind} = {f:.1f}), and the correction cannot make up for that."
        )
        return [Note(f"{text} {_robust_remedy(design)}", WeakInstrumentWarning, WEAK_POOLED)]
    if evidence.weak_average.any():
        at = int(np.argmax(evidence.weak_average))
    elif not (len(design.instruments) == 1 and f < _AMPLE_F):
        return []
    text = (
        f"The first stage of {design.endog.names[at]!r} is fragile (Wald F = "
        f"{evidence.average_f[at]:.1f}, {kind} = {statistics[at]:.1f}), so the usual interval and "
        f"p-value may mislead. {_robust_remedy(design)}"
    )
    return [Note(text, WeakInstrumentWarning, FRAGILE)]


def _leaning(fit: CorrectedFit, std_errors: Floats) -> list[Note]:
    """Warn if Fuller's slopes keep enough of the bias of OLS to matter."""
    groups = fit.panel.groups
    squares = groups.dot(fit.noise[:, None], fit.noise)
    kept = fit.fuller * np.einsum("uab,bau->u", fit.inverse, squares)
    share = float(2 * np.minimum(kept, 1) ** 2 @ fit.shares)
    # The slope of e on u can be no larger than the ratio of their spreads.
    most = share * np.sqrt(fit.residuals @ fit.residuals / np.einsum("eeu->e", squares))
    if fit.lean is not None:
        text = (
            "Many units are weak, so the correction assumes that endogeneity is unrelated to a "
            "unit's strength, and that the first stage's noise does not vary with the instrument. "
            "If either fails, the estimate can be off by more than its standard error."
        )
        matters = (most > std_errors).any()
    else:
        cause = "one endogenous regressor" if len(squares) > 1 else "more rows in each unit"
        text = (
            f"Units are weak, and their slopes keep about {min(share, 1):.0%} of the bias of OLS. "
            f"The correction's last step would remove that, but it needs {cause}. Compare "
            "with the fit that takes the regressors as exogenous, to see how much that is."
        )
        matters = share > _LEANING or (most > _TOLERABLE_BIAS * std_errors).any()
    return [Note(text, WeakInstrumentWarning, "weak units")] if matters else []


def hausman(design: Design) -> list[Note]:
    """Warn that a biased fit differs from fixed-effects IV even if all slopes are equal."""
    briefs = {note.brief for note in design.notes}
    if briefs & {LIKE_OLS, WEAK_POOLED}:
        cause, remedy = "The first stage is weak", "Do not rely on it."
    elif SELECTED in briefs:
        cause, remedy = "The choice of units biases this fit", "Test the fit on all units."
    elif BIASED in briefs:
        cause, remedy = "This fit has a small-sample bias", "Test fit(bias_correction=True)."
    else:
        return []
    text = f"{cause}, so hausman() can reject although all units have the same slope. {remedy}"
    return [Note(text, InferenceWarning)]


def robust_interval(design: Design) -> list[Note]:
    """Warn that the robust interval does not allow for a choice of units by their first stage."""
    text = (
        "weak_iv_interval() does not allow for the choice of units by their own first stage, so "
        "here it covers too rarely. Call it on the fit on all units."
    )
    selected = any(note.brief == SELECTED for note in design.notes)
    return [Note(text, InferenceWarning)] if selected else []


def past_outcome(design: Design, panel: Panel, corrected: bool) -> Design:
    """Say what the half-panel jackknife does for the design's warning of a past outcome."""

    def amended(note: Note) -> Note:
        if note.brief != PAST_OUTCOME or note.category is None or len(design.endog):
            return note
        if corrected:
            return Note(
                "A past outcome is a regressor. The half-panel jackknife removes the part of "
                "Nickell's bias that is of order 1/T, if the series are stationary."
            )
        size = design.intercept + len(design.varying)
        can_halve = panel.times is not None and np.median(panel.groups.counts) // 2 > size
        cure = " Or use fit(bias_correction=True), the half-panel jackknife, to remove most of it."
        return replace(note, text=note.text + cure) if can_halve else note

    return replace(design, notes=tuple(map(amended, design.notes)))


def dropped(design: Design, notes: list[Note], any_constant: bool) -> list[Note]:
    """Add to the warning of dropped units what those that never change would have told."""
    effects = [f"the {labels.name!r} effects" for labels in design.effects]
    if not (any_constant and _has_common_part(design)):
        return notes
    period = period_of(design)
    dummies = period is not None and any(n.startswith(f"{period.name}[") for n in design.exog.names)
    lost = " and ".join(effects) or ("the period effects" if dummies else "the common regressors")
    keeper = "TSLS keeps them"
    if not len(design.endog) and len(effects) <= 1 and not mean_names(design):
        keeper = "ICRC keeps them for that"
    text = (
        f" Units that never change no longer inform {lost}, so they do not serve as controls, "
        f"which can change the estimate by much. {keeper}."
    )
    return [replace(note, text=note.text + text) for note in notes]


def bates_kim(design: Design) -> list[Note]:
    """Warn that equation (4) ignores the common part."""
    text = (
        "cov_type='bates-kim' leaves out the error in the common coefficients and effects, which "
        "all units share, so its standard errors can be far too small. Report the default ones."
    )
    return [Note(text, InferenceWarning, "errors too small")] if _has_common_part(design) else []


def few_for_common_part(design: Design, plan: Plan) -> list[Note]:
    """Warn of analytic errors from few clusters beside a common part."""
    few = plan.cov_type == "analytic" and plan.informative < _FEW_FOR_COMMON_PART
    text = (
        f"With common effects or regressors and only {plan.informative} clusters, analytic "
        "standard errors tend to be too small. cov_type='jackknife' is safer."
    )
    return (
        [Note(text, InferenceWarning, "few clusters")] if few and _has_common_part(design) else []
    )
