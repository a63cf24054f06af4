"""Results that have a set of coefficients for each unit, and the noise in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._messages import Note, announce
from crcmodels._options import lazy, public
from crcmodels.exceptions import NotEstimableWarning, OptionError
from crcmodels.models.base_results import Results
from crcmodels.models.panel.contract import UnitFit, UnitSlopes
from crcmodels.models.panel.layout import Layout
from crcmodels.models.panel.noise import Noise
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class UnitResults(Results):
    """Results with a row for each unit. An estimator supplies `_unit_slopes` and `_unit_fit`."""

    _dropped: pd.Series

    @property
    def _unit_slopes(self) -> UnitSlopes:
        raise NotImplementedError

    @lazy
    def _unit_fit(self) -> UnitFit:
        raise NotImplementedError

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self._units)

    @property
    def dropped_units(self) -> pd.Series:
        """The reason why each unit was left out, indexed by unit."""
        return self._dropped.copy()

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients. In ICRC they are the base period's, and NaN for stayers."""
        slopes = self._unit_slopes
        return self._unit_frame(slopes.params[slopes.reported])

    @property
    def unit_weights(self) -> pd.Series:
        """Each unit's share of the average."""
        slopes = self._unit_slopes
        return pd.Series(slopes.shares[slopes.listed], self._units, name="weight")

    @property
    @public
    def unit_std_errors(self) -> pd.DataFrame:
        """Standard errors of `unit_params`, for an interval around one unit's own coefficient.

        They allow for serial correlation, and for the error in the common coefficients and
        effects. That error moves all units together, so two overlapping intervals do not show
        that two slopes are equal: see `homogeneity_test`.
        """
        self._explain("unit_std_errors")
        return self._unit_frame(self._unit_errors)

    @property
    @public
    def classical_unit_std_errors(self) -> pd.DataFrame:
        """Standard errors of `unit_params` as each unit's own regression would print them.

        They treat errors as independent and the common part as known, and can be far too small.
        """
        table = self._unit_frame(np.sqrt(self._noise.classical))
        if count := int((table.isna() & self.unit_params.notna()).any(axis=1).sum()):
            text = (
                f"classical_unit_std_errors is NaN in {count:,} of {len(table):,} units, which "
                "have no more rows than coefficients."
            )
            announce([Note(text, NotEstimableWarning)])
        return table

    @property
    @public
    def shrunken_unit_params(self) -> pd.DataFrame:
        """`unit_params`, each pulled towards the average as far as its own noise warrants.

        A unit keeps net / (net + noise) of its deviation, where net is the variance across units
        that noise does not explain.
        """
        if notes := self._noise.gaps("shrunken_unit_params"):
            announce(notes)
        else:
            self._explain("shrunken_unit_params")
        return self._unit_frame(self._shrunken)

    def _explain(self, what: str) -> None:
        announce(
            self._noise.gaps(what, units_of(self._design).levels) or self._layout.order_notes()
        )

    @lazy
    def _layout(self) -> Layout:
        design, fit = self._design, self._unit_fit
        controls = tuple(dict.fromkeys([*design.absorbed_slopes, *fit.controls]))
        return Layout(design, design.exog.values if fit.common is None else fit.common, controls)

    @lazy
    def _noise(self) -> Noise:
        return Noise(self._layout, self._unit_slopes, self._unit_fit, self._residuals)

    @lazy
    def _unit_errors(self) -> Floats:
        own = self._noise.own
        return own if np.isnan(own).all() else np.sqrt(own + self._noise.shared(self._plan))

    @lazy
    def _shrunken(self) -> Floats:
        return self._noise.shrunken()

    @property
    def _units(self) -> pd.Index:
        return units_of(self._design).levels[self._unit_slopes.listed]

    @property
    def _reported_names(self) -> list[str]:
        return self.model.exog_names[: len(self._unit_slopes.reported)]

    @property
    def _slopes_at(self) -> Ints:
        """The positions in `params` of the average slopes: all averages but the intercept's."""
        return np.flatnonzero(self._unit_slopes.reported >= self._design.intercept)

    @property
    def _slope_names(self) -> list[str]:
        return [self._reported_names[j] for j in self._slopes_at.tolist()]

    @property
    def _focus(self) -> list[str]:
        """The slopes that diagnostics are about by default: the endogenous ones, or else all."""
        if not self._slope_names:
            raise OptionError("No regressor has a slope in each unit. Put one in brackets.")
        return list(self._design.endog.names) or self._slope_names

    def _slope(self, term: str | None) -> str:
        return self._term(term, list(dict.fromkeys([*self._focus, *self._slope_names])))

    def _unit_frame(self, values: Floats, names: list[str] | None = None) -> pd.DataFrame:
        columns = self._reported_names if names is None else names
        return pd.DataFrame(values.T[self._unit_slopes.listed], self._units, columns)

    def _units_fact(self) -> tuple[str, str]:
        unit = units_of(self._design)
        sizes = np.bincount(unit.codes)
        low, high = sizes.min(), sizes.max()
        rows = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        dropped = f"; {len(self._dropped):,} left out" if len(self._dropped) else ""
        return "Units", f"{self.n_units:,} ({unit.name}), {rows} rows each{dropped}"
