"""Finding the calendar of a panel, however the formula names it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from crcmodels.data.calendar import in_time_order
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Design
from crcmodels.exceptions import DataError
from crcmodels.models.panel.roster import units_of
from crcmodels.numerics.types import Bools, Ints


def period_of(design: Design) -> Labels | None:
    """Return the period, in time order if its labels allow.

    Unless the named period tells a unit's rows apart, an effect or a categorical regressor that
    nearly does so is taken for it. So ``C(year)`` and ``| state + region:year`` are read as
    ``| state + year`` is.
    """
    unit, named = units_of(design), design.period
    if named is not None and (_changes(named.codes) | _changes(unit.codes)).all():
        return named
    for labels in chain(*map(_parts, design.effects), _categoricals(design)):
        enough = 0.9 * design.nobs
        if unit.size * labels.size >= enough:
            cells = unit.codes.astype(np.int64) * labels.size + labels.codes
            if 1 + np.count_nonzero(_changes(np.sort(cells))) >= enough:
                return labels
    return named


def times_of(design: Design) -> Labels | None:
    """Return the period with codes that ascend in time, or None if their order is unknown."""
    period = period_of(design)
    try:
        return period and in_time_order(period, "")
    except DataError:
        return None


def _changes(codes: Ints) -> Bools:
    return codes[1:] != codes[:-1]


def _parts(labels: Labels) -> Iterator[Labels]:
    """Take an interaction such as ``region:year`` apart, and then yield it whole."""
    if labels.levels.nlevels > 1:
        for j, name in enumerate(labels.levels.names):
            part = Labels.of(labels.levels.get_level_values(j).to_series(), str(name))
            yield replace(part, codes=part.codes[labels.codes])
    yield labels


def _categoricals(design: Design) -> Iterator[Labels]:
    """Recover from their dummies the categorical regressors that have a level for each period."""
    positions = {name: j for j, name in enumerate(design.exog.names)}
    for factor, levels in design.encoding.levels.items():
        if 2 * len(levels) * units_of(design).size < design.nobs:
            continue
        columns = [
            positions.get(f"{factor}[T.{level}]", positions.get(f"{factor}[{level}]"))
            for level in levels
        ]
        codes = np.full(design.nobs, columns.index(None) if None in columns else 0)
        for code, column in enumerate(columns):
            if column is not None:
                codes[design.exog.values[column] != 0] = code
        yield Labels(factor, codes, levels).take(slice(None))
