"""The options that shape a fit, and the queries that they stand for."""

from __future__ import annotations

from dataclasses import dataclass, replace

from crcmodels._storage import stored
from crcmodels.design.blocks import Design
from crcmodels.models.gcrc.averaging import Averaging
from crcmodels.models.gcrc.core import Problem, Query, Ranges
from crcmodels.models.gcrc.screening import problem_of


@stored("gcrc.Settings")
@dataclass(frozen=True)
class Settings:
    """How the ranks are found ("cells", "quantile" or "given"), smoothed and averaged."""

    ranks: str
    quantiles: int
    kernel: str
    averaging: Averaging
    degree: int = 0

    def problem(self, design: Design) -> Problem:
        """Return the arrays of `design`."""
        return problem_of(design, self.ranks, self.kernel, self.quantiles)

    def over(self, ranges: Ranges) -> Settings:
        """Return these settings for other ranks."""
        return replace(self, averaging=replace(self.averaging, ranges=ranges))

    def query(self, bandwidth: float, ranges: Ranges | None = None) -> Query:
        """Return the average over `ranges`, by default the whole one."""
        return replace(self.averaging.query(bandwidth, ranges), degree=self.degree)

    def parts(self, bandwidth: float) -> list[Query]:
        """Return the average over each interval, if there are several."""
        ranges = self.averaging.ranges
        return [self.query(bandwidth, (part,)) for part in ranges if len(ranges) > 1]
