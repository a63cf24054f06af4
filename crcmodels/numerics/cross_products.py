"""Each group's cross products, computed once for any weights on the groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from crcmodels.numerics.groups import Groups
from crcmodels.numerics.types import Floats, Ints


class CrossProducts:
    """Σ c_g V_g'V_g for any weights c, where V_g holds group g's rows of `variables`.

    Each group's products are stored if that takes at most twice the memory of the rows. In shorter
    groups they would save no time, and the rows are kept.
    """

    def __init__(self, groups: Groups, variables: Floats) -> None:
        self._groups, self._size = groups, len(variables)
        self._summed = groups.size * self._size <= 2 * groups.rows
        if self._summed:
            self._values = np.empty((groups.size, self._size**2))
            for members, stack in _stacks(groups, variables):
                self._values[members] = (stack @ stack.swapaxes(1, 2)).reshape(len(members), -1)
        else:
            self._values = np.ascontiguousarray(variables)

    def total(self, weights: Floats) -> Floats:
        """Return the sum with these weights, one for each group."""
        if self._summed:
            return (weights @ self._values).reshape(self._size, self._size)
        return self._values * self._groups.spread(weights) @ self._values.T


def shortened(groups: Groups, variables: Floats) -> Floats:
    """Return as few rows for each group as have its cross products, (variables, groups, rows).

    They are the triangle of its QR decomposition, so no precision is lost.
    """
    rows = np.zeros((len(variables), groups.size, min(len(variables), groups.counts.max())))
    for members, stack in _stacks(groups, variables):
        triangles = np.asarray(np.linalg.qr(stack.swapaxes(1, 2), mode="r"))
        rows[:, members, : triangles.shape[1]] = triangles.transpose(2, 0, 1)
    return rows


def _stacks(groups: Groups, variables: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield the groups of each length, and their rows as (groups, variables, rows)."""
    for length in np.unique(groups.counts):
        members = np.flatnonzero(groups.counts == length)
        rows = groups.starts[members, None] + np.arange(length)
        yield members, variables.take(rows, axis=1).swapaxes(0, 1)
