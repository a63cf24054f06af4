"""A panel's design as the statistics about its unit slopes read it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crcmodels._messages import Note
from crcmodels.data.calendar import in_time_order
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design
from crcmodels.exceptions import DataError, InferenceWarning
from crcmodels.models.panel.periods import period_of
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.serial_covariance import Timeline
from crcmodels.numerics.two_stage import Pooled, TwoStage
from crcmodels.numerics.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """A design, with all its `common` regressors, and the `controls` that are never pooled."""

    design: Design
    common: Floats
    controls: tuple[str, ...]

    def among(self, units: Bools) -> Layout:
        """Keep the flagged units."""
        if units.all():
            return self
        rows = units[units_of(self.design).codes]
        return replace(self, design=self.design.take(rows), common=self.common[:, rows])

    @cached_property
    def groups(self) -> Groups:
        """The units."""
        return Groups.from_codes(units_of(self.design).codes)

    @property
    def effects(self) -> tuple[tuple[Ints, int], ...]:
        """The codes and the number of levels of each absorbed effect."""
        return tuple((labels.codes, labels.size) for labels in self.design.effects)

    @cached_property
    def period(self) -> Labels | None:
        """The period, if it changes within some unit."""
        period = period_of(self.design)
        if period is None or np.all(np.diff(period.codes)[np.diff(self.groups.codes) == 0] == 0):
            return None
        return period

    @cached_property
    def times(self) -> Ints | None:
        """Each row's period, numbered in time order, or None if that order is unknown."""
        try:
            return None if self.period is None else in_time_order(self.period, "").codes
        except DataError:
            return None

    @property
    def places(self) -> Ints:
        """`times` if they are known; else the periods in any order, or each unit's row numbers."""
        if self.period is None:
            return np.arange(self.groups.rows) - self.groups.starts[self.groups.codes]
        return self.period.codes if self.times is None else self.times

    @cached_property
    def timeline(self) -> Timeline:
        """The rows' places in time."""
        ordered = self.times is not None
        return Timeline(self.groups, self.places, intercept=self.design.intercept, ordered=ordered)

    def order_notes(self) -> list[Note]:
        """Warn if serial correlation cannot be allowed for."""
        if self.times is not None:
            return []
        cause = "the model has no period. If the rows follow each other in time, pass time="
        if self.period is not None:
            cause = (
                f"{self.period.name!r} is text that may not sort in time. Make it numeric, a date "
                "or an ordered Categorical, or name the period with time="
            )
        text = f"Statistics about single units do not allow for serial correlation, as {cause}."
        return [Note(text, InferenceWarning)]

    def pooled(self, own: Block, weights: Floats | None, *, intercepts: bool) -> TwoStage:
        """Fit one slope for all units, but for the variables `own`.

        Its regressors are `common`, the rest of ``design.varying``, and ``design.endog``.
        """
        design = self.design
        exog = np.concatenate([self.common, design.varying.without(own.names).values])
        variables = design.outcome.values[0], exog, design.endog.values, design.instruments.values
        slopes = own.values if len(own) else None
        return TwoStage(Pooled(*variables, self.groups, intercepts, self.effects, weights, slopes))
