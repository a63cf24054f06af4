"""The order of periods, and moving along it within units."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from crcmodels._messages import counted, listed, quoted
from crcmodels.data import steps
from crcmodels.data.labels import Labels, comparable, positions_of
from crcmodels.exceptions import DataError
from crcmodels.numerics.types import Ints

_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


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


def _alphabetical_by_accident(levels: pd.Index) -> bool:
    """Whether names of months, or text with numbers, stand as ``pd.Categorical`` sorts them."""
    labels = levels.tolist()
    if len(labels) < 3 or not all(isinstance(label, str) for label in labels):
        return False
    if labels != sorted(labels) or _sorts_in_time(labels):
        return False
    numbered = len({re.sub(r"\d+", "0", label) for label in labels}) == 1
    return numbered or all(_MONTH.search(label) for label in labels)


def _with_known(period: Labels, known: pd.Index) -> Labels:
    """Return the periods of the dated rows, followed by each `known` one."""
    codes, at = period.codes[period.codes >= 0], positions_of(known, period.levels)
    if period.ordered or (at >= 0).all():
        return replace(period, codes=np.concatenate([codes, at]))
    # The rows' periods join the known ones, whose dtype may be another.
    at, levels = positions_of(period.levels, known), known
    if (new := at < 0).any():
        at[new] = len(known) + np.arange(new.sum())
        levels = comparable(known).append(comparable(period.levels[new]))
        if levels.dtype == object and levels.inferred_type != comparable(known).inferred_type:
            raise DataError(
                f"{period.name!r} held periods such as {quoted(known[0])} ({known.dtype}) in the "
                f"fit, but holds {quoted(period.levels[0])} ({period.levels.dtype}) in the new "
                "data. Convert it to the type of the fit."
            )
    return replace(period, codes=np.concatenate([at[codes], np.arange(len(known))]), levels=levels)


class Calendar:
    """Finds the row of the same unit a number of periods away.

    The calendar is the sorted set of the rows' periods and the `known` ones, those of a fit.
    `extended` says whether the rows add to those.
    """

    def __init__(self, unit: Labels, period: Labels, known: pd.Index, purpose: str) -> None:
        self._rows = np.flatnonzero((unit.codes >= 0) & (period.codes >= 0))
        dated = period.codes >= 0
        merged = _with_known(period, known)
        self._declared = merged.levels
        self._used = used = in_time_order(
            merged.take(merged.codes >= 0),
            purpose,
            ". If it is not the period, pass unit= and time=",
        )
        self.extended = used.size > len(known)
        self._length, self._periods = len(dated), used.size
        self._times = used.codes[self._rows if dated.all() else (np.cumsum(dated) - 1)[self._rows]]
        cells = unit.codes[self._rows].astype(np.int64) * used.size + self._times
        order = np.argsort(cells, kind="stable")
        self._rows, self._times, self._cells = self._rows[order], self._times[order], cells[order]
        self._earlier: dict[int, Ints] = {}
        check_one_row_each(unit, period, self._rows, purpose)

    def doubts(self) -> list[str]:
        """Say where the data do not bear out that each period is one step after the last."""
        name, levels = self._used.name, self._used.levels
        if not self._used.ordered:
            text = steps.uneven(levels, name)
        elif _alphabetical_by_accident(levels):
            text = (
                f"{name!r} is ordered, but only by the alphabet: {listed(levels, most=4)}. lag, "
                "lead and diff follow that order. List its categories in the order of time."
            )
        else:
            text = steps.skipped(levels, self._declared, name)
        moves = np.diff(self._times)
        within_units = moves[np.diff(self._cells) == moves]
        return [found for found in (steps.staggered(within_units, levels, name), text) if found]

    def earlier(self, steps: int) -> Ints:
        """Return, for each row, the row `steps` periods before it, or -1 if there is none."""
        if steps in self._earlier:
            return self._earlier[steps]
        positions = self._earlier[steps] = np.full(self._length, -1)
        if abs(steps) < self._periods and len(self._cells):
            wanted = self._cells - steps
            # Away from gaps and ends, the row is just that many places back.
            at = (np.arange(len(wanted)) - steps).clip(0, len(wanted) - 1)
            off = np.flatnonzero(self._cells[at] != wanted)
            at[off] = np.searchsorted(self._cells, wanted[off]).clip(max=len(wanted) - 1)
            inside = (self._times >= steps) & (self._times - steps < self._periods)
            found = inside & (self._cells[at] == wanted)
            positions[self._rows[found]] = self._rows[at[found]]
        return positions

    def unmatched(self) -> int:
        """Count the rows of the calendar for which some call of `earlier` has found no row."""
        lacking = np.logical_or.reduce([positions < 0 for positions in self._earlier.values()])
        return int(lacking.sum()) - (self._length - len(self._rows))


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
