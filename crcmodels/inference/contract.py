"""What every estimator offers.

An estimator gives each of its elements (units or rows) a multiplicity c in every sum that it
takes. The bootstrap draws the multiplicities, the jackknife zeroes some, and the analytic
covariance differentiates with respect to them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from crcmodels.numerics.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Estimate:
    """Estimates θ, NaN where the data leave one open, and perhaps their scores.

    The scores, (estimates, elements), are c_i ∂θ/∂c_i. Arithmetic carries them along.
    """

    params: Floats
    scores: Floats | None = None

    @classmethod
    def joined(cls, parts: Sequence[Estimate]) -> Estimate:
        """Put several estimates in one vector."""
        scores = [part.scores for part in parts if part.scores is not None]
        params = np.concatenate([part.params for part in parts])
        return cls(params, np.concatenate(scores) if len(scores) == len(parts) else None)

    def __getitem__(self, which: Ints | Bools | slice) -> Estimate:
        return Estimate(self.params[which], None if self.scores is None else self.scores[which])

    @classmethod
    def constant(cls, value: float) -> Estimate:
        """Return a known number, for use in arithmetic."""
        return cls(np.array([value]), np.zeros((1, 1)))

    def __add__(self, other: Estimate) -> Estimate:
        if self.scores is None or other.scores is None:
            return Estimate(self.params + other.params)
        return Estimate(self.params + other.params, self.scores + other.scores)

    def __sub__(self, other: Estimate) -> Estimate:
        return self + other * Estimate.constant(-1)

    def __mul__(self, other: Estimate) -> Estimate:
        if self.scores is None or other.scores is None:
            return Estimate(self.params * other.params)
        scores = self.scores * other.params[:, None] + self.params[:, None] * other.scores
        return Estimate(self.params * other.params, scores)

    def combined(self, matrix: Floats) -> Estimate:
        """Return linear combinations."""
        return Estimate(matrix @ self.params, None if self.scores is None else matrix @ self.scores)

    def total(self) -> Estimate:
        """Return the sum."""
        return self.combined(np.ones((1, len(self.params))))

    @property
    def influence(self) -> Floats:
        """The scores, which must have been asked for."""
        if self.scores is None:
            raise LookupError("This estimate was computed without its scores.")
        return self.scores


# Called with the multiplicities (None for all ones) and with whether scores are wanted.
Estimator: TypeAlias = Callable[[Floats | None, bool], Estimate]
# The expensive part of a draw: from the multiplicities to one array.
Step: TypeAlias = Callable[[Floats], NDArray[Any]]


@dataclass(frozen=True)
class Staged:
    """An estimator whose draws are split into an expensive step and a cheap finish.

    Attributes
    ----------
    whole
        The ordinary estimator. It serves the full sample, and any draw that needs scores.
    start
        Does the work that all draws share, and returns the step. It is called once, in the
        calling process, and only if some draw has not been kept.
    finish
        Turns the step's array, which it must not change, and the multiplicities into estimates.
    key
        Names the step. Its arrays are kept, memory allowing, and a later run with the same `Plan`
        object and key only finishes them. So on one plan, a key must always mean the same step on
        the same data. None keeps nothing.
    """

    whole: Estimator
    start: Callable[[], Step]
    finish: Callable[[NDArray[Any], Floats], Estimate]
    key: str | None = None

    def __call__(self, multiplicity: Floats | None, scores: bool) -> Estimate:
        """Run the ordinary estimator."""
        return self.whole(multiplicity, scores)
