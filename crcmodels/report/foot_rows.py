"""The rows of statistics at the foot of a comparison. One row holds one kind of statistic."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from crcmodels._options import one_of
from crcmodels.exceptions import CRCError
from crcmodels.report.column import Column, Reportable
from crcmodels.report.escaping import joined
from crcmodels.report.grid import Cell, Figure, Row, fixed

_DEFAULT = ("outcome", "nobs", "units", "effects", "first_stage_f", "covariance", "clusters")
# Cells by the row's label and the regressor, if the statistic has one.
_Cells = Mapping[tuple[str, str | None], Cell]


@dataclass(frozen=True)
class Foot:
    """The fits of a table, their columns, and how to label names and print numbers."""

    fits: Sequence[Any]
    columns: Sequence[Column]
    labels: Callable[[str], str]
    digits: int
    level: float

    def rows(self, stats: Sequence[str] | None) -> list[Row]:
        """Return the rows of `stats` that some column fills. Nothing else is computed."""
        if stats is None:
            stats = _DEFAULT[len({column.outcome for column in self.columns}) == 1 :]
        readers: dict[str, Callable[[Any, Column], _Cells]] = {
            "outcome": lambda _, c: {("Outcome", None): self.labels(c.outcome)},
            "estimator": lambda _, c: {("Estimator", None): c.estimator},
            "nobs": lambda _, c: {("Observations", None): f"{c.nobs:,}"},
            "units": self._units,
            "effects": self._effects,
            "first_stage_f": lambda _, c: _by_term(c.first_stage_kind, c.first_stage_f, 2),
            "hotelling": lambda _, c: _by_term("Hotelling statistic", c.hotelling, 2),
            "covariance": lambda _, c: {("Covariance", None): c.covariance},
            "clusters": self._clusters,
            "rsquared": self._rsquared,
            "spread": self._spread,
            "homogeneity": self._homogeneity,
            "hausman": self._hausman,
            "weak_iv_interval": self._weak_iv_interval,
        }
        chosen = [readers[one_of("stats", key, readers)] for key in stats]
        return [row for read in chosen for row in self._aligned(read) if any(row[1:])]

    def _aligned(self, read: Callable[[Any, Column], _Cells]) -> list[Row]:
        cells = [read(fit, column) for fit, column in zip(self.fits, self.columns, strict=True)]
        keys = dict.fromkeys(key for column in cells for key in column)
        several = len({term for _, term in keys}) > 1
        return [
            [
                joined(title, " (", self.labels(term), ")") if several and term else title,
                *(column.get((title, term), "") for column in cells),
            ]
            for title, term in keys
        ]

    def _units(self, fit: Any, column: Column) -> _Cells:
        counts = {"Units": column.n_units, "Movers": column.n_movers}
        return {(title, None): f"{count:,}" for title, count in counts.items() if count}

    def _effects(self, fit: Any, column: Column) -> _Cells:
        own = [self.labels(name) for name in column.effects]
        every = (self.labels(name) for other in self.columns for name in other.effects)
        return {(joined(name, " effects"), None): "Yes" if name in own else "No" for name in every}

    def _clusters(self, fit: Any, column: Column) -> _Cells:
        name, count = self.labels(column.clusters or ""), column.n_clusters
        text = name if count is None else joined(name, f" ({count:,})") if name else f"{count:,}"
        return {("Clusters", None): text}

    def _rsquared(self, fit: Any, column: Column) -> _Cells:
        values = column.rsquared
        if isinstance(fit, Reportable):
            names = {"R²": "rsquared", "Within R²": "rsquared_within"}
            values = {label: getattr(fit, name, math.nan) for label, name in names.items()}
            values = values if column.effects else {"R²": values["R²"]}
        return {(k, None): fixed(v, self.digits) for k, v in values.items() if not math.isnan(v)}

    def _spread(self, fit: Any, column: Column) -> _Cells:
        if (table := _asked(fit, "heterogeneity")) is None:
            return {}
        title, net = "Std. dev. net of noise", table["sd_net"]
        return {
            **_by_term("Std. dev. of slopes", table["sd"], self.digits),
            **_by_term(title, net, self.digits),
            **{(title, term): "all noise" for term in net.index[net == 0]},
        }

    def _homogeneity(self, fit: Any, column: Column) -> _Cells:
        if (test := _asked(fit, "homogeneity_test")) is None:
            return {}
        pvalues = {"Equal slopes, p-value": test.pval}
        if test.caution:
            pvalues["Equal slopes, permutation p-value"] = test.swapped_pval
        return {(title, None): fixed(p, self.digits) for title, p in pvalues.items()}

    def _hausman(self, fit: Any, column: Column) -> _Cells:
        if (test := _asked(fit, "hausman")) is None:
            return {}
        return {("Hausman test, p-value", None): fixed(test.pval, self.digits)}

    def _weak_iv_interval(self, fit: Any, column: Column) -> _Cells:
        if (pieces := _asked(fit, "weak_iv_interval", level=self.level)) is None:
            return {}
        spelt = [f"[{fixed(a, self.digits)}, {fixed(b, self.digits)}]" for a, b in pieces]
        text = " or ".join(spelt).replace("[-inf", "(-∞").replace("inf]", "∞)") or "empty"
        title = f"Weak-IV-robust {100 * self.level:g}% interval"
        # It belongs to the corrected estimate, which an uncorrected column does not show.
        corrected = hasattr(fit, "unit_params")
        return {(f"{title}, corrected PCIV" if corrected else title, None): Figure(text)}


def _by_term(title: str, values: Mapping[str, float], digits: int) -> _Cells:
    return {(title, term): fixed(value, digits) for term, value in values.items()}


def _asked(fit: Any, name: str, **options: Any) -> Any:
    """Return an attribute of our results, or a method's answer; None if this fit has none."""
    if not isinstance(fit, Reportable) or not hasattr(type(fit), name):
        return None
    try:
        found = getattr(fit, name)
        return found(**options) if callable(found) else found
    except CRCError:
        return None
