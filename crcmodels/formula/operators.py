"""Operators that look like arithmetic, but act on the list of terms."""

from __future__ import annotations

from collections.abc import Sequence

from crcmodels.formula.formulaic_backend import Operation, pointing
from crcmodels.formula.terms import ONE, Doubt, Factor, factors_of, term_name


def check_operations(formula: str, operations: Sequence[Operation]) -> list[Doubt]:
    """Refuse an operation that would ignore part of what was typed.

    Return the doubts about those that are right for labels and dummies, but not for numbers.
    """
    doubts: list[Doubt] = []
    for operation in operations:
        if cause := (_idle_removal if operation.symbol == "-" else _arithmetic)(operation):
            raise pointing(formula, operation.start, operation.end, cause)
        doubts += _doubts(operation, formula[operation.start : operation.end])
    return doubts


def removed_from_dot(operations: Sequence[Operation]) -> list[Factor]:
    """List what ``. - name`` takes away. The dot may lack it already, but the data may not."""
    removals = [op for op in operations if op.symbol == "-" and op.dotted]
    return factors_of(*(term for operation in removals for term in operation.operands[-1]))


def _idle_removal(operation: Operation) -> str:
    *before, removed = operation.operands
    present = {frozenset(term) for terms in before for term in terms}
    for term in removed:
        if term == ONE:
            if not operation.outermost:
                return (
                    "'- 1' and '0 +' remove the intercept, and only outside parentheses. Move it "
                    "outside, or write I(x - 1) for arithmetic."
                )
        elif frozenset(term) not in present and not (
            operation.dotted and [factor.kind for factor in term] == ["lookup"]
        ):
            return (
                f"'-' removes a term, but {term_name(term)!r} is not among the terms before it. "
                "Write I(a - b) for a difference, put backticks around a name with a hyphen, "
                "and spell out a range of variables."
            )
    return ""


def _arithmetic(operation: Operation) -> str:
    if operation.symbol in ("*", "/") and any(
        len(side) == 1 and not factors_of(*side) for side in operation.operands
    ):
        return (
            f"{operation.symbol!r} forms interactions here, not arithmetic. Put arithmetic in "
            "I(), as in I(x / 100) or I(1 / x)."
        )
    return ""


def _doubts(operation: Operation, text: str) -> list[Doubt]:
    if operation.symbol == "/":
        nested = (
            f"'/' nests terms, as in R: a/b is a + a:b, and so it is in {text!r}. Write I(a / b) "
            "for a ratio, or a + a:b to say that you mean this."
        )
        return [(factor, nested, False) for factor in factors_of(*operation.operands[0])]
    if operation.symbol not in ("*", ":"):
        return []
    left, right = (factors_of(*side) for side in operation.operands)
    # Sums that overlap are one of R's ways to ask for all pairs, but x:x can only mean a square.
    alone = all(len(side) == 1 for side in operation.operands)
    return [
        (
            factor,
            f"{factor.text!r} is crossed with itself, which gives {factor.text!r} and not its "
            f"square. Take it out of one side, and write I({factor.text}**2) for the square.",
            alone,
        )
        for factor in left
        if factor in right
    ]
