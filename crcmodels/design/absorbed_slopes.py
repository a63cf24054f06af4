"""fixest's ``| id[year]``: an effect and an absorbed slope for each unit."""

from __future__ import annotations

import ast
from dataclasses import replace

from crcmodels._messages import Note, listed
from crcmodels.data.frames import Source
from crcmodels.exceptions import CollinearityWarning, FormulaError
from crcmodels.formula.python_terms import called, name_of, to_text, to_tree
from crcmodels.formula.terms import Factor, Specification, Term, term_name


def split_bar(spec: Specification, source: Source) -> tuple[Specification, dict[Term, list[Term]]]:
    """Leave only labels after the bar. Also return the slopes that each label was given.

    Only a column can have slopes: ``frame["id"]`` and ``table[id]`` are the caller's Python.
    """
    bar: list[Term] = []
    slopes: dict[Term, list[Term]] = {}
    for term in spec.bar:
        tree = to_tree(term[0].text) if len(term) == 1 and term[0].kind == "python" else None
        if isinstance(tree, ast.Subscript) and isinstance(call := tree.value, ast.Call):
            tree.value = call.args[0] if called(call) == "C" and call.args else call
        if not (
            isinstance(tree, ast.Subscript)
            and isinstance(tree.value, ast.Name)
            and name_of(tree.value) in source
        ):
            bar.append(term)
            continue
        label, inside = (Factor(name_of(tree.value)),), tree.slice
        if isinstance(inside, ast.List) and label not in spec.bar:
            raise FormulaError(
                f"{term_name(term)!r} asks for slopes without the effects of {label[0].text!r}, "
                "which cannot be absorbed. Use single brackets to absorb both."
            )
        bar += [] if isinstance(inside, ast.List) else [label]
        parts = inside.elts if isinstance(inside, ast.List | ast.Tuple) else [inside]
        slopes.setdefault(label, []).extend(_slope(part, term) for part in parts)
    return replace(spec, bar=tuple(dict.fromkeys(bar))), slopes


def _slope(node: ast.expr, term: Term) -> Term:
    if isinstance(node, ast.Name):
        return (Factor(name_of(node)),)
    if isinstance(node, ast.Call):
        return (Factor(to_text(node), "python"),)
    raise FormulaError(
        f"The brackets of {term_name(term)!r} must name the variables that get a slope in each "
        "unit. Separate several by commas, and put arithmetic in I(), as in id[year, I(year**2)]."
    )


def with_slopes(
    spec: Specification, slopes: dict[Term, list[Term]], unit: Term | None
) -> tuple[Specification, list[Note]]:
    """Add the unit's absorbed slopes to the varying terms."""
    for label, terms in slopes.items():
        if label != unit:
            name, variable = term_name(label), term_name(terms[0])
            raise FormulaError(
                f"Only the unit can have absorbed slopes, and the unit is "
                f"{term_name(unit or ())!r}, not {name!r}. Put {name!r} first after the bar, or "
                f"keep it where it is and write C({name}):{variable} among the regressors."
            )
    absorbed = tuple(dict.fromkeys(term for terms in slopes.values() for term in terms))
    notes = []
    if repeated := [term_name(term) for term in (*spec.exog, *spec.varying) if term in absorbed]:
        text = f"Dropped from the regressors, as its slopes are absorbed: {listed(repeated)}."
        notes.append(Note(text, CollinearityWarning))
    exog, varying = (
        tuple(term for term in terms if term not in absorbed) for terms in (spec.exog, spec.varying)
    )
    return replace(spec, exog=exog, varying=(*varying, *absorbed), absorbed_slopes=absorbed), notes
