"""What a fit of ICRC stores beside its estimates, and how its summary says it."""

from dataclasses import dataclass

import numpy as np

from crcmodels._messages import counted
from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.models.icrc.screening import Setup
from crcmodels.models.icrc.shifts import Shifts
from crcmodels.models.icrc.units import TIE, Routes
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Bools, Floats

_FIRST_RULE = (
    "This fit was stored by crcmodels 0.1, which treated an unbalanced panel as Chamberlain's "
    "case and left its shortest units untrimmed. Everything computed from it follows that rule, "
    "which can be far off. Call results.model.fit() to fit it again."
)


@stored("icrc.Details")
@dataclass(frozen=True)
class Details:
    """The choices and the unit coefficients of a fit.

    Attributes
    ----------
    square
        Whether every unit is short.
    pilot
        The bandwidth behind a plug-in one.
    other_bandwidth
        That of the rarer kind of unit. None in a fit stored before each unit took its own route.
    degrees
        Those of the polynomials of ``common="partial"``.
    """

    shifts: Shifts
    square: bool
    bandwidth: float
    pilot: float | None
    determinants: Floats
    unit_params: Floats
    other_bandwidth: float | None = None
    degrees: tuple[int, ...] = ()
    efficient: bool = False

    @property
    def own_routes(self) -> bool:
        """Whether the fit follows today's rules. What is computed later follows the same."""
        return self.other_bandwidth is not None

    @property
    def other(self) -> float:
        """The bandwidth of the rarer kind of unit."""
        return self.other_bandwidth or 0.0

    def setup(self, design: Design) -> Setup:
        """Rebuild the arrays of the fit."""
        options = {"partial": bool(self.degrees), "efficient": self.efficient}
        return Setup(design, self.shifts, own_routes=self.own_routes, **options)

    def routes(self, design: Design) -> Routes:
        """Return the units' routes, without refitting."""
        short = self._short(design) & (self.own_routes or self.square)
        return Routes(short, self.determinants, TIE * self.own_routes)

    def facts(self, design: Design, common: bool) -> tuple[dict[str, str], bool]:
        """Describe the estimator, and say whether its average is the movers' only."""
        routes = self.routes(design)
        stayers, exact = routes.stayers(self.bandwidth, self.other), self.determinants == 0
        trimmed = bool((stayers & ~exact & ~routes.short).any())
        untrimmed = self.square and self.bandwidth == 0 and not common
        short = "Mundlak (T = p, untrimmed)" if untrimmed else "Graham and Powell (T = p)"
        short += ", bias-corrected" * (self.pilot is not None)
        long = (
            "Chamberlain (T > p)" + ", efficient weights" * self.efficient + ", trimmed" * trimmed
        )
        method, widths = short if self.square else long, f"bandwidth {self.bandwidth:.4g}"
        if routes.mixed:
            count = int(routes.short.sum())
            method = f"{short} for {counted(count, 'unit')}; {long} for {len(exact) - count:,}"
            low, high = (self.bandwidth, self.other)[:: 1 if routes.irregular else -1]
            widths = f"bandwidth {low:.4g} for det X and {high:.4g} for det X'X"
        movers, movers_only = np.count_nonzero(~stayers), bool(exact.any() or trimmed)
        whom, who = "all units", f"{stayers.sum():,} ({exact.sum():,} exact), at {widths}"
        if movers_only:
            whom = f"the {movers:,} movers only: it says nothing of the stayers' own slopes"
        elif stayers.any():
            whom = "all units, up to a trimming bias that shrinks with the bandwidth"
        slopes = design.varying.names
        if exact.any() and (stayers == exact).all() and design.intercept and len(slopes) == 1:
            who = f"{exact.sum():,}, whose {slopes[0]} never changes ({widths})"
        facts = {"Estimator": method, "Stayers": who, "Average for": whom}
        if self.degrees:
            degree = " or ".join(map(str, self.degrees))
            facts["Common slopes"] = f"net of a polynomial of degree {degree} in all periods' X"
        return facts, movers_only

    def remarks(self, design: Design) -> list[str]:
        """Say so if a fit was stored under a rule that has since been corrected."""
        stale = not (self.own_routes or self.square) and self._short(design).any()
        return [_FIRST_RULE] if stale else []

    def _short(self, design: Design) -> Bools:
        return np.asarray(np.bincount(units_of(design).codes) == len(self.unit_params))
