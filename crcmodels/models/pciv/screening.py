"""Deciding which units and coefficients of a design can be estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.data.calendar import in_time_order
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import (
    CollinearityWarning,
    IdentificationError,
    NotEstimableWarning,
    OptionError,
)
from crcmodels.models.panel.periods import period_of, times_of
from crcmodels.models.panel.roster import Roster, unit_weights, units_of
from crcmodels.models.pciv.core import Fit, Panel
from crcmodels.models.pciv.half_panel import HalfPanelFit
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Bools, Ints
from crcmodels.numerics.unit_basis import UnitBasis

_LONGER = (
    "PCIV needs a longer panel; for a short one with exogenous regressors, use ICRC, and with "
    "instruments TSLS."
)
_WHOLE = (
    "The half-panel jackknife fits each half of every unit. Leave out bias_correction=True to fit "
    "the units whole."
)
_VARYING = (
    "What has a coefficient in each unit must vary within units. Write any other term outside "
    "the brackets, for a common slope."
)


@dataclass(frozen=True)
class Screened:
    """A fit of what can be estimated, and the coefficients that belong in ``params``."""

    fit: Fit
    own: Ints
    common: Ints
    notes: list[Note]
    any_constant: bool


def panel_of(design: Design) -> Panel:
    """Return the arrays of a design."""
    groups, calendar = Groups.from_codes(units_of(design).codes), times_of(design)
    weights = unit_weights(design, groups)
    return Panel(
        groups=groups,
        outcome=design.outcome.values[0],
        varying=design.varying.values,
        endog=design.endog.values,
        instruments=design.instruments.values,
        common=design.exog.values,
        effects=tuple((labels.codes, labels.size) for labels in design.effects),
        intercept=design.intercept,
        weights=weights,
        full_weights=weights,
        times=None if calendar is None else calendar.codes,
    )


def own_names(design: Design) -> list[str]:
    """Name the coefficients that each unit has."""
    return design.names(design.varying, design.endog)


def on_instruments(design: Design, outcome: Block) -> Design:
    """Return the design of `outcome` on the instruments, each with a slope per unit."""
    return replace(
        design,
        outcome=outcome,
        varying=Block.stacked(design.varying, design.instruments),
        endog=design.endog.select([]),
        instruments=design.instruments.select([]),
    )


def screen(roster: Roster, *, in_halves: bool = False) -> Screened:
    """Drop from `roster` the units and common regressors that cannot be estimated, and fit.

    With `in_halves`, units and coefficients must also be estimable in each half of the panel.
    """
    design = roster.design
    size = design.intercept + len(design.varying) + len(design.instruments)
    reason = f"no more rows than the {counted(size, 'coefficient')} to estimate in each unit"
    roster.drop(roster.groups.counts <= size, reason, _LONGER)
    if in_halves:
        _require_calendar(roster.design)
        reason = f"{reason.removesuffix(' unit')} half of the unit"
        roster.drop(roster.groups.counts // 2 <= size, reason, _WHOLE)
    any_constant = False
    while True:
        fit = Fit(panel_of(roster.design))
        if _drop_constant(roster, fit):
            any_constant = True
        elif not (_drop_absorbed(roster, fit) or (in_halves and _drop_open_in_half(roster, fit))):
            break

    design, notes = roster.design, []
    names, (own_open, common_open) = own_names(design), fit.open
    hidden, entangled = np.logical_or.reduce(own_open, axis=1), []
    if unidentified := [name for name in design.varying.names if hidden[names.index(name)]]:
        entangled = design.exog.flagged(common_open)
    named = [name for name in unidentified if name not in design.absorbed_slopes]
    if named or (entangled and (common_open & fit.second.regression.kept).any()):
        text = (
            f"The average of {listed(named or unidentified)} is not identified: it can be traded "
            f"against {_common_part(design)}. It is left out of params, with any coefficient that "
            "shares this. The other estimates are unaffected."
        )
        unit = units_of(design).name
        if named and design.effects and all(name.isidentifier() for name in (unit, *named)):
            text += f" To absorb it instead, write {unit}[{', '.join(named)}] after the bar."
        notes.append(Note(text, NotEstimableWarning))
    if design.intercept:
        hidden[0] = bool(design.effects or (unidentified and hidden[0]))
    hidden |= np.isin(names, design.absorbed_slopes)

    if collinear := design.exog.flagged(~fit.second.regression.kept):
        text = (
            f"Dropped as collinear with the effects or earlier regressors: {listed(collinear, 20)}."
        )
        notes.append(Note(text, CollinearityWarning))
        design = roster.design = replace(design, exog=design.exog.without(collinear))
        fit = Fit(panel_of(design))
    common = np.flatnonzero([name not in entangled for name in design.exog.names])
    if in_halves:
        own_open, common_open = HalfPanelFit(fit.panel).open
        lost = [names[j] for j in np.flatnonzero(own_open.any(axis=1) & ~hidden)]
        lost += [design.exog.names[j] for j in common[common_open[common]]]
        hidden, common = hidden | own_open.any(axis=1), common[~common_open[common]]
        text = (
            f"One half of the panel cannot estimate {listed(lost, most=4)}, so the half-panel "
            "jackknife leaves it out of params. The other estimates are unaffected."
        )
        notes += [Note(text, NotEstimableWarning)] if lost else []
    if hidden.all() and not len(common):
        raise IdentificationError(
            f"Nothing can be estimated beside {_common_part(design)}. Add a regressor that "
            "varies within units and differs across them."
        )
    return Screened(fit, np.flatnonzero(~hidden), common, notes, any_constant)


def _require_calendar(design: Design) -> None:
    purpose = "Without instruments, bias_correction=True is the half-panel jackknife, which"
    if (period := period_of(design)) is None:
        raise OptionError(
            f"{purpose} needs the period. Name it second after the bar, or pass time= to the model."
        )
    in_time_order(period, purpose)


def _drop_open_in_half(roster: Roster, fit: Fit) -> bool:
    """Drop the units with a slope that their whole series determines, and one half does not."""
    design = roster.design
    lost = (HalfPanelFit(fit.panel).open[0] & ~fit.open[0])[design.intercept :]
    return any(
        roster.drop(units, f"{name!r} has no variation of its own in one half of the unit", _WHOLE)
        for name, units in zip(design.varying.names, lost, strict=True)
    )


def _drop_constant(roster: Roster, fit: Fit) -> bool:
    """Drop the units in which one of their own variables adds nothing to the earlier ones."""
    design, panel = roster.design, fit.panel
    exogenous = (fit.first or fit.second).regression.basis.deficient[panel.intercept :]
    if _drop_first(roster, (*design.varying.names, *design.instruments.names), exogenous):
        return True
    if fit.first is None:
        return False
    variables = [*panel.varying, *panel.endog]
    basis = UnitBasis(panel.groups, variables, intercept=panel.intercept)
    return _drop_first(roster, design.endog.names, basis.deficient[fit.n_exogenous :])


def _drop_first(roster: Roster, names: tuple[str, ...], flags: Bools) -> bool:
    """Drop the units flagged for the first of `names` that has any."""
    return any(
        roster.drop(units, f"{name!r} has no variation of its own within the unit", _VARYING)
        for name, units in zip(names, flags, strict=True)
    )


def _drop_absorbed(roster: Roster, fit: Fit) -> bool:
    """Drop the units in which the common part absorbs a variable; refuse if it does in all."""
    design, at = roster.design, fit.n_exogenous
    if fit.first is not None:
        for name, units in zip(design.instruments.names, fit.first.open[0][at:], strict=True):
            if units.all():
                raise IdentificationError(
                    f"{name!r} does not vary once {_common_part(design)} are taken out, so it "
                    f"cannot instrument {listed(design.endog.names)}. Use an instrument that "
                    "differs across units at the same time, or remove what absorbs it."
                )
    slopes = zip(own_names(design), fit.open[0], strict=True)
    for name, units in list(slopes)[design.intercept :]:
        if units.all() and name in design.endog.names:
            raise IdentificationError(
                f"The instruments do not move {name!r} once {_common_part(design)} are taken out, "
                "so its slope is not identified. Check that it is not absorbed by them or "
                "collinear with another regressor, and remove what absorbs it."
            )
        reason = f"the slope of {name!r} is not identified beside {_common_part(design)}"
        if not units.all() and roster.drop(units, reason, _VARYING):
            return True
    return False


def _common_part(design: Design) -> str:
    parts = [f"the {labels.name!r} effects" for labels in design.effects]
    parts += ["the common regressors"] if len(design.exog) else []
    return " and ".join(parts) or "the unit's other regressors"
