"""From a design to the arrays of Graham and Powell's model, with the checks on identification."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from crcmodels._messages import Note, counted, listed
from crcmodels.design.blocks import Design
from crcmodels.exceptions import (
    CollinearityWarning,
    FormulaError,
    IdentificationError,
    OptionError,
)
from crcmodels.formula.terms import INTERCEPT
from crcmodels.models.icrc.bandwidth import trimmed
from crcmodels.models.icrc.core import Problem
from crcmodels.models.icrc.efficient import Grid
from crcmodels.models.icrc.leverage import clusters_by_period
from crcmodels.models.icrc.partial import UNITS_PER_LINEAR_TERM, Polynomials, left_over
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.icrc.system import System
from crcmodels.models.icrc.units import Units
from crcmodels.models.panel.roster import unit_weights, units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.orthogonal import COLLINEAR, norms, orthogonalize
from crcmodels.numerics.regression import Absorber, UnitRegression
from crcmodels.numerics.types import Bools, Floats
from crcmodels.numerics.unit_basis import UnitBasis

# Fitting the errors' covariance takes time in the fourth power of the periods.
_MOST_WEIGHTED_PERIODS = 30
_LONG_UNITS_PER_PERIOD = 3
_TRIMS_TO_TRY = (0.05, 0.1, 0.2, 0.4)
_DO_WITHOUT = "period effects (period_effects=False, with no slope_shifts= or base=)"
_TREND = (
    "A bracketed regressor may be the same for all units in each period. Remove it, or absorb it "
    f"as a unit trend, as in '| unit + year + unit[year]', or do without {_DO_WITHOUT}."
)


def random_names(design: Design) -> list[str]:
    """Name the random coefficients."""
    return design.names(design.varying)


def reported_names(design: Design, shifts: Shifts) -> list[str]:
    """Name the random coefficients whose averages are reported.

    Beside period effects, the average of unit trends is arbitrary, and the intercept with it.
    """
    hidden = [*design.absorbed_slopes, *([INTERCEPT] if shifts.pinned else [])]
    return [name for name in random_names(design) if name not in hidden]


class Setup:
    """A design's units, ready to be split at any bandwidth."""

    def __init__(
        self,
        design: Design,
        shifts: Shifts,
        *,
        partial: bool = False,
        efficient: bool = False,
        own_routes: bool = True,
    ) -> None:
        self.design, self.groups = design, Groups.from_codes(units_of(design).codes)
        self.weights = unit_weights(design, self.groups)
        self.shifts = shifts.beside_trends(design, self.groups)
        self.names = reported_names(design, self.shifts)
        if not self.names:
            raise FormulaError("ICRC needs a random coefficient. Put a regressor in brackets.")
        self._centres = self.shifts.centres(design)
        periods = self.shifts.columns(design, self._centres)
        if len(design.exog):
            self._drop_common(self._absorbed_common(periods))
        self.units = self._units(periods, own_routes)
        if own_routes:
            self._check_trends()
        if lost := self._lost_within():
            self._drop_common(lost)
            self.units = self._units(periods, own_routes)
        self.polynomials = self._polynomials() if partial and len(self.design.exog) else None
        self.grid = self._grid() if efficient else None
        self._given = 0 if self.polynomials is None else len(self.design.exog)
        self._within: System | None = None

    def problem(self, bandwidth: float, other: float) -> Problem:
        """Split the units at these bandwidths, or say why that leaves the model unidentified."""
        stayers = self.units.routes.stayers(bandwidth, other)
        if not self.weights[~stayers].any():
            cause = "Lower the bandwidth or trim."
            if not self.weights[self.units.routes.determinants != 0].any():
                names = listed(self.design.varying.names)
                cause = f"{names} must vary within some units, each apart from the others."
            raise IdentificationError(
                f"Every unit is a stayer, so there are no movers to average. {cause}"
            )
        system = self._system(stayers)
        if not self._identified(system):
            self._refuse(system, stayers, bandwidth)
        every, exog = random_names(self.design), len(self.design.exog)
        to_reported = block_diag(self.shifts.uncentring(self._centres), np.eye(exog))
        return Problem(
            units=self.units,
            bandwidth=bandwidth,
            movers=~stayers,
            system=system,
            weights=self.weights,
            reported=np.array([every.index(name) for name in self.names]),
            to_reported=np.roll(to_reported, exog, axis=0),
            polynomials=self.polynomials,
            grid=self.grid,
        )

    def _units(self, periods: Floats, own_routes: bool) -> Units:
        design = self.design
        values = np.concatenate([design.outcome.values, periods, design.exog.values])
        short, rebased = self.groups.counts == len(random_names(design)), values
        if own_routes and short.any() and not short.all():
            own = self.shifts.columns(design, self._centres, own=True)
            rebased = np.concatenate([design.outcome.values, own, design.exog.values])
        random = design.varying.values
        return Units(self.groups, values, rebased, random, design.intercept, own_routes)

    def _absorbed_common(self, periods: Floats) -> list[str]:
        """Name the common regressors that the random coefficients could stand in for.

        With T = p these vanish among stayers only in the limit, so a rank check would miss them.
        """
        design = self.design
        basis = UnitBasis(self.groups, [], intercept=design.intercept)
        pooled = np.concatenate([design.varying.values, periods, design.exog.values])
        kept = UnitRegression(basis, (), pooled).kept[-len(design.exog) :]
        for variable in design.varying.values:
            alone = UnitBasis(self.groups, [variable], intercept=False)
            swept, floor = Absorber(alone, ()).absorb(design.exog.values)
            kept &= np.linalg.norm(swept.residuals, axis=1) > floor
        return design.exog.flagged(~kept)

    def _check_trends(self) -> None:
        """Refuse a bracketed trend beside period effects, which stayers would seem to identify."""
        random, shifts = self.design.varying.values, self.shifts
        # A trend that is the only slope gives all units one determinant, so none is a stayer.
        if not (self.units.routes.irregular and shifts.periods and len(random) > 1):
            return
        if len(shifts.redundant(self.design, self.groups, random)) > len(shifts.pinned):
            raise IdentificationError(f"The period effects are not identified. {_TREND}")

    def _lost_within(self) -> list[str]:
        """Name the common regressors that a panel of mostly long units leaves nothing of."""
        exog = self.design.exog
        if self.units.routes.irregular or not len(exog):
            return []
        return exog.flagged(~self.units.kept_within()[-len(exog) :])

    def _drop_common(self, names: list[str]) -> None:
        if names:
            text = (
                f"Dropped as collinear with the effects or other regressors: {listed(names, 20)}."
            )
            design = self.design.noting(Note(text, CollinearityWarning))
            self.design = replace(design, exog=design.exog.without(names))

    def _system(self, stayers: Bools) -> System | None:
        if len(self.units.pull) == self._given:
            return None
        if not self.units.routes.all_long:
            return self.units.system(stayers, self._given)
        self._within = self._within or self.units.system(stayers, self._given)
        return self._within

    def _identified(self, system: System | None) -> bool:
        if system is None:
            return len(self.units.pull) == self._given
        return bool(system.regressors.kept.all())

    def _refuse(self, system: System | None, stayers: Bools, bandwidth: float) -> NoReturn:
        """Say why δ is not identified."""
        routes, period, size = self.units.routes, self.design.period, self.units.size
        if system is not None and period is not None and len(self.shifts):
            seen = clusters_by_period(self.design, system, None)
            rare = (seen < len(self.shifts.terms)) & (np.bincount(period.codes) < len(stayers) / 2)
            if rare.any() and not rare.all():
                raise IdentificationError(
                    f"The period effects of {period.name} {listed(period.levels[rare])} are not "
                    "identified: too few of the units seen then are stayers or have more than "
                    f"{counted(size, 'row')}. Drop those periods' rows."
                )
        if not routes.irregular:
            raise IdentificationError(
                "The period effects are not identified by the units with more than "
                f"{counted(size, 'row')}. {_TREND}"
            )
        count = np.count_nonzero(stayers & routes.short)
        raise IdentificationError(
            "With as many periods as random coefficients, the period effects and common slopes "
            "come from stayers, units whose regressors barely change. There are "
            f"{f'too few stayers ({count:,})' if count else 'no stayers'} at bandwidth "
            f"{bandwidth:.3g}. {self._wider()} a period, or do without common regressors and "
            f"{_DO_WITHOUT}."
        )

    def _wider(self) -> str:
        """Begin a list of remedies with a share to trim, if one identifies δ."""
        for share in _TRIMS_TO_TRY:
            stayers = self.units.routes.stayers(*trimmed(self.units.routes, share))
            if self.weights[~stayers].any() and self._identified(self._system(stayers)):
                return f"Pass trim={share:g}, add"
        return "Add"

    def _polynomials(self) -> Polynomials:
        design, exog = self.design, self.design.exog
        if design.period is None:
            raise OptionError(_needs_period("common='partial'"))
        trends = design.varying.select(design.absorbed_slopes).values
        absorber = Absorber(UnitBasis(self.groups, list(trends), intercept=design.intercept), ())
        swept, floor = absorber.absorb(np.concatenate([design.outcome.values, exog.values]))
        codes, random = design.period.codes, design.varying.values
        polynomials = Polynomials.of(self.groups, codes, random, swept.residuals)
        if not polynomials.patterns:
            raise IdentificationError(
                "common='partial' regresses the common regressors on every period's bracketed "
                f"ones, among units seen in the same periods. That takes {UNITS_PER_LINEAR_TERM} "
                "such units for each term, and there are too few. Use common='stayers'."
            )
        parts = left_over(polynomials, np.ones(self.groups.size))
        left = np.hstack([part[1:].reshape(len(exog), -1) for part in parts])
        kept = orthogonalize(
            left, np.maximum(floor[1:], COLLINEAR * norms(swept.residuals[1:]))
        ).kept
        if lost := exog.flagged(~kept):
            raise IdentificationError(
                f"common='partial' needs common regressors that vary apart from the bracketed "
                f"ones and the periods, but nothing is left of {listed(lost)}. Remove it"
                f"{'' if self.units.routes.irregular else ', or use common=' + repr('stayers')}."
            )
        return polynomials

    def _grid(self) -> Grid:
        period, long = self.design.period, np.count_nonzero(~self.units.routes.short)
        if not long:
            raise OptionError(
                "efficient=True needs units with more rows than random coefficients. With as many, "
                "each unit is fitted exactly and weights change nothing. Leave it out."
            )
        if period is None:
            raise OptionError(_needs_period("efficient=True"))
        if period.size > _MOST_WEIGHTED_PERIODS or long < _LONG_UNITS_PER_PERIOD * period.size:
            raise OptionError(
                "efficient=True estimates the errors' covariance between every two periods, so it "
                f"takes up to {_MOST_WEIGHTED_PERIODS} periods, and {_LONG_UNITS_PER_PERIOD} units "
                f"with more than {counted(self.units.size, 'row')} for each period. There are "
                f"{period.size:,} periods and {counted(int(long), 'such unit')}. Leave it out."
            )
        return Grid(self.units, period.codes)


def _needs_period(option: str) -> str:
    return (
        f"{option} needs each row's period. Pass time=, with period_effects=False if you want no "
        "period effects."
    )
