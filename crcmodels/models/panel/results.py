"""What the results of PCIV and ICRC share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels.models.base_results import Results
from crcmodels.models.panel.roster import units_of


@dataclass(frozen=True, eq=False, repr=False)
class PanelResults(Results):
    """Results that average over units."""

    _dropped: pd.Series

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self._units)

    @property
    def dropped_units(self) -> pd.Series:
        """The reason why each unit was left out, indexed by unit."""
        return self._dropped.copy()

    @property
    def _units(self) -> pd.Index:
        return units_of(self._design).levels.copy()

    def _units_fact(self) -> tuple[str, str]:
        unit = units_of(self._design)
        sizes = np.bincount(unit.codes)
        low, high = sizes.min(), sizes.max()
        rows = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        dropped = f"; {len(self._dropped):,} left out" if len(self._dropped) else ""
        return "Units", f"{self.n_units:,} ({unit.name}), {rows} rows each{dropped}"
