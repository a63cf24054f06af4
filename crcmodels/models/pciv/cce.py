"""Common correlated effects (Pesaran 2006): each unit's own slopes on the periods' means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from crcmodels._messages import Note, counted, listed
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design
from crcmodels.design.new_data import NewData
from crcmodels.exceptions import OptionError, SpecificationWarning
from crcmodels.inference.contract import Estimate
from crcmodels.models.pciv.averages import Method, estimate
from crcmodels.models.pciv.core import Panel
from crcmodels.numerics.groups import sum_by
from crcmodels.numerics.orthogonal import COLLINEAR, Basis
from crcmodels.numerics.types import Floats, Ints

_PREFIX = "period mean of "
# In a period with fewer units, a unit's own outcome is much of the mean that it is regressed on.
_FEW_UNITS = 5


def require_period(design: Design) -> Labels:
    """Return the period, without which there are no means."""
    if design.period is None:
        raise OptionError(
            "cce=True averages over the units in each period, so it needs the period. Pass time=, "
            "or give the data a (unit, period) index."
        )
    return design.period


def with_means(design: Design) -> Design:
    """Add the periods' means of the outcome, regressors and instruments, as absorbed unit slopes.

    Net of its mean, a regressor moves with the instrument net of its own. So without the
    instruments' means, what all units share of an instrument would drown the first stage.

    A regressor that is the same for all units, such as a trend, is its own mean. It adds none,
    and nor does a mean that such regressors or earlier means span.
    """
    period = require_period(design)
    variables = _averaged(design)
    counts = np.bincount(period.codes)
    means = sum_by(period.codes, variables.values, period.size) / counts
    pairs = zip(variables.values, means, strict=True)
    shared = np.array(
        [np.std(v - mean[period.codes]) <= COLLINEAR * np.std(v) for v, mean in pairs]
    )
    # What is the same for all units takes the place of a mean only if each has a slope on it.
    own = shared & np.isin(variables.names, design.varying.names)
    moves = means.std(axis=1) > COLLINEAR * variables.values.std(axis=1)
    new = np.flatnonzero(~shared & moves)
    new = new[Basis.of(np.vstack([means[own], means[new]]), design.intercept).kept[own.sum() :]]
    block = Block(tuple(_PREFIX + variables.names[j] for j in new), means[new][:, period.codes])
    design = replace(
        design,
        varying=Block.stacked(design.varying, block),
        absorbed_slopes=(*design.absorbed_slopes, *block.names),
    )
    if not (thin := (counts < _FEW_UNITS) & (counts < counts.max())).any():
        return design
    text = (
        f"{counted(int(thin.sum()), 'period')} ({listed(period.levels[thin], most=4)}) with fewer "
        f"than {_FEW_UNITS} rows: there the CCE means are mostly the units' own values, which "
        "biases their slopes. Leave those periods out of the data."
    )
    return design.noting(Note(text, SpecificationWarning, "thin periods"))


def _averaged(design: Design) -> Block:
    blocks = design.outcome, design.varying, design.endog, design.exog, design.instruments
    return Block.stacked(*blocks)


def mean_names(design: Design) -> tuple[str, ...]:
    """Name the means that `with_means` added."""
    return tuple(name for name in design.absorbed_slopes if name.startswith(_PREFIX))


def from_scratch(
    design: Design,
    method: Method,
    panel: Panel,
    own: Ints,
    common: Ints,
    multiplicity: Floats | None,
    scores: bool,
) -> Estimate:
    """Fit and report, with the periods' means taken over the units of `multiplicity`."""
    if multiplicity is not None:
        period, names, varying = require_period(design), mean_names(design), panel.varying.copy()
        counts = panel.groups.spread(multiplicity)
        totals = np.bincount(period.codes, counts).clip(min=1)
        weights = counts / totals[period.codes] - 1 / np.bincount(period.codes)[period.codes]
        variables = _averaged(design)
        for name in names:
            values = variables.values[variables.names.index(name.removeprefix(_PREFIX))]
            change = np.bincount(period.codes, weights * values)[period.codes]
            varying[design.varying.names.index(name)] += change
        panel = replace(panel, varying=varying)
    return estimate(method, panel, own, common, multiplicity, scores)


def means_for(data: NewData, design: Design) -> Block:
    """Return the sample's means in the periods of new rows: NaN in a period that it lacks."""
    block, period = design.varying.select(mean_names(design)), require_period(design)
    means = np.full((len(block), period.size + 1), np.nan)
    means[:, period.codes] = block.values
    return Block(block.names, means[:, data.codes(data.bound.period or (), period.levels)])
