"""A formula tied to its data: what every name means, and where the unit and period come from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from crcmodels._messages import Note
from crcmodels._storage import stored
from crcmodels.data.calendar import Calendar
from crcmodels.data.frames import Source
from crcmodels.data.labels import Labels
from crcmodels.design import cautions
from crcmodels.design.absorbed_slopes import split_bar, with_slopes
from crcmodels.design.blocks import Encoding
from crcmodels.design.evaluate import Evaluator
from crcmodels.design.names import Captured, Expression, Resolver
from crcmodels.design.roles import assign_roles
from crcmodels.exceptions import FormulaError
from crcmodels.formula.terms import Factor, Specification, Term, factors_of


@stored("BoundFormula")
@dataclass(frozen=True)
class BoundFormula:
    """Everything needed to build a design, on the model's data or on new data.

    Attributes
    ----------
    period_named
        Whether the user named the period, as opposed to its being found in the index.
    index_levels
        The columns that stand for levels of a two-level index, by name.
    zero_weight_drops
        Whether a row with no weight leaves the sample.
    """

    spec: Specification
    source: Source
    expressions: Mapping[Factor, Expression]
    captured: Captured
    unit: Term | None
    period: Term | None
    period_named: bool
    index_levels: Mapping[str, int]
    weights: pd.Series | None
    zero_weight_drops: bool
    notes: tuple[Note, ...]

    @property
    def panel(self) -> bool:
        """Whether the model averages over units, each with coefficients of its own."""
        return not self.zero_weight_drops

    def evaluator(
        self, source: Source | None = None, encoding: Encoding | None = None
    ) -> Evaluator:
        """Return an evaluator on the model's data, or on other data with a known `encoding`."""
        if source is None:
            source = self.source
        elif source.index.nlevels == 2:
            absent = {name: at for name, at in self.index_levels.items() if name not in source}
            source = source.with_columns({name: source.level(at) for name, at in absent.items()})
        learnt = None if encoding is None else encoding.states
        return Evaluator(source, self.captured, self._calendar, learnt)

    def _calendar(self, evaluator: Evaluator) -> Calendar:
        if self.unit is None or self.period is None:
            raise FormulaError(
                "lag, lead and diff need the unit and the period. Pass unit= and time=, name "
                "both after the bar, or give the data a (unit, period) index."
            )
        unit, period = self.labels(self.unit, evaluator), self.labels(self.period, evaluator)
        # New data keep the gaps of the model's own calendar.
        own = (
            period
            if evaluator.source is self.source
            else self.labels(self.period, self.evaluator())
        )
        return Calendar(unit, period, own.take(own.codes >= 0).levels, "lag, lead or diff")

    def labels(self, term: Term, evaluator: Evaluator) -> Labels:
        """Code a term after the bar on all rows."""
        parts = [Labels.of(evaluator.series(self.expressions[f]), f.text) for f in term]
        return Labels.crossed(parts)

    def __getstate__(self) -> dict[str, Any]:
        """Store only the columns that the formula uses."""
        used = {name for expression in self.expressions.values() for name in expression.columns()}
        return vars(self) | {"source": self.source.only(sorted(used))}


def prepare(
    spec: Specification,
    source: Source,
    namespace: Mapping[str, Any],
    *,
    unit: Any,
    time: Any,
    weights: Any,
    panel: bool,
    derived: Sequence[str] | None = None,
    bar_names_unit: bool = True,
) -> BoundFormula:
    """Tie a specification to its data.

    A `panel` model must have a unit and averages over units. Other models take their unit from
    the index only if a shift needs it, so that an index alone never changes a result.
    """
    notes, source = list(source.notes), source.with_columns({})
    source, unit_term = _named_term(source, unit, "unit", notes)
    source, period_term = _named_term(source, time, "time", notes)
    for factor in spec.excluded:
        if factor.kind == "lookup" and factor.text not in source:
            raise source.unknown(factor.text)
    spec, slopes = split_bar(spec, source)
    unclaimed = [term for term in spec.bar if term not in (unit_term, period_term)]
    unclaimed = unclaimed if bar_names_unit else []
    if unit_term is None and unclaimed:
        unit_term = unclaimed.pop(0)
    if period_term is None and unclaimed and len(unclaimed[0]) == 1:
        period_term = unclaimed[0]
    period_named = period_term is not None
    spec, repeats = with_slopes(spec, slopes, unit_term)

    resolver = Resolver(source, namespace)
    factors = factors_of(spec.outcome, *spec.regressors, *spec.instruments, *spec.bar)
    expressions = {factor: resolver.resolve(factor) for factor in factors}
    source = resolver.source
    notes += repeats + resolver.notes
    if any(expressions[factor].shifts for factor in factors_of(*spec.bar)):
        raise FormulaError("lag, lead and diff cannot follow the bar. Compute the column first.")

    index_levels: dict[str, int] = {}
    shifts = any(expression.shifts for expression in expressions.values())
    if source.index.nlevels == 2 and (panel or shifts):
        names = [str(name or f"level_{j}") for j, name in enumerate(source.index.names)]
        first, second = names
        if unit_term is None:
            first, second = (second, first) if period_term == (Factor(first),) else (first, second)
            unit_term = (Factor(first),)
            if period_term is None and not shifts:
                notes += cautions.swapped_index(source.index, first, second)
        if period_term is None and unit_term == (Factor(second),) and shifts and unit is None:
            raise FormulaError(
                f"lag, lead and diff cannot tell the unit from the period: {second!r} comes first "
                "after the bar, as a unit does, but second in the index. Pass unit= and time=."
            )
        if period_term is None:
            period_term = (Factor(first if unit_term == (Factor(second),) else second),)
        index_levels = {name: j for j, name in enumerate(names) if name not in source}
        source = source.with_columns({name: source.level(j) for name, j in index_levels.items()})
    if panel and unit_term is None:
        raise FormulaError(
            "This model needs to know the unit. Name it after a bar, as in 'y ~ [x] | state', "
            "pass unit=, or give the data a (unit, period) index."
        )
    for factor in factors_of(unit_term or (), period_term or ()):
        expressions.setdefault(factor, Expression(factor.text, "_0", (factor.text,)))

    spec, repeats = assign_roles(spec, expressions, derived)
    notes += repeats
    notes += cautions.instruments_after_bar(spec)
    if shifts and unit_term and period_term:
        notes += cautions.swapped_axes(unit_term, period_term) if unit is None else []
        notes += (
            cautions.lagged_outcome(spec, expressions) if panel or unit_term in spec.bar else []
        )
    weights = None if weights is None else source.aligned(weights, "weights", notes)
    return BoundFormula(
        spec=spec,
        source=source,
        expressions=expressions,
        captured=resolver.captured,
        unit=unit_term,
        period=period_term,
        period_named=period_named,
        index_levels=index_levels,
        weights=weights,
        zero_weight_drops=not panel,
        notes=tuple(notes),
    )


def _named_term(
    source: Source, value: Any, role: str, notes: list[Note]
) -> tuple[Source, Term | None]:
    """Turn ``unit=`` or ``time=`` into a term, adding a column if it is not a name."""
    if value is None:
        return source, None
    series = source.aligned(value, role, notes)
    name = str(series.name)
    if isinstance(value, str) or (name in source and source.column(name).equals(series)):
        return source, (Factor(name),)
    while name in source:
        name += "_"
    return source.with_columns({name: series}), (Factor(name),)
