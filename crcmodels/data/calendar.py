"""The order of periods, and moving along it within units."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from crcmodels._messages import counted, listed, quoted
from crcmodels.data.labels import Labels
from crcmodels.exceptions import DataError
from crcmodels.numerics.types import Ints


def in_time_order(period: Labels, purpose: str, remedy: str = "") -> Labels:
    """Return the periods with codes that ascend in time, or refuse text that may not."""
    if period.ordered:
        return period
    period = period.sorted()
    labels = period.levels.tolist()
    if any(isinstance(label, str) for label in labels) and not _sorts_in_time(labels):
        raise DataError(
            f"{purpose} needs the order of the periods, but {period.name!r} is text that may not "
            f"sort in time: {listed(labels, most=4)}. Convert it with pd.to_datetime or "
            f"pd.to_numeric, or make it an ordered Categorical{remedy}."
        )
    return period


def _sorts_in_time(labels: list[object]) -> bool:
    """Accept one pattern with one changing number, or with the year first, as in 2001-03."""
    pieces = [re.split(r"(\d+)", str(label)) for label in labels]
    if len({tuple(piece[::2]) for piece in pieces}) > 1:
        return False
    fields = [tuple(map(int, piece[1::2])) for piece in pieces]
    changing = sum(len(set(field)) > 1 for field in zip(*fields, strict=True))
    year_first = all(len(piece) > 1 and len(piece[1]) == 4 for piece in pieces)
    # Six or eight digits in a row are a date, which sorts only if it begins with its year.
    packed = [run for piece in pieces for run in piece[1::2] if len(run) in (6, 8)]
    if any(run[:2] not in ("18", "19", "20") for run in packed):
        return False
    return fields == sorted(set(fields)) and (changing <= 1 or year_first)


class Calendar:
    """Finds the row of the same unit a number of periods away.

    The calendar is the sorted set of the rows' periods and the `known` ones.
    """

    def __init__(self, unit: Labels, period: Labels, known: pd.Index, purpose: str) -> None:
        self._rows = np.flatnonzero((unit.codes >= 0) & (period.codes >= 0))
        dated, levels = period.codes >= 0, period.levels
        if not period.ordered and len(others := known[~known.isin(levels)]):
            levels = levels.append(others)
        codes = np.concatenate([period.codes[dated], levels.get_indexer(known)])
        used = in_time_order(
            replace(period, codes=codes, levels=levels).take(codes >= 0),
            purpose,
            ". If it is not the period, pass unit= and time=",
        )
        self._length, self._periods = len(dated), used.size
        self._times = used.codes[(np.cumsum(dated) - 1)[self._rows]]
        cells = unit.codes[self._rows].astype(np.int64) * used.size + self._times
        order = np.argsort(cells, kind="stable")
        self._rows, self._times, self._cells = self._rows[order], self._times[order], cells[order]
        check_one_row_each(unit, period, self._rows, purpose)

    def earlier(self, steps: int) -> Ints:
        """Return, for each row, the row `steps` periods before it, or -1 if there is none."""
        positions = np.full(self._length, -1)
        if abs(steps) < self._periods and len(self._cells):
            wanted = self._cells - steps
            at = np.searchsorted(self._cells, wanted).clip(max=len(wanted) - 1)
            inside = (self._times >= steps) & (self._times - steps < self._periods)
            found = inside & (self._cells[at] == wanted)
            positions[self._rows[found]] = self._rows[at[found]]
        return positions


def check_one_row_each(unit: Labels, period: Labels, order: Ints | slice, purpose: str) -> None:
    """Refuse a repeated (unit, period) pair. `order` sorts the rows by unit and period."""
    units, periods = unit.codes[order], period.codes[order]
    repeats = np.flatnonzero((units[1:] == units[:-1]) & (periods[1:] == periods[:-1]))
    if len(repeats):
        first = repeats[0]
        raise DataError(
            f"{purpose} needs one row for each unit and period, but {unit.name} "
            f"{quoted(unit.levels[units[first]])} has {period.name} "
            f"{quoted(period.levels[periods[first]])} more than once "
            f"({counted(len(repeats), 'repeated row')} in all). Drop or aggregate the "
            "duplicates, or name the right columns with unit= and time=."
        )
