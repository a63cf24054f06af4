"""From a design to the arrays of Graham and Powell's model, with the checks on identification."""

from dataclasses import dataclass, replace

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.exceptions import CollinearityWarning, IdentificationError
from crcmodels.formula import limits
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.units import Units
from crcmodels.models.panel.roster import unit_weights, units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.regression import Absorber, UnitRegression
from crcmodels.numerics.types import Bools, Floats
from crcmodels.numerics.unit_basis import UnitBasis


@stored("icrc.Shifts")
@dataclass(frozen=True)
class Shifts:
    """The period effects: in each of `periods` (by code), a shift of each of `terms`."""

    periods: tuple[int, ...] = ()
    terms: tuple[str, ...] = ()
    base: int = 0

    def __len__(self) -> int:
        return len(self.periods) * len(self.terms)


def random_names(design: Design) -> list[str]:
    """Name the random coefficients."""
    return design.names(design.varying)


class Setup:
    """A design's units, ready to be split at any bandwidth."""

    def __init__(self, design: Design, shifts: Shifts) -> None:
        self.design, self._shifts = design, shifts
        self.groups = Groups.from_codes(units_of(design).codes)
        self.weights = unit_weights(design, self.groups)
        # Slopes shift about the mean, which keeps the shifts apart from the period intercepts.
        shifting = design.varying.values[: max(len(shifts.terms) - 1, 0)]
        self._means = shifting.mean(axis=1)
        self._periods = np.empty((0, design.nobs))
        if design.period is not None and len(shifts):
            limits.require_room(design.nobs, {design.period.name: len(shifts)})
            dummies = design.period.codes == np.array(shifts.periods)[:, None, None]
            terms = np.vstack([np.ones(design.nobs), shifting - self._means[:, None]])
            self._periods = (dummies * terms).reshape(len(shifts), -1)
        if len(design.exog):
            self._drop_common(self._absorbed_common())
        self.units = self._units()
        if not self.units.square and (system := self.units.common_system(0)) is not None:
            self._check_within(system.regressors.kept)

    @property
    def common(self) -> Floats:
        """W as the model has it: the period effects, not centred, then the common regressors."""
        periods = self._periods.reshape(
            len(self._shifts.periods), len(self._means) + 1, self.design.nobs
        )
        periods = periods + periods[:, :1] * np.append(0, self._means)[:, None]
        return np.concatenate([*periods, self.design.exog.values])

    def _units(self) -> Units:
        design = self.design
        common = np.concatenate([self._periods, design.exog.values])
        outcome, random = design.outcome.values[0], design.varying.values
        return Units(self.groups, outcome, random, common, design.intercept)

    def _absorbed_common(self) -> list[str]:
        """Name the common regressors that the random coefficients could stand in for.

        With T = p these vanish among stayers only in the limit, so a rank check would miss them.
        """
        design = self.design
        basis = UnitBasis(self.groups, [], intercept=design.intercept)
        pooled = np.concatenate([design.varying.values, self._periods, design.exog.values])
        kept = UnitRegression(basis, (), pooled).kept[-len(design.exog) :]
        for variable in design.varying.values:
            alone = UnitBasis(self.groups, [variable], intercept=False)
            swept, floor = Absorber(alone, ()).absorb(design.exog.values)
            kept &= np.linalg.norm(swept.residuals, axis=1) > floor
        return design.exog.flagged(~kept)

    def _drop_common(self, names: list[str]) -> None:
        if names:
            text = (
                f"Dropped as collinear with the effects or other regressors: {listed(names, 20)}."
            )
            design = self.design.noting(Note(text, CollinearityWarning))
            self.design = replace(design, exog=design.exog.without(names))

    def _check_within(self, kept: Bools) -> None:
        periods, size = len(self._shifts), self.units.size
        balanced = np.ptp(self.groups.counts) == 0
        if not kept[:periods].all() or not (balanced or kept.any() or not len(kept)):
            remedy = "A regressor may be the same for all units in each period: remove it, or"
            if not balanced:
                remedy = f"Keep exactly {size} periods of each unit, to rely on stayers, or"
            raise IdentificationError(
                "The period effects and common slopes are not identified by the units with more "
                f"than {counted(size, 'row')}. {remedy} pass period_effects=False."
            )
        if not kept.all():
            self._drop_common(self.design.exog.flagged(~kept[periods:]))
            self.units = self._units()

    def _to_reported(self) -> Floats:
        """Return the matrix that puts the common slopes first, and undoes the centring."""
        shifts, size = self._shifts, len(self.units.pull)
        matrix = np.eye(size)
        for start in range(0, len(shifts), max(len(shifts.terms), 1)):
            matrix[start, start + 1 : start + len(shifts.terms)] = -self._means
        return np.roll(matrix, -len(shifts), axis=0)

    def problem(self, bandwidth: float) -> Problem:
        """Split the units at `bandwidth`, or say why that leaves the model unidentified."""
        units, weights = self.units, self.weights
        stayers = units.stayers(bandwidth)
        if not weights[~stayers].any():
            cause = "Lower the bandwidth or trim."
            if not units.determinants.any():
                names = listed(self.design.varying.names)
                cause = f"{names} must vary within some units, each apart from the others."
            raise IdentificationError(
                f"Every unit is a stayer, so there are no movers to average. {cause}"
            )
        system = units.common_system(bandwidth) if len(units.pull) else None
        if len(units.pull) and (system is None or not system.regressors.kept.all()):
            found = "no stayers" if system is None else f"too few stayers ({stayers.sum():,})"
            raise IdentificationError(
                "With as many periods as random coefficients, the period effects and common slopes "
                f"come from stayers, units whose regressors barely change. There are {found} "
                f"at bandwidth {bandwidth:.3g}. Raise bandwidth= or trim=, add a period, or do "
                "without period effects (period_effects=False) and common regressors."
            )
        return Problem(units, bandwidth, system, weights, self._to_reported())
