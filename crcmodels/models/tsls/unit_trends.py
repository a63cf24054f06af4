"""The slopes that ``| unit[year]`` absorbs, kept for prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels._storage import stored
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block
from crcmodels.design.new_data import NewData
from crcmodels.exceptions import PredictionWarning
from crcmodels.numerics.types import Bools, Floats


@stored("tsls.UnitTrends")
@dataclass(frozen=True)
class UnitTrends:
    """Each unit's `slopes` on the sample's `variables`, and the units that leave one open."""

    unit: Labels
    variables: Block
    slopes: Floats
    undetermined: Bools

    def predict(self, data: NewData, variables: Block) -> Floats:
        """Return what the slopes add. Where one is open, only the sample's own rows are known."""
        unit, new = self.unit, variables.select(self.variables.names).values
        codes = data.codes(data.bound.unit or (), unit.levels)
        values = (self.slopes[:, codes] * new).sum(axis=0)
        unknown = self.undetermined[codes] & (codes >= 0) & ~np.isnan(values)
        if unknown.any():
            seen = pd.MultiIndex.from_arrays([unit.codes, *self.variables.values])
            unknown &= ~pd.MultiIndex.from_arrays([codes, *new]).isin(seen)
        if unknown.any():
            text = (
                f"The prediction is NaN in {counted(int(unknown.sum()), 'row')} of {unit.name} "
                f"{listed(unit.levels[np.unique(codes[unknown])])}, whose rows in the sample do "
                f"not determine a slope on {listed(self.variables.names)}."
            )
            data.notes.append(Note(text, PredictionWarning))
        return np.where(unknown, np.nan, values)
