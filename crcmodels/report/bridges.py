"""Making our results known to stargazer and maketables, once the user imports either."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from crcmodels.report.column import Reportable


def watch_for_table_libraries() -> None:
    """Register with each library when it is imported. Importing them here would take seconds."""
    register_post_import_hook(_join_stargazer, "stargazer.stargazer")
    register_post_import_hook(_join_maketables, "maketables.extractors")


def _join_stargazer(module: ModuleType) -> None:
    # This is all that stargazer's register_class does, and that may not be imported yet.
    getattr(module, "RESULTS_CLASSES", {})[Reportable] = _for_stargazer


def _for_stargazer(results: Reportable) -> dict[str, Any]:
    column = results.__column__()
    table = column.table
    undefined = ("r2", "r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value")
    return dict.fromkeys((*undefined, "degree_freedom", "degree_freedom_resid")) | {
        "dependent_variable": column.outcome,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["estimate"],
        "cov_std_err": table["std_error"],
        # Stargazer gives three stars to whatever is not above its thresholds, as NaN is not.
        "p_values": table["pvalue"].fillna(1),
        "conf_int_low_values": table["lower"],
        "conf_int_high_values": table["upper"],
        "nobs": column.nobs,
        "ngroups": None if column.n_units is None else str(column.n_units),
    }


def _join_maketables(module: ModuleType) -> None:
    """Go ahead of its statsmodels reader, which gets our numbers right but misses the effects."""
    reader: Any = getattr(module, "StatsmodelsExtractor", None)
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if reader is None or not isinstance(registry, list):
        return

    class Extractor(reader):  # type: ignore[misc]
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, Reportable)

        def fixef_string(self, model: Reportable) -> str | None:
            return "+".join(model.__column__().effects) or None

        def vcov_info(self, model: Reportable) -> dict[str, Any]:
            column = model.__column__()
            return {"vcov_type": column.covariance, "clustervar": column.clusters}

        def stat(self, model: Reportable, key: str) -> Any:
            if key != "se_type":
                return super().stat(model, key)
            column = model.__column__()
            return f"by: {column.clusters}" if column.clusters else column.covariance

        def default_stat_keys(self, model: Any) -> list[str]:
            return ["N", "se_type"]

    registry.insert(0, Extractor())
