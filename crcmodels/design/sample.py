"""Choosing the estimation sample, once, for every variable, weight and label together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from crcmodels._messages import Note, counted, listed
from crcmodels.data import columns
from crcmodels.data.labels import Labels
from crcmodels.design import cautions
from crcmodels.design.blocks import BLOCKS, Block, Design, Encoding
from crcmodels.design.bound_formula import BoundFormula
from crcmodels.design.encode import encode_blocks
from crcmodels.design.evaluate import Evaluator, Value, check_finite
from crcmodels.design.precision import without_rounding_noise
from crcmodels.exceptions import (
    DataError,
    FormulaError,
    IdentificationError,
    MissingValueWarning,
    SpecificationWarning,
)
from crcmodels.formula.terms import Factor, Specification, Term, factors_of, term_name
from crcmodels.numerics.types import Bools, Floats, Ints

# Beyond these magnitudes, the squares that every fit takes overflow or vanish.
_LARGEST, _SMALLEST = 1e70, 1e-70


def build_design(bound: BoundFormula, also: Mapping[str, Bools] | None = None) -> Design:
    """Build the design on the rows where nothing is missing, here or in `also`."""
    spec, evaluator = bound.spec, bound.evaluator()
    factors = factors_of(spec.outcome, *spec.regressors, *spec.instruments)
    effects = [term for term in spec.bar if term != bound.unit]
    labelled = [term for term in (bound.unit, bound.period, *effects) if term is not None]
    labels = {term: bound.labels(term, evaluator) for term in dict.fromkeys(labelled)}

    absent: dict[str, Bools] = {}
    for factor in factors:
        absent |= evaluator.missing(bound.expressions[factor])
    absent |= {coded.name: coded.codes < 0 for coded in labels.values()}
    weights = None if bound.weights is None else _weights(bound.weights)
    if weights is not None and bound.weights is not None:
        absent[str(bound.weights.name)] = np.isnan(weights)
        if bound.zero_weight_drops:
            absent["zero weight"] = weights == 0
    absent = {name: flags for name, flags in {**absent, **(also or {})}.items() if flags.any()}

    complete, values = _evaluate(bound, evaluator, factors, absent)
    positions = np.flatnonzero(complete)
    categories = [value.labels for value in values.values() if value.labels is not None]
    blocks, notes, terms = encode_blocks(spec, values, len(positions))
    blocks["outcome"] = _outcome(spec.outcome, values)
    # A stray label can cost its own row a lag, so all rows are searched.
    for coded in (*labels.values(), *categories):
        notes += coded.lookalikes()

    keys = [labels[term] for term in (bound.unit, bound.period) if term]
    notes += _cautions(bound, evaluator, values, keys, dropped=bool(absent))
    if (order := _panel_order(keys, positions if absent else slice(None))) is not None:
        positions = positions[order]
        blocks = {role: Block(b.names, b.values.take(order, axis=1)) for role, b in blocks.items()}
    for term, coded in labels.items():
        if absent or order is not None or coded.ordered:
            labels[term] = coded.take(positions)
    if absent:
        dropped = len(bound.source) - len(positions)
        text = f"Dropped {dropped:,} of {len(bound.source):,} rows with missing values"
        text += f": {_tally(absent)}."
        if evaluator.calendar is not None and (ends := evaluator.calendar.unmatched()):
            text += (
                f" For {counted(ends, 'row')}, lag, lead or diff reaches a period that the unit "
                "does not have."
            )
        notes.insert(0, Note(text, MissingValueWarning))

    design = Design(
        **blocks,  # type: ignore[arg-type]
        intercept=spec.intercept,
        rows=positions,
        encoding=Encoding(evaluator.states, {coded.name: coded.levels for coded in categories}),
        unit=labels[bound.unit] if bound.unit else None,
        period=labels[bound.period] if bound.period else None,
        effects=tuple(labels[term] for term in effects),
        unit_in_bar=bound.unit in spec.bar,
        weights=_weight_block(bound.weights, weights, positions),
        notes=(*bound.notes, *dict.fromkeys(notes)),
        absorbed_slopes=tuple(name for name, term in terms.items() if term in spec.absorbed_slopes),
    )
    _check_design(design, spec, values)
    return without_rounding_noise(design, bound, evaluator)


def _cautions(
    bound: BoundFormula,
    evaluator: Evaluator,
    values: Mapping[Factor, Value],
    keys: Sequence[Labels],
    *,
    dropped: bool,
) -> list[Note]:
    """Collect the doubts about the calendar and the terms. `keys` are the unit and the period."""
    notes = [Note(text, SpecificationWarning, "uneven calendar") for text in _calendar(evaluator)]
    notes += cautions.doubtful_spellings(bound.spec, values, evaluator)

    def disturbed() -> str:
        if dropped:
            return "rows with missing values have been left out"
        if len(keys) == 2:
            periods = keys[1].codes[order := np.argsort(keys[0].codes, kind="stable")]
            if ((np.diff(periods) < 0) & (np.diff(keys[0].codes[order]) == 0)).any():
                return f"those are not in the order of {keys[1].name!r}"
        return ""

    for expression in bound.expressions.values():
        notes += cautions.doubtful_code(
            expression, evaluator, bound.captured, units=bound.unit is not None, disturbed=disturbed
        )
    return notes


def _calendar(evaluator: Evaluator) -> list[str]:
    return [] if evaluator.calendar is None else evaluator.calendar.doubts()


def _panel_order(keys: Sequence[Labels], rows: Ints | slice) -> Ints | None:
    """Return the order that sorts `rows` by unit and period, or None if they are sorted."""
    if not keys:
        return None
    key = keys[0].codes[rows]
    if len(keys) == 2:
        key = np.multiply(key, keys[1].size + 1, dtype=np.int64)
        key += keys[1].codes[rows]
    if (key[1:] >= key[:-1]).all():
        return None
    if (cells := int(key.max()) + 1) <= 4 * len(key):  # Rows can go straight to their cells.
        table = np.full(cells, -1)
        table[key] = np.arange(len(key))
        if len(order := table[table >= 0]) == len(key):
            return order
    return np.argsort(key, kind="stable")


def _evaluate(
    bound: BoundFormula, evaluator: Evaluator, factors: Sequence[Factor], absent: dict[str, Bools]
) -> tuple[Bools, dict[Factor, Value]]:
    """Evaluate the factors on the complete rows, adding to `absent` where a term is undefined.

    A term such as the log of a negative number loses further rows. Then all are evaluated again,
    because a transform such as ``center`` must learn from the final sample.
    """
    size, lost = len(bound.source), set[Factor]()
    while True:
        complete = ~reduce(np.logical_or, absent.values(), np.zeros(size, dtype=bool))
        if not complete.any():
            cause = f"every row misses a value ({_tally(absent)})" if size else "the data are empty"
            remedy = " ".join(_calendar(evaluator)) or "Check those variables and any filter."
            raise DataError(f"No rows are left: {cause}. {remedy}")
        rows: Ints | slice = np.flatnonzero(complete) if absent else slice(None)
        values, settled = {}, True
        for factor in factors:
            value = values[factor] = evaluator.value(bound.expressions[factor], rows)
            if value.labels is None and all(np.isfinite(c).all() for c in value.columns):
                continue
            for column in value.columns:
                check_finite(column, factor.text)
            if not np.any(undefined := value.undefined()):
                continue
            if factor in lost:
                raise FormulaError(
                    f"{factor.text!r} loses further rows each time rows are dropped, so it depends "
                    "on other rows. Use lag, lead or diff, or compute the column first."
                )
            flags = absent[factor.text] = absent.get(factor.text, np.zeros(size, bool)).copy()
            flags[rows] |= undefined
            lost.add(factor)
            settled = False
        if settled:
            return complete, values


def _tally(absent: Mapping[str, Bools]) -> str:
    return ", ".join(f"{name} ({flags.sum():,})" for name, flags in absent.items())


def _weights(series: pd.Series) -> Floats:
    name = str(series.name)
    weights = columns.numbers(series, name)
    check_finite(weights, name)
    if negative := int((weights < 0).sum()):
        raise DataError(
            f"The weights {name!r} are negative in {counted(negative, 'row')}. Weights must be "
            "zero or more: correct or drop those rows."
        )
    if len(weights) and (weights == 0).all():
        raise zero_weights(name)
    return weights


def zero_weights(name: str) -> DataError:
    """Return the error for weights that leave nothing to average."""
    return DataError(f"The weights {name!r} are all zero in the sample. Some must be positive.")


def _weight_block(series: pd.Series | None, weights: Floats | None, rows: Ints) -> Block | None:
    if series is None or weights is None:
        return None
    if not weights[rows].any():
        raise zero_weights(str(series.name))
    return Block((str(series.name),), weights[rows][None])


def _outcome(term: Term, values: Mapping[Factor, Value]) -> Block:
    name = term_name(term)
    if any(factor not in values or len(values[factor].columns) != 1 for factor in term):
        raise FormulaError(
            f"The outcome {name!r} must be one column of numbers, not labels or several columns. "
            "For a yes-or-no outcome write I(y == 'yes'); for a Stata file, read it with "
            "convert_categoricals=False."
        )
    product = reduce(np.multiply, [values[factor].columns[0] for factor in term])
    return Block((name,), np.array(product[None]))


def _check_design(design: Design, spec: Specification, values: Mapping[Factor, Value]) -> None:
    for factor in factors_of(*spec.absorbed_slopes):
        if not values[factor].columns:
            raise DataError(
                f"{factor.text!r} holds labels, so a unit cannot have a slope on it. Convert it "
                f"to numbers for a trend, or write 'unit:{factor.text}' for an effect in each cell."
            )
    for labels in design.absorbed:
        distinct = labels.size == design.nobs > 2 and labels.levels.dtype.kind == "f"
        if distinct and (labels.levels.to_numpy(dtype=float) % 1).any():
            raise IdentificationError(
                f"{labels.name!r} has another value in every row, so its effects absorb "
                "everything. Only labels follow the bar. Write a control among the regressors, "
                "and an instrument as in 'y ~ w + [x ~ z]'."
            )
    for block in (getattr(design, role) for role in BLOCKS):
        sizes = np.maximum(block.values.max(axis=1), -block.values.min(axis=1))
        if extreme := block.flagged(~(sizes <= _LARGEST) | ((sizes > 0) & (sizes < _SMALLEST))):
            raise DataError(
                f"{extreme[0]!r} is too large or too small to compute with: its largest value "
                f"must lie between {_SMALLEST:g} and {_LARGEST:g} in size. Rescale it."
            )
    if spec.endog and not len(design.endog):
        raise IdentificationError(
            f"The endogenous {term_name(spec.endog[0])!r} does not vary in the sample."
        )
    if len(design.instruments) < len(design.endog):
        raise IdentificationError(
            f"The model has {counted(len(design.endog), 'endogenous regressor')} "
            f"({listed(design.endog.names)}) but {counted(len(design.instruments), 'instrument')} "
            "besides the exogenous regressors. It needs at least as many instruments: add some "
            "after the '~' in the brackets."
        )
