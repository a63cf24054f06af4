"""What a table needs to know of one fit, read from our results or another library's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crcmodels.exceptions import OptionError

_CONSTANTS = ("const", "Intercept")


@dataclass(frozen=True)
class Column:
    """One fit. `table` is tidy, and the F statistics are by endogenous regressor."""

    estimator: str
    outcome: str
    table: pd.DataFrame
    nobs: int
    covariance: str
    n_units: int | None = None
    effects: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    clusters: str | None = None
    first_stage_f: Mapping[str, float] = field(default_factory=dict)
    hotelling: Mapping[str, float] = field(default_factory=dict)


class Reportable(ABC):
    """Results that describe themselves to tables."""

    @abstractmethod
    def __column__(self, level: float = 0.95) -> Column:
        """Describe the fit, with intervals at `level`."""


def column_of(results: Any, level: float) -> Column:
    """Read any supported results."""
    if isinstance(results, Reportable):
        return results.__column__(level)
    try:
        if all(hasattr(results, name) for name in ("params", "std_errors", "tstats", "model")):
            return _from_linearmodels(results, level)
        if all(hasattr(results, name) for name in ("params", "bse", "tvalues", "model")):
            return _from_statsmodels(results, level)
    except (AttributeError, TypeError, ValueError) as error:
        raise OptionError(
            f"compare cannot read this {type(results).__name__}. It takes models with one "
            "equation, whose data have not been removed."
        ) from error
    hint = " Call its fit() first." if hasattr(results, "fit") else ""
    raise OptionError(
        "compare takes fitted results of crcmodels, linearmodels or statsmodels, "
        f"not {type(results).__name__}.{hint}"
    )


def _tidy(names: Any, *columns: Any) -> pd.DataFrame:
    index = [str(name) for name in names]
    if sum(name in _CONSTANTS for name in index) == 1:
        index = ["Intercept" if name in _CONSTANTS else name for name in index]
    headings = ["estimate", "std_error", "statistic", "pvalue", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), index=index, columns=headings)


def _from_statsmodels(results: Any, level: float) -> Column:
    model, params = results.model, results.params
    if np.ndim(params) != 1:
        raise ValueError("The results have several equations.")
    names = list(params.index if isinstance(params, pd.Series) else model.data.param_names)
    names += [f"parameter {j}" for j in range(len(names), len(params))]
    numbers = results.params, results.bse, results.tvalues, results.pvalues
    covariance = str(getattr(results, "cov_type", ""))
    return Column(
        estimator=type(model).__name__,
        outcome=str(model.endog_names),
        table=_tidy(names, *numbers, results.conf_int(alpha=1 - level)),
        nobs=int(results.nobs if hasattr(results, "nobs") else len(model.endog)),
        covariance={"nonrobust": "unadjusted", "cluster": "clustered"}.get(covariance, covariance),
    )


def _from_linearmodels(results: Any, level: float) -> Column:
    model = results.model
    numbers = results.params, results.std_errors, results.tstats, results.pvalues
    table = _tidy(results.params.index, *numbers, results.conf_int(level))
    name, nobs = type(model).__name__, int(results.nobs)
    if hasattr(results, "entity_info"):
        entity, time = model.dependent.index.names
        labels = {"Entity": str(entity or "entity"), "Time": str(time or "time")}
        effects = tuple(labels.get(e, e) for e in getattr(results, "included_effects", ()))
        covariance = str(getattr(results, "_cov_type", "")).lower()
        units = int(results.entity_info["total"])
        return Column(name, str(model.dependent.vars[0]), table, nobs, covariance, units, effects)
    strength = {}
    if hasattr(results, "first_stage") and model.endog.shape[1]:
        for endog, row in results.first_stage.diagnostics.iterrows():
            # linearmodels' "f.stat" is a χ² statistic under a robust covariance.
            restrictions = model.instruments.shape[1] if row["f.dist"].startswith("chi2") else 1
            strength[str(endog)] = float(row["f.stat"]) / restrictions
    absorbed = getattr(getattr(model, "_absorb", None), "columns", ())
    return Column(
        estimator=name,
        outcome=str(model.dependent.cols[0]),
        table=table,
        nobs=nobs,
        covariance=str(results.cov_type),
        effects=tuple(map(str, absorbed)),
        first_stage_f=strength,
    )
