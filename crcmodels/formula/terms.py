"""What a formula says, as plain values."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeAlias

from crcmodels._storage import stored

INTERCEPT = "Intercept"


@stored("Factor")
@dataclass(frozen=True)
class Factor:
    """One operand of a term: a column's name, Python code, or a number."""

    text: str
    kind: Literal["lookup", "python", "literal"] = "lookup"


Term: TypeAlias = tuple[Factor, ...]
# A factor, what to say if it is a quantity rather than a label or a dummy, and whether to refuse.
Doubt: TypeAlias = tuple[Factor, str, bool]
ONE: Term = (Factor("1", "literal"),)


def term_name(term: Term) -> str:
    """Spell a term as the formula does."""
    return ":".join(factor.text for factor in term)


def spellings(name: str) -> str:
    """Return a pattern for `name` in backticks, or with any spacing and either kind of quote.

    Outside code, spaces cannot be added around an operator: ``a - b`` is not a column ``a-b``.
    """
    pieces = re.findall(r"\w+|\S" if "(" in name or "[" in name else r":|[^\s:]+", name)
    bare = r"\s*".join(re.sub("['\"]", "['\"]", re.escape(piece)) for piece in pieces)
    return f"`{re.escape(name)}`|{bare or re.escape(name)}"


def as_spelt(term: str, names: Collection[str]) -> str:
    """Return the one of `names` that `term` spells, or else `term`."""
    if not isinstance(term, str) or term in names:
        return term
    forms = term, term.replace(" ", "")
    same = [n for n in names if any(re.fullmatch(spellings(str(n)), form) for form in forms)]
    return same[0] if len(same) == 1 else term


@stored("Specification")
@dataclass(frozen=True)
class Specification:
    """``outcome ~ exog + [endog ~ instruments] + [varying] | bar``.

    Attributes
    ----------
    derived
        Known functions of the endogenous variables. Parsing leaves it empty.
    absorbed_slopes
        The varying terms that come from ``| unit[term]``. Parsing leaves them in `bar`.
    doubts
        Spellings that only the data can show to be slips.
    excluded
        What ``. - name`` leaves out, which must exist all the same.
    """

    outcome: Term
    intercept: bool = True
    exog: tuple[Term, ...] = ()
    varying: tuple[Term, ...] = ()
    endog: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    derived: tuple[Term, ...] = ()
    bar: tuple[Term, ...] = ()
    absorbed_slopes: tuple[Term, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    excluded: tuple[Factor, ...] = ()

    @property
    def regressors(self) -> tuple[Term, ...]:
        """Every term of the outcome equation."""
        return (*self.exog, *self.varying, *self.endog, *self.derived)


def factors_of(*terms: Term) -> list[Factor]:
    """List the distinct factors of `terms` that depend on the data, in order."""
    return list(dict.fromkeys(f for term in terms for f in term if f.kind != "literal"))
