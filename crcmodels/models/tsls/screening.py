"""Deciding which regressors and instruments of a pooled design can be used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import CollinearityWarning, IdentificationError
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.two_stage import Pooled, TwoStage


def pooled_of(design: Design) -> Pooled:
    """Return the arrays of a design whose only `varying` terms are absorbed slopes."""
    groups = Groups(np.array([design.nobs]))
    if design.unit is not None and design.unit_in_bar:
        groups = Groups.from_codes(design.unit.codes)
    return Pooled(
        outcome=design.outcome.values[0],
        exog=design.exog.values,
        endog=design.endog.values,
        instruments=design.instruments.values,
        groups=groups,
        intercepts=design.intercept or bool(design.absorbed),
        effects=tuple((labels.codes, labels.size) for labels in design.effects),
        weights=design.row_weights,
        slopes=design.varying.values if design.absorbed_slopes else None,
    )


def screen(design: Design) -> tuple[Design, TwoStage]:
    """Drop collinear exogenous regressors and instruments by name, and fit."""
    fit = TwoStage(pooled_of(design))
    beside = "the absorbed effects" if design.absorbed else "the intercept"
    if absorbed := design.endog.flagged(fit.endog_absorbed):
        raise IdentificationError(
            f"The endogenous {listed(absorbed)} does not vary apart from {beside}, so its slope "
            "is not identified. Remove the effect that absorbs it, or use another variable."
        )
    exog = design.exog.flagged(~fit.first.kept[: len(design.exog)])
    instruments = design.instruments.flagged(~fit.first.kept[len(design.exog) :])
    if (left := len(design.instruments) - len(instruments)) < len(design.endog):
        raise IdentificationError(
            f"Too few instruments are left: {listed(instruments)} cannot be told apart from "
            f"{beside}, the exogenous regressors and earlier instruments. That leaves {left} for "
            f"{counted(len(design.endog), 'endogenous regressor')}. Add an instrument that varies "
            "apart from them, or remove what absorbs it."
        )
    if exog or instruments:
        notes = [
            Note(f"Dropped as collinear {role}: {listed(names, 20)}.{hint}", CollinearityWarning)
            for role, names, hint in (
                ("regressors", exog, _trend_hint(design, exog)),
                ("instruments", instruments, ""),
            )
            if names
        ]
        design = replace(
            design.noting(*notes),
            exog=design.exog.without(exog),
            instruments=design.instruments.without(instruments),
        )
        fit = TwoStage(pooled_of(design))
    if unmoved := design.endog.flagged(~fit.second.kept[len(design.exog) :]):
        raise IdentificationError(
            f"The instruments do not move {listed(unmoved)} apart from the other regressors, so "
            "its slope is not identified. Remove it if it is collinear, or add an instrument."
        )
    if not len(fit.slopes) and (design.absorbed or not design.intercept):
        cause = f" ({listed(exog)} does not vary apart from {beside})" if exog else ""
        raise IdentificationError(f"There is no regressor to estimate{cause}. Add one that varies.")
    return design, fit


def _trend_hint(design: Design, dropped: Sequence[str]) -> str:
    """Answer ``[year] | state + year``, which gives each state a trend in PCIV but not here."""
    if design.unit is None or design.period is None or not design.unit_in_bar:
        return ""
    unit, period = design.unit.name, design.period.name
    if period not in dropped or period in design.absorbed_slopes:
        return ""
    return f" For a trend in each {unit}, write {unit}[{period}] after the bar."
