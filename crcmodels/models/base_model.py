"""What all models share: a formula or arrays in, one estimation sample out."""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from crcmodels._messages import caller, listed
from crcmodels._storage import stored
from crcmodels.data import columns
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.design.blocks import Block, Design
from crcmodels.design.bound_formula import BoundFormula, prepare
from crcmodels.design.evaluate import check_finite
from crcmodels.design.sample import build_design
from crcmodels.exceptions import DataError, OptionError
from crcmodels.formula.parse import parse
from crcmodels.formula.terms import Specification
from crcmodels.inference.plan import Plan
from crcmodels.numerics.types import Ints


def callers_namespace() -> Mapping[str, Any]:
    """Return the variables that the user's line can see."""
    frame, _ = caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Model:
    """Base class of the models.

    Attributes
    ----------
    formula
        The formula, or None for a model built from arrays.
    """

    _panel: ClassVar[bool]
    formula: str | None
    _bound: BoundFormula
    _design: Design
    _names: tuple[str, ...] | None = None

    @classmethod
    def _parsed(cls, formula: str, data: Any, *taken: Any) -> tuple[Self, Specification, Source]:
        """Start a model from a formula. `_bind` finishes it. ``.`` skips the columns `taken`."""
        if not isinstance(formula, str):
            parse(formula)  # Its error explains swapped arguments better than the data's would.
        source = Source.of(data)
        model = cls.__new__(cls)
        model.formula = formula
        names = {option for option in taken if isinstance(option, str)}
        return model, parse(formula, [c for c in source.column_names if c not in names]), source

    def _bind(
        self,
        spec: Specification,
        source: Source,
        *,
        unit: Any,
        time: Any,
        weights: Any,
        derived: Sequence[str] | None = None,
    ) -> None:
        namespace = {} if self.formula is None else callers_namespace()
        self._bound = prepare(
            spec,
            source,
            namespace,
            unit=unit,
            time=time,
            weights=weights,
            panel=self._panel,
            derived=derived,
            bar_names_unit=self.formula is not None or not self._panel,
        )
        self._design = build_design(self._bound)

    @property
    def endog_names(self) -> str:
        """The name of the outcome, as statsmodels calls it."""
        return self._design.outcome.names[0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the regressors. On ``results.model``, exactly those of ``params``."""
        if self._names is not None:
            return list(self._names)
        design = self._design
        varying = design.varying.without(design.absorbed_slopes)
        return design.names(design.exog, varying, design.endog, design.derived)

    def __repr__(self) -> str:
        what = "arrays" if self.formula is None else repr(self.formula)
        return f"<{type(self).__name__} model of {what}, {self._design.nobs:,} rows; call fit()>"

    def __copy__(self) -> Self:
        model = type(self).__new__(type(self))
        vars(model).update(vars(self))
        return model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A model never changes, and a copy made as a pickle is would lose the unused columns.
        return copy.copy(self)

    def __replace__(self, *, exog_names: Sequence[str]) -> Self:
        """Return the copy of this model that results with these coefficients hold."""
        model = copy.copy(self)
        model._names = tuple(exog_names)
        return model

    @property
    def _origin(self) -> Origin:
        return Origin(self, self._bound, self._design)

    def _sample(self, clusters: Any, extras: Sequence[pd.Series] = ()) -> Design:
        """Return the design with the clusters and `extras`, on the rows where all are present."""
        design, labels, absent = self._design, None, {}
        if clusters is not None:
            series = self._aligned_clusters(clusters)
            labels = Labels.of(series, str(series.name))
            absent[labels.name] = labels.codes < 0
        names = tuple(str(series.name) for series in extras)
        values = np.array([columns.numbers(s, name) for s, name in zip(extras, names, strict=True)])
        absent |= {name: np.isnan(row) for name, row in zip(names, values, strict=True)}
        if any(flags[design.rows].any() for flags in absent.values()):
            design = build_design(self._bound, absent)
        if extras:
            design = replace(design, extras=Block(names, values[:, design.rows]))
            for name, row in zip(names, values, strict=True):
                check_finite(row[design.rows], name)
        if labels is not None:
            labels = labels.take(design.rows)
            alike = [note for note in labels.lookalikes() if note not in design.notes]
            design = replace(design, clusters=labels).noting(*alike)
        return design

    def _columns(self, value: Any, role: str) -> list[pd.Series]:
        """Align an option that holds one or several columns."""
        if isinstance(value, pd.DataFrame):
            parts = [value.iloc[:, j] for j in range(value.shape[1])]
        elif isinstance(value, list | tuple) and all(isinstance(v, str | pd.Series) for v in value):
            parts = list(value)
        else:
            parts = list(np.asarray(value).T) if np.ndim(value) == 2 else [value]
        roles = [role] if len(parts) == 1 else [f"{role}.{j}" for j in range(len(parts))]
        return [
            self._bound.source.aligned(part, name) for part, name in zip(parts, roles, strict=True)
        ]

    def _aligned_clusters(self, clusters: Any) -> pd.Series:
        if isinstance(clusters, list | tuple) and len(clusters) == 1:
            clusters = clusters[0]
        names = isinstance(clusters, list | tuple) and len(clusters) == 2
        wide = getattr(clusters, "shape", ())[1:] > (1,) or isinstance(clusters, pd.MultiIndex)
        if names or wide:
            raise OptionError("Clustering in more than one way is not available. Pass one column.")
        return self._bound.source.aligned(clusters, "clusters")


@stored("Origin")
@dataclass(frozen=True)
class Origin:
    """What a fit is given of its model: the model, its formula, and its design before screening."""

    model: Model
    bound: BoundFormula
    design: Design


def check_clusters(labels: Labels | None, plan: Plan) -> None:
    """Refuse a single cluster, which says nothing about the variance."""
    if labels is not None and labels.size < 2 and plan.cov_type != "none":
        raise DataError(
            f"{labels.name!r} has a single cluster in the sample ({listed(labels.levels)}), and "
            "standard errors need several. Cluster more finely, or pass cov_type='none'."
        )


def plan_over_rows(plan: Plan, design: Design) -> Plan:
    """Tie a plan to a design whose elements are rows."""
    check_clusters(design.clusters, plan)
    codes = None if design.clusters is None else design.clusters.codes
    if codes is None and plan.cov_type == "bootstrap":
        codes = _canonical_positions(design)
    return plan.over(design.nobs, codes)


def _canonical_positions(design: Design) -> Ints:
    """Number the rows by their values, so that a seed draws the same rows in any row order."""
    blocks = [design.weights, design.extras, design.exog, design.varying, design.derived]
    blocks += [design.instruments, design.endog, design.outcome]
    keys = [row for block in blocks if block is not None for row in block.values]
    distinct = len(np.unique(keys[-1])) == design.nobs
    positions = np.empty(design.nobs, dtype=np.intp)
    positions[np.lexsort(keys[-1:] if distinct else keys)] = np.arange(design.nobs)
    return positions
