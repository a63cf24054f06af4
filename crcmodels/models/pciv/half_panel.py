"""The half-panel jackknife of Dhaene and Jochmans (2015), for a fit without instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from crcmodels.models.pciv.core import Fit, Panel, PanelFit, Stage, combined
from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Floats, Ints

# Of the whole panel, its first half and its second.
FACTORS = (2, -0.5, -0.5)


def halves(panel: Panel) -> list[tuple[Ints, Groups]]:
    """Return the rows of each unit's first half and of its second, which gets any odd row."""
    groups = panel.groups
    if panel.times is None:
        raise LookupError("This panel has no calendar.")
    order, first = np.lexsort((panel.times, groups.codes)), groups.counts // 2
    early = np.arange(groups.rows) < groups.spread(groups.starts + first)
    return [(order[early], Groups(first)), (order[~early], Groups(groups.counts - first))]


def whole_and_halves(panel: Panel) -> list[Panel]:
    """Return the panels that `FACTORS` belong to."""
    return [panel, *(panel.take(*half) for half in halves(panel))]


class HalfPanelFit(PanelFit):
    """2b − (b_first + b_second)/2, with everything fitted again in each half.

    A coefficient that a half leaves open, such as a period's effect, cannot be corrected. It is
    set by least squares, given those that can.
    """

    def __init__(self, panel: Panel, multiplicity: Floats | None = None) -> None:
        super().__init__(panel, multiplicity)
        self.parts = [Fit(part, multiplicity) for part in whole_and_halves(panel)]
        own, common = (np.any([part.open[j] for part in self.parts], axis=0) for j in (0, 1))
        self.open = own, common
        corrected = np.tensordot(FACTORS, [part.unit_params for part in self.parts], 1)
        shared = np.tensordot(FACTORS, [part.common_params for part in self.parts], 1)

        panel, free = self.panel, own.all(axis=1)
        if panel.intercept:
            free[0] |= bool(panel.effects)
        self.unit_params, self.common_params = corrected * ~free[:, None], shared * ~common
        slopes = self.unit_params[panel.intercept :]
        left = panel.outcome - self.common_params @ panel.common
        left -= combined(panel.groups, panel.varying, slopes)
        if panel.intercept:
            ones = 1 if self.root is None else self.root
            left -= panel.groups.spread(self.unit_params[0]) * ones
        rest = replace(
            panel,
            intercept=panel.intercept and bool(free[0]),
            varying=panel.varying[free[panel.intercept :]],
            common=panel.common[common],
        )
        solution = Stage.of(rest, left[None], panel.endog, self.root).solution
        self.unit_params[free] = solution.unit_params[0]
        self.common_params[common] = solution.common_params[0]
        self.levels, self.residuals = solution.levels[0], solution.residuals[0]
