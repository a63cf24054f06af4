"""What a table needs to know of one fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

CLASSICAL_F = "First-stage F (classical)"


@dataclass(frozen=True)
class Column:
    """One fit. `table` is tidy, and the F statistics are by endogenous regressor.

    Attributes
    ----------
    first_stage_kind
        The label of `first_stage_f`. Fits share a row only if it is the same statistic. The
        default is the pooled first stage's Wald F, robust or clustered as the fit is.
    rsquared
        Each R² that another library's results give, by its label.
    cautions
        The fit's warnings, each in a few words.
    n_movers
        The units that the average is over, if the others only serve as controls.
    """

    estimator: str
    outcome: str
    table: pd.DataFrame
    nobs: int
    covariance: str
    n_units: int | None = None
    effects: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    clusters: str | None = None
    n_clusters: int | None = None
    first_stage_f: Mapping[str, float] = field(default_factory=dict)
    first_stage_kind: str = "First-stage F"
    hotelling: Mapping[str, float] = field(default_factory=dict)
    rsquared: Mapping[str, float] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    n_movers: int | None = None


class Reportable(ABC):
    """Results that describe themselves to tables."""

    @abstractmethod
    def __column__(self, level: float = 0.95) -> Column:
        """Describe the fit, with intervals at `level`."""
