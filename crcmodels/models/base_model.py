"""What all models share: a formula or arrays in, one estimation sample out."""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from crcmodels._messages import Note, caller, listed
from crcmodels._options import WHAT_TO_USE_INSTEAD
from crcmodels._storage import stored
from crcmodels.data import columns
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.data.series import as_series, take_or_missing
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
    _ways_to_cluster: ClassVar[int] = 1
    formula: str | None
    _bound: BoundFormula
    _design: Design
    _names: tuple[str, ...] | None = None
    # On the model that results hold, the design that they were fitted on.
    _fitted: Design | None = None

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
        return (self._fitted or self._design).outcome.names[0]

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

    def __replace__(self, *, exog_names: Sequence[str], fitted: Design | None = None) -> Self:
        """Return the copy of this model that results with these coefficients hold."""
        model = copy.copy(self)
        model._names, model._fitted = tuple(exog_names), fitted or self._fitted
        return model

    @property
    def _origin(self) -> Origin:
        return Origin(self, self._bound, self._design)

    def _sample(self, clusters: Any, extras: Sequence[pd.Series] = ()) -> Design:
        """Return the design with the clusters and `extras`, on the rows where all are present."""
        design = self._design
        notes: list[Note] = []
        ways = [Labels.of(way, str(way.name)) for way in self._aligned_clusters(clusters, notes)]
        absent = {labels.name: labels.codes < 0 for labels in ways}
        names = tuple(str(series.name) for series in extras)
        values = np.array([columns.numbers(s, name) for s, name in zip(extras, names, strict=True)])
        absent |= {name: np.isnan(row) for name, row in zip(names, values, strict=True)}
        if any(flags[design.rows].any() for flags in absent.values()):
            design = build_design(self._bound, absent)
        if extras:
            design = replace(design, extras=Block(names, values[:, design.rows]))
            for name, row in zip(names, values, strict=True):
                check_finite(row[design.rows], name)
        if ways:
            ways = [labels.take(design.rows) for labels in ways]
            notes += [note for way in ways for note in way.lookalikes() if note not in design.notes]
            second = ways[1] if len(ways) > 1 else None
            design = replace(design, clusters=ways[0], other_clusters=second).noting(*notes)
        return design

    def _columns(self, value: Any, role: str, notes: list[Note] | None = None) -> list[pd.Series]:
        """Align an option that holds one or several columns, as `Source.aligned` does one."""
        if isinstance(value, pd.MultiIndex):
            parts = [value.get_level_values(j) for j in range(value.nlevels)]
        elif isinstance(value, pd.DataFrame):
            parts = [value.iloc[:, j] for j in range(value.shape[1])]
        elif hasattr(value, "columns") and not isinstance(value, pd.Series):
            source = Source.of(value)
            parts = [pd.Index(source.column(name), name=name) for name in source.column_names]
        elif isinstance(value, list | tuple) and len(value) < self._design.nobs:
            several = all(isinstance(item, str) or np.ndim(item) for item in value)
            parts = list(value) if value and several else [value]
        else:
            parts = list(np.asarray(value).T) if np.ndim(value) == 2 else [value]
        roles = [role] if len(parts) == 1 else [f"{role}.{j}" for j in range(len(parts))]
        return [self._aligned(part, name, notes) for part, name in zip(parts, roles, strict=True)]

    def _aligned(self, value: Any, role: str, notes: list[Note] | None) -> pd.Series:
        """Align one column. As in linearmodels, it may hold only the rows that the model kept."""
        source, kept = self._bound.source, self._design.nobs
        if isinstance(value, str) or kept == len(source) or np.shape(value)[:1] != (kept,):
            return source.aligned(value, role, notes)
        rows = np.sort(self._design.rows)
        if isinstance(value, pd.Series):
            numbered = value.index.name is None and value.index.equals(pd.RangeIndex(kept))
            if not (numbered or value.index.equals(source.index[rows])):
                return source.aligned(value, role, notes)
        positions = np.full(len(source), -1)
        positions[rows] = np.arange(kept)
        name = getattr(value, "name", None)
        series = value if isinstance(value, pd.Series) else as_series(value, role)
        return take_or_missing(series, positions).rename(
            name if name and isinstance(name, str) else role
        )

    def _aligned_clusters(self, clusters: Any, notes: list[Note] | None = None) -> list[pd.Series]:
        """Return a column for each way of clustering."""
        if clusters is None:
            return []
        # A long list of text holds labels, not the names of columns.
        if isinstance(clusters, list | tuple) and len(clusters) > 3 and np.ndim(clusters[0]) == 0:
            return [self._aligned(clusters, "clusters", notes)]
        ways = self._columns(clusters, "clusters", notes)
        if len(ways) > self._ways_to_cluster == 1:
            raise OptionError(f"Only TSLS can cluster in more than one way. {WHAT_TO_USE_INSTEAD}")
        if not 1 <= len(ways) <= self._ways_to_cluster:
            raise OptionError(f"clusters has {len(ways)} columns. Pass one, or in TSLS two.")
        if len(ways) == 2 and ways[0].name == ways[1].name:
            ways[1] = ways[1].rename(f"{ways[1].name}.1")
        return ways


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
    plan = plan.over(design.nobs, codes)
    if design.other_clusters is None:
        return plan
    if plan.resamples:
        raise OptionError(
            f"A {plan.cov_type} cannot cluster in two ways. Use the default covariance, or pass "
            "one column of clusters."
        )
    check_clusters(design.other_clusters, plan)
    return plan.also_over(design.other_clusters.codes)


def _canonical_positions(design: Design) -> Ints:
    """Number the rows by their values, so that a seed draws the same rows in any row order."""
    blocks = [design.weights, design.extras, design.exog, design.varying, design.derived]
    blocks += [design.instruments, design.endog, design.outcome]
    keys = [row for block in blocks if block is not None for row in block.values]
    distinct = len(np.unique(keys[-1])) == design.nobs
    positions = np.empty(design.nobs, dtype=np.intp)
    positions[np.lexsort(keys[-1:] if distinct else keys)] = np.arange(design.nobs)
    return positions
