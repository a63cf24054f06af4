"""The base of tests whose p-value does not come from χ²."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pandas as pd

from crcmodels.inference.hypotheses import as_html


@dataclass(frozen=True, repr=False)
class DisplayedTest(ABC):
    """A statistic and its p-value. If they cannot be computed they are NaN, and `reason` says why.

    Attributes
    ----------
    name, null
        The test and its null hypothesis.
    """

    name: str
    null: str
    stat: float
    pval: float
    reason: str | None = None

    @property
    def statistic(self) -> float:
        """statsmodels' name for `stat`."""
        return self.stat

    @property
    def pvalue(self) -> float:
        """statsmodels' name for `pval`."""
        return self.pval

    @property
    def caution(self) -> str | None:
        """Why `pval` should not be taken at face value, if the data give a reason."""
        return None

    @abstractmethod
    def _rows(self) -> dict[str, tuple[float, float]]:
        """Return the statistics and their p-values, by label."""

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self._rows(), "index", columns=["statistic", "pvalue"])

    def _facts(self) -> dict[str, str]:
        facts = {"Null hypothesis": self.null, "NaN": self.reason, "Caution": self.caution}
        return {label: text for label, text in facts.items() if text}

    def __repr__(self) -> str:
        facts = (f"{label}: {text}" for label, text in self._facts().items())
        return "\n".join([self.name, *facts, self._table().to_string(float_format="{:.4f}".format)])

    def _repr_html_(self) -> str:
        return as_html(self.name, self._facts(), [self._table()])
