"""Checks that no variable plays two roles, and finds the terms derived from endogenous ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from crcmodels._messages import Note, listed, suggestion
from crcmodels.design.names import Expression
from crcmodels.exceptions import CollinearityWarning, FormulaError, OptionError
from crcmodels.formula.terms import Factor, Specification, Term, factors_of, term_name


def assign_roles(
    spec: Specification, expressions: Mapping[Factor, Expression], derived: Sequence[str] | None
) -> tuple[Specification, list[Note]]:
    """Validate the roles of the terms.

    With `derived`, even empty, functions of an endogenous variable are moved to the derived
    terms, along with the terms that it names. With None they are an error among the exogenous.
    """

    def reads(term: Term) -> set[tuple[str, int]]:
        return {read for factor in factors_of(term) for read in expressions[factor].reads()}

    def source_of(term: Term, candidates: Sequence[Term]) -> Term | None:
        # The w in an endogenous x:w may be exogenous, so a term must read all that another does.
        return next((other for other in candidates if reads(other) <= reads(term)), None)

    _refuse_shared(spec)
    if derived is not None:
        named = _named(spec, derived)
        basic: list[Term] = []
        for term in sorted(spec.endog, key=lambda t: (len(reads(t)), t[0].kind != "lookup")):
            if term not in named and source_of(term, basic) is None:
                basic.append(term)
        others = [term for term in spec.regressors if term not in basic]
        moved = [term for term in others if term in named or source_of(term, basic)]
        spec = replace(
            spec,
            exog=tuple(term for term in (*spec.exog, *spec.varying) if term not in moved),
            varying=(),
            endog=tuple(term for term in spec.endog if term in basic),
            derived=tuple(sorted(moved, key=len)),
        )
    for term in (*spec.exog, *spec.varying):
        if endogenous := source_of(term, spec.endog):
            raise FormulaError(
                f"{term_name(term)!r} is written as exogenous, but it uses the endogenous "
                f"{term_name(endogenous)!r}. Move it inside the brackets, before the '~', and "
                "add an instrument for it."
            )
    for term in spec.instruments:
        if endogenous := source_of(term, (*spec.endog, *spec.derived)):
            raise FormulaError(
                f"The instrument {term_name(term)!r} uses the endogenous "
                f"{term_name(endogenous)!r}. An instrument must be exogenous: remove it."
            )
    repeated = _shared(spec.instruments, (*spec.exog, *spec.varying))
    if not repeated:
        return spec, []
    note = Note(
        f"Dropped from the instruments, as already among the exogenous regressors: "
        f"{listed(map(term_name, repeated))}.",
        CollinearityWarning,
    )
    return replace(spec, instruments=tuple(t for t in spec.instruments if t not in repeated)), [
        note
    ]


def _shared(terms: Sequence[Term], others: Sequence[Term]) -> list[Term]:
    known = {frozenset(term) for term in others}
    return [term for term in terms if frozenset(term) in known]


def _refuse_shared(spec: Specification) -> None:
    pairs = [
        ((spec.outcome,), (*spec.regressors, *spec.instruments), "the outcome and a regressor"),
        (spec.endog, (*spec.exog, *spec.varying), "endogenous and exogenous"),
        (spec.endog, spec.instruments, "endogenous and an instrument"),
        (spec.varying, spec.exog, "inside and outside the brackets"),
    ]
    for terms, others, roles in pairs:
        if shared := _shared(terms, others):
            raise FormulaError(f"{term_name(shared[0])!r} is both {roles}. Keep it in one place.")


def _named(spec: Specification, names: Sequence[str]) -> list[Term]:
    by_name = {term_name(term): term for term in spec.regressors}
    for name in names:
        if name not in by_name:
            raise OptionError(
                f"derived= names {name!r}, which is not among the regressors."
                f"{suggestion(name, by_name)} Write it in the formula too."
            )
    return [by_name[name] for name in names]
