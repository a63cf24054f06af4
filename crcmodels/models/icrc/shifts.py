"""The period effects, and their columns in W."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.formula import limits
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.regression import UnitRegression
from crcmodels.numerics.types import Floats, Ints
from crcmodels.numerics.unit_basis import UnitBasis


@stored("icrc.Shifts")
@dataclass(frozen=True)
class Shifts:
    """In each of `periods` (by code), a shift of each of `terms`, the intercept first.

    The intercept does not shift in the `pinned` periods, where unit trends stand in for it.
    """

    periods: tuple[int, ...] = ()
    terms: tuple[str, ...] = ()
    base: int = 0
    pinned: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.periods) * len(self.terms) - len(self.pinned)

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The period of each shift, and the position of its term."""
        every = product(self.periods, range(len(self.terms)))
        cells = [(period, term) for period, term in every if term or period not in self.pinned]
        periods, terms = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        return periods, terms

    def beside_trends(self, design: Design, groups: Groups) -> "Shifts":
        """Pin the last periods whose effects the absorbed slopes make redundant."""
        if not (design.absorbed_slopes and self.periods):
            return self
        trends = design.varying.select(design.absorbed_slopes).values
        return replace(self, pinned=self.redundant(design, groups, trends))

    def redundant(self, design: Design, groups: Groups, regressors: Floats) -> tuple[int, ...]:
        """Return the last periods whose intercepts these regressors can stand in for."""
        dummies = Shifts(self.periods, self.terms[:1]).columns(design)
        basis = UnitBasis(groups, [], intercept=design.intercept)
        alone = UnitRegression(basis, (), dummies).kept
        kept = UnitRegression(basis, (), np.vstack([regressors, dummies])).kept[len(regressors) :]
        return tuple(np.array(self.periods)[alone & ~kept].tolist())

    def centres(self, design: Design) -> Floats:
        """Return the value about which each slope shifts, to keep it apart from the intercept."""
        periods, terms = self.cells
        means = np.append(0, design.varying.select(self.terms[1:]).values.mean(axis=1))
        return means[terms] * ~np.isin(periods, self.pinned)

    def columns(self, design: Design, centres: Floats | None = None, own: bool = False) -> Floats:
        """Return each shift's column: its period's dummy times its term, less its centre.

        With `own`, a unit that is not seen in the base period has its first period as its base.
        That only moves a part of W δ into its own coefficients.
        """
        if design.period is None or not len(self):
            return np.empty((0, design.nobs))
        limits.require_room(design.nobs, {design.period.name: len(self)})
        (periods, terms), slopes = self.cells, design.varying.select(self.terms[1:]).values
        codes = design.period.codes
        columns = (codes == periods[:, None]).astype(float)
        if own and design.intercept:
            groups = Groups.from_codes(units_of(design).codes)
            absent = groups.sum(1.0 * (codes == self.base)) == 0
            columns -= groups.spread(1.0 * absent * (codes[groups.starts] == periods[:, None]))
        for j in np.flatnonzero(terms):
            columns[j] *= slopes[terms[j] - 1] - (0 if centres is None else centres[j])
        return columns

    def uncentring(self, centres: Floats) -> Floats:
        """Return the matrix that turns the coefficients of centred columns into the shifts."""
        periods, terms = self.cells
        own_intercept = (periods[:, None] == periods) & (terms == 0)[:, None]
        return np.eye(len(self)) - own_intercept * centres
