"""The units of a panel: which are kept, their weights, and their clusters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed, quoted
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Design
from crcmodels.design.sample import zero_weights
from crcmodels.exceptions import DataError, DroppedUnitsWarning, IdentificationError
from crcmodels.formula.terms import Specification
from crcmodels.inference.plan import Plan
from crcmodels.models.base_model import check_clusters
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Bools, Floats


def slopes_by_default(spec: Specification) -> Specification:
    """Give every regressor a slope per unit if the formula has no brackets."""
    return spec if spec.varying or spec.endog else replace(spec, varying=spec.exog, exog=())


def units_of(design: Design) -> Labels:
    """Return the unit of a panel's design."""
    if design.unit is None:
        raise LookupError("This design has no unit.")
    return design.unit


def unit_weights(design: Design, groups: Groups) -> Floats:
    """Return each unit's share of the average: its mean weight, over the sum of those."""
    if design.weights is None:
        return np.full(groups.size, 1 / groups.size)
    means = groups.mean(design.weights.values[0])
    if not means.any():
        raise zero_weights(design.weights.names[0])
    return means / means.sum()


def plan_over_units(
    plan: Plan, design: Design, groups: Groups, weights: Floats
) -> tuple[Plan, Design]:
    """Tie a plan to a design whose elements are units, which are also the default clusters."""
    unit, clusters, codes = units_of(design), design.clusters, None
    if clusters is not None:
        codes = clusters.codes[groups.starts]
        if len(cut := np.flatnonzero(codes[unit.codes] != clusters.codes)):
            raise DataError(
                f"The clusters {clusters.name!r} cut across units: {unit.name} "
                f"{quoted(unit.levels[unit.codes[cut[0]]])} lies in more than one. Each unit must "
                "be inside one cluster, so cluster by the unit or by something coarser."
            )
    check_clusters(clusters or unit, plan)
    plan = plan.over(groups.size, codes)
    return replace(plan, informative=plan.count(weights > 0)), design.clustered_by_unit()


class Roster:
    """A design from which units are being dropped, and the reason for each."""

    def __init__(self, design: Design, dropped: pd.Series | None = None) -> None:
        self.design = design
        none = pd.Series([], index=units_of(design).levels[:0], dtype=object, name="reason")
        self.dropped = none if dropped is None else dropped
        self._unestimable: dict[str, list[object]] = {}

    @property
    def groups(self) -> Groups:
        """The units that are left."""
        return Groups.from_codes(units_of(self.design).codes)

    def exclude(self, flags: Bools, reason: str, *, remove: bool = True) -> None:
        """List the flagged units as left out, and `remove` their rows."""
        unit = units_of(self.design)
        new = pd.Series(reason, index=unit.levels[flags], dtype=object, name="reason")
        new = new[~new.index.isin(self.dropped.index)]
        if len(new):
            self.dropped = pd.concat([self.dropped, new]) if len(self.dropped) else new
        if remove:
            self.design = self.design.take(~flags[unit.codes])

    def drop(self, flags: Bools, reason: str, remedy: str) -> bool:
        """Drop the flagged units, which cannot be estimated, and say whether there were any."""
        if not flags.any():
            return False
        self._unestimable.setdefault(reason, []).extend(units_of(self.design).levels[flags])
        if flags.all():
            raise IdentificationError(f"No units are left to estimate. {self._tally()} {remedy}")
        self.exclude(flags, reason)
        return True

    def _tally(self) -> str:
        name = units_of(self.design).name
        return " ".join(
            f"For {name} {listed(units, most=4)}: {reason}."
            for reason, units in self._unestimable.items()
        )

    def notes(self) -> list[Note]:
        """Return the one warning about all the units that could not be estimated."""
        if not (count := sum(map(len, self._unestimable.values()))):
            return []
        text = f"Dropped {counted(count, 'unit')} that cannot be estimated (see dropped_units)."
        return [Note(f"{text} {self._tally()}", DroppedUnitsWarning)]
