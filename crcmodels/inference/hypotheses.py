"""Tests of linear restrictions."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from crcmodels._storage import stored
from crcmodels.inference.tidy import confidence_level, tidy
from crcmodels.numerics.types import Floats

_SINGULAR = 1e-12
# These classes keep Jupyter's MathJax from reading dollars in names as mathematics.
HTML_CLASSES = "crcmodels tex2jax_ignore mathjax_ignore"


@stored("WaldTest")
@dataclass(frozen=True, repr=False)
class WaldTest:
    """A χ² test. A statistic that cannot be computed is NaN, and `reason` says why.

    Attributes
    ----------
    name, null
        The test and its null hypothesis.
    stat
        The χ² statistic, also as `statistic`.
    df
        The number of restrictions.
    df_denom
        If set, the p-value compares ``stat / df`` with F(`df`, `df_denom`).
    """

    name: str
    null: str
    stat: float
    df: int
    df_denom: int | None = None
    reason: str | None = None

    @property
    def pval(self) -> float:
        """The p-value, also as `pvalue`."""
        if self.df_denom is None:
            return float(scipy.special.chdtrc(self.df, self.stat))
        return float(scipy.special.fdtrc(self.df, self.df_denom, self.fvalue))

    @property
    def fvalue(self) -> float:
        """The statistic divided by the number of restrictions."""
        return self.stat / max(self.df, 1)

    @property
    def statistic(self) -> float:
        """statsmodels' name for `stat`."""
        return self.stat

    pvalue = pval

    @property
    def df_num(self) -> int:
        """statsmodels' name for `df`."""
        return self.df

    @property
    def dist_name(self) -> str:
        """The distribution that gives the p-value, as linearmodels spells it."""
        return f"chi2({self.df})" if self.df_denom is None else f"F({self.df},{self.df_denom})"

    @property
    def critical_values(self) -> dict[str, float]:
        """The values of `stat` that reject at 10%, 5% and 1%."""
        sizes = np.array([0.1, 0.05, 0.01])
        if self.df_denom is None:
            values = scipy.special.chdtri(self.df, sizes)
        else:
            values = self.df * scipy.special.fdtri(self.df, self.df_denom, 1 - sizes)
        return {f"{size:.0%}": float(value) for size, value in zip(sizes, values, strict=True)}

    @property
    def outcome(self) -> str:
        """The statistic and p-value in one line."""
        if self.reason is not None:
            return f"NaN: {self.reason}"
        if self.df_denom is None:
            return f"chi2({self.df}) = {self.stat:.2f}, p = {self.pval:.4f}"
        return f"F({self.df}, {self.df_denom}) = {self.fvalue:.2f}, p = {self.pval:.4f}"

    def __repr__(self) -> str:
        return "\n".join([self.name, f"H0: {self.null}", self.outcome, *map(str, self._tables())])

    def _repr_html_(self) -> str:
        facts = {"Null hypothesis": self.null, "Result": self.outcome}
        return as_html(self.name, facts, self._tables())

    def _tables(self) -> list[pd.DataFrame]:
        """Return what else to display."""
        return []


@stored("FTest")
@dataclass(frozen=True, repr=False)
class FTest(WaldTest):
    """A Wald test whose `statistic` is `fvalue`, as in statsmodels' ``f_test``."""

    @property
    def statistic(self) -> float:
        """The F statistic."""
        return self.fvalue


def as_html(title: str, facts: Mapping[str, str], tables: Sequence[pd.DataFrame] = ()) -> str:
    """Display a test in a notebook, as a summary is displayed."""
    left = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{left('th', html.escape(label))}{left('td', html.escape(text, False))}</tr>"
        for label, text in facts.items()
    )
    head = f"<p><strong>{html.escape(title, False)}</strong></p><table>{rows}</table>"
    frames = "".join(table.to_html(float_format="{:.4f}".format, border=0) for table in tables)
    return f'<div class="{HTML_CLASSES}">{head}{frames}</div>'


def wald(name: str, null: str, gap: Floats, cov: Floats, df_denom: int | None) -> WaldTest:
    """Test that the expectation of `gap` is zero."""
    reason = None
    if not len(gap):
        reason = "there is nothing to test"
    elif not (np.isfinite(gap).all() and np.isfinite(cov).all()):
        reason = "the estimates or their covariance are not available"
    else:
        scale = np.sqrt(np.diag(cov).clip(min=1e-300))
        values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
        if values[0] > _SINGULAR * max(values[-1], 1):
            stat = float(((gap / scale) @ vectors) ** 2 @ (1 / values))
            return WaldTest(name, null, stat, len(gap), df_denom)
        reason = "the covariance is singular (too few clusters, or a redundant restriction)"
    return WaldTest(name, null, np.nan, len(gap), df_denom, reason)


def combine(matrix: Floats, params: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return linear combinations and their covariance. A NaN spoils only those that use it."""
    values = matrix @ np.nan_to_num(params)
    combined = matrix @ np.nan_to_num(cov) @ matrix.T
    values[(matrix != 0) @ np.isnan(params)] = np.nan
    unknown = (matrix != 0) @ np.isnan(np.diag(cov))
    combined[unknown] = combined[:, unknown] = np.nan
    return values, combined


@stored("TTest")
@dataclass(frozen=True, repr=False, eq=False)
class TTest:
    """Linear combinations of the coefficients, each tested against its value.

    Attributes
    ----------
    effect, sd
        The combinations and their standard errors, as in statsmodels.
    """

    labels: tuple[str, ...]
    effect: Floats
    sd: Floats
    value: Floats
    df: int | None

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return a tidy table. The statistic and p-value test the hypothesised values."""
        level = confidence_level(level, None, None)
        table = tidy(pd.Index(self.labels), self.effect - self.value, self.sd, self.df, level)
        table[["lower", "upper"]] += self.value[:, None]
        return table.assign(estimate=self.effect)

    @property
    def tvalue(self) -> Floats:
        """The t statistics, also as `stat` and `statistic`. A scalar for one restriction."""
        return self.tidy()["statistic"].to_numpy().squeeze()[()]

    @property
    def pvalue(self) -> Floats:
        """The p-values, also as `pval`. A scalar for one restriction."""
        return self.tidy()["pvalue"].to_numpy().squeeze()[()]

    stat = statistic = tvalue
    pval = pvalue

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the intervals of the combinations, one row for each."""
        return self.tidy(confidence_level(alpha, None, None))[["lower", "upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `tidy` under statsmodels' headings, also as `summary`."""
        t = "z" if self.df is None else "t"
        headings = ["coef", "std err", t, f"P>|{t}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return self.tidy(confidence_level(None, None, alpha)).set_axis(headings, axis=1)

    summary = summary_frame

    def __repr__(self) -> str:
        return repr(self.tidy())

    def _repr_html_(self) -> str:
        return as_html("t tests", {}, [self.tidy()])
