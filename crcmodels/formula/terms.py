"""What a formula says, as plain values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
    """One operand of a term: a column's name, Python code, or a number."""

    text: str
    kind: Literal["lookup", "python", "literal"] = "lookup"


Term: TypeAlias = tuple[Factor, ...]


def term_name(term: Term) -> str:
    """Spell a term as the formula does."""
    return ":".join(factor.text for factor in term)


@dataclass(frozen=True)
class Specification:
    """``outcome ~ exog + [endog ~ instruments] + [varying] | bar``.

    `derived` holds known functions of the endogenous variables. Parsing leaves it empty.
    """

    outcome: Term
    intercept: bool = True
    exog: tuple[Term, ...] = ()
    varying: tuple[Term, ...] = ()
    endog: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    derived: tuple[Term, ...] = ()
    bar: tuple[Term, ...] = ()

    @property
    def regressors(self) -> tuple[Term, ...]:
        """Every term of the outcome equation."""
        return (*self.exog, *self.varying, *self.endog, *self.derived)


def factors_of(*terms: Term) -> list[Factor]:
    """List the distinct factors of `terms` that depend on the data, in order."""
    return list(dict.fromkeys(f for term in terms for f in term if f.kind != "literal"))
