"""The expensive part of each draw, kept so that a fit's later tables need not repeat it.

A plan defines its draws, so they are kept for as long as that plan object lives. They are kept
here and not on the plan so that all fits share one limit on memory, and no pickle holds them.
Forgetting is always safe: a draw that is not kept is computed again.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from numpy.typing import NDArray

from crcmodels.inference.plan import Plan

MOST_BYTES = 256_000_000

Arrays: TypeAlias = dict[int, NDArray[Any]]


@dataclass
class Kept:
    """The arrays of one step under one plan, by draw."""

    arrays: Arrays = field(default_factory=dict)
    nbytes: int = 0

    def among(self, draws: Sequence[int]) -> Arrays:
        """Return those of `draws` that are kept."""
        return {draw: self.arrays[draw] for draw in draws if draw in self.arrays}


# By the plan's id and the step's key, from the least to the most recently used.
_ALL: dict[tuple[int, str], Kept] = {}


def of(plan: Plan, key: str) -> Kept:
    """Return what is kept of the step `key` under `plan`."""
    name = id(plan), key
    if (kept := _ALL.pop(name, None)) is None:
        kept = Kept()
        weakref.finalize(plan, _ALL.pop, name, None)
    _ALL[name] = kept
    return kept


def add(kept: Kept, arrays: Arrays) -> None:
    """Add to `kept`, and make room by forgetting the steps that were used least recently."""
    for array in arrays.values():
        array.flags.writeable = False
        kept.nbytes += array.nbytes
    kept.arrays.update(arrays)
    entries = _ALL.copy()
    total = sum(other.nbytes for other in entries.values())
    for name, other in entries.items():
        if total > MOST_BYTES and other is not kept:
            total -= other.nbytes
            _ALL.pop(name, None)
