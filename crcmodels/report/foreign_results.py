"""Reading the results of linearmodels, statsmodels and pyfixest into a table's column."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crcmodels.exceptions import OptionError
from crcmodels.inference.covariance import WEAK_F
from crcmodels.report.column import CLASSICAL_F, Column, Reportable

_CONSTANTS = ("const", "Intercept")
_COVARIANCES = {
    "nonrobust": "unadjusted",
    "homoskedastic": "unadjusted",
    "iid": "unadjusted",
    "heteroskedastic": "robust",
    "hetero": "robust",
    "cluster": "clustered",
    "CRV1": "clustered",
}


def column_of(results: Any, level: float) -> Column:
    """Read any supported results."""
    if isinstance(results, Reportable):
        return results.__column__(level)
    readers = {
        ("params", "std_errors", "tstats", "model"): _from_linearmodels,
        ("params", "bse", "tvalues", "model"): _from_statsmodels,
        ("coef", "se", "tstat", "confint", "_depvar"): _from_pyfixest,
    }
    for names, read in readers.items():
        try:
            if all(hasattr(results, name) for name in names):
                return _judged(read(results, level))
        except (AttributeError, TypeError, ValueError) as error:
            raise OptionError(
                f"compare cannot read this {type(results).__name__}. It takes models with one "
                "equation, whose data have not been removed."
            ) from error
    hint = " Call its fit() first." if hasattr(results, "fit") else ""
    hint += " Pass its to_list()." if hasattr(results, "fetch_model") else ""
    raise OptionError(
        "compare takes fitted results of crcmodels, linearmodels, statsmodels or pyfixest, "
        f"not {type(results).__name__}.{hint}"
    )


def _judged(column: Column) -> Column:
    """Use our words for the covariance, and hold the first stage to our standard."""
    covariance = _COVARIANCES.get(column.covariance, column.covariance)
    weak = any(value < WEAK_F for value in column.first_stage_f.values())
    column = replace(column, covariance=covariance, cautions=("weak instruments",) * weak)
    return replace(column, first_stage_kind=CLASSICAL_F) if covariance == "unadjusted" else column


def _tidy(names: Any, *columns: Any) -> pd.DataFrame:
    index = [str(name) for name in names]
    if sum(name in _CONSTANTS for name in index) == 1:
        index = ["Intercept" if name in _CONSTANTS else name for name in index]
    headings = ["estimate", "std_error", "statistic", "pvalue", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), index=index, columns=headings)


def _clustered(column: Column, labels: Any) -> Column:
    """Name and count the clusters, given as one label for each row and way."""
    if labels is None:
        return column
    frame = pd.DataFrame(labels)
    names = [name for name in frame.columns if isinstance(name, str)]
    if frame.shape[1] > 1:
        return replace(column, clusters=", ".join(names) or "two-way")
    return replace(column, clusters="".join(names) or None, n_clusters=frame.nunique().item())


def _from_statsmodels(results: Any, level: float) -> Column:
    model, params = results.model, results.params
    if np.ndim(params) != 1:
        raise ValueError("The results have several equations.")
    names = list(params.index if isinstance(params, pd.Series) else model.data.param_names)
    names += [f"parameter {j}" for j in range(len(names), len(params))]
    numbers = results.params, results.bse, results.tvalues, results.pvalues
    column = Column(
        estimator=type(model).__name__,
        outcome=str(model.endog_names),
        table=_tidy(names, *numbers, results.conf_int(alpha=1 - level)),
        nobs=int(results.nobs if hasattr(results, "nobs") else len(model.endog)),
        covariance=str(getattr(results, "cov_type", "")),
        rsquared={"R²": results.rsquared} if hasattr(results, "rsquared") else {},
    )
    return _clustered(column, (getattr(results, "cov_kwds", None) or {}).get("groups"))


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
        units, outcome = int(results.entity_info["total"]), str(model.dependent.vars[0])
        # Its rsquared is that of the transformed model, whichever transformation that is.
        kind = "Within R²" if effects else "R²" if name.endswith(("PanelOLS", "PooledOLS")) else ""
        rsquared = {kind or f"R² ({name})": results.rsquared}
        return Column(name, outcome, table, nobs, covariance, units, effects, rsquared=rsquared)
    strength = {}
    if hasattr(results, "first_stage") and model.endog.shape[1]:
        for endog, row in results.first_stage.diagnostics.iterrows():
            # linearmodels' "f.stat" is a χ² statistic under a robust covariance.
            restrictions = model.instruments.shape[1] if row["f.dist"].startswith("chi2") else 1
            strength[str(endog)] = float(row["f.stat"]) / restrictions
    absorbed = getattr(getattr(model, "_absorb", None), "columns", ())
    column = Column(
        estimator=name,
        outcome=str(model.dependent.cols[0]),
        table=table,
        nobs=nobs,
        covariance=str(results.cov_type),
        effects=tuple(map(str, absorbed)),
        first_stage_f=strength,
        rsquared={"R²": results.rsquared},
    )
    return _clustered(column, results.cov_config.get("clusters"))


def _from_pyfixest(results: Any, level: float) -> Column:
    """pyfixest has no public names for most of this. Its own tables read the same attributes."""
    state, params = vars(results), results.coef()
    numbers = params, results.se(), results.tstat(), results.pvalue()
    effects = tuple(name.strip() for name in (state["_fixef"] or "").split("+") if name)
    clusters, strength = state.get("_clustervar") or [], state.get("_f_stat_1st_stage")
    endog = [name for name in params.index if name not in (state.get("_coefnames_z") or ())]
    rsquared = {"R²": state.get("_r2"), "Within R²": state.get("_r2_within")}
    return Column(
        estimator=str(state["_method"]),
        outcome=str(state["_depvar"]),
        table=_tidy(params.index, *numbers, results.confint(alpha=1 - level)),
        nobs=int(state["_N"]),
        covariance=str(state["_vcov_type_detail"]),
        effects=tuple(name.replace("^", ":") for name in effects),
        clusters=", ".join(clusters) or None,
        n_clusters=int(state["_G"][0]) if len(clusters) == 1 else None,
        first_stage_f={} if strength is None else dict.fromkeys(endog, float(strength)),
        rsquared={label: value for label, value in rsquared.items() if pd.notna(value)},
    )
