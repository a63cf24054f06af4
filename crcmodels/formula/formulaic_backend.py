"""All contact with formulaic: tokens, term algebra, evaluation and encoding."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultFormulaParser, types
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from crcmodels.exceptions import CRCError, FormulaError
from crcmodels.formula import limits
from crcmodels.formula.terms import Factor, Term

_MARKED = re.compile(r"(?s)(?P<message>.*?)\n\n(?P<before>[^⧛]*)⧛(?P<place>[^⧚]*)⧚(?P<after>.*)")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PARSER = DefaultFormulaParser(include_intercept=False, feature_flags=set())


@dataclass(frozen=True)
class Token:
    """A piece of a formula. `kind` is context, operator, value, name or python."""

    text: str
    kind: str
    start: int
    end: int

    def matches(self, *symbols: str) -> bool:
        """Whether this is one of these operators or brackets, rather than a name like one."""
        return self.kind in ("operator", "context") and self.text in symbols


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` gives: values to be coded as dummies once the sample is known."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    spans_intercept: bool = True


# formulaic's `lag` shifts across units, and its `exp10` computes x**10.
FUNCTIONS: dict[str, Any] = {name: f for name, f in TRANSFORMS.items() if name not in ("lag", "Q")}
FUNCTIONS.update(C=Categories, exp10=lambda x: 10.0**x)


def pointing(formula: str, start: int, end: int, message: str) -> FormulaError:
    """Return an error that underlines ``formula[start:end]``."""
    first = max(start - 60, 0)
    line = re.sub(r"[\s\x00-\x1f]", " ", formula[first : min(end, start + 60) + 60])
    marks = " " * (start - first) + "^" * min(max(end - start, 1), 60)
    return FormulaError(f"{message}\n\n    {line}\n    {marks}")


@contextmanager
def _own_errors(formula: str) -> Iterator[None]:
    try:
        yield
    except CRCError:
        raise
    except FormulaicError as error:
        text = _COLOUR.sub("", str(error)).replace("\x1b", "?")
        if marked := _MARKED.fullmatch(text):
            start = len(marked["before"])
            message = f"The formula does not parse. {marked['message']}"
            raise pointing(formula, start, start + len(marked["place"]), message) from None
        raise FormulaError(f"The formula {formula!r} does not parse. {text}") from None
    except Exception as error:  # formulaic fails in many ways on malformed operators.
        raise FormulaError(
            f"The formula {formula!r} does not parse: check its operators and brackets."
        ) from error


def tokens(formula: str) -> list[Token]:
    """Cut a formula into tokens, with every ``~`` and ``|`` a token of its own."""
    result = []
    with _own_errors(formula):
        for token in tokenize(formula):
            kind = token.kind.value if token.kind else "name"
            start, end = token.source_start or 0, (token.source_end or 0) + 1
            if kind == "operator":
                for piece in filter(None, re.split(r"([~|])", token.token)):
                    start = formula.find(piece[0], start)
                    result.append(Token(piece, kind, start, start + len(piece)))
                    start += len(piece)
            else:
                dot = kind == "value" and token.token == "."
                result.append(Token(token.token, "operator" if dot else kind, start, end))
    return result


def expand(formula: str, part: Sequence[Token], available: Sequence[str] = ()) -> list[Term]:
    """Multiply out one part of a formula. ``.`` stands for the columns `available`."""
    native: list[types.Token] = []
    for token in part:
        place = {"source": formula, "source_start": token.start, "source_end": token.end - 1}
        zero = token.kind == "value" and token.text == "0"
        for text, kind in (
            [("-", "operator"), ("1", "value")] if zero else [(token.text, token.kind)]
        ):
            if native and native[-1].kind is types.Token.Kind.OPERATOR and _signs(native[-1], text):
                native[-1].token = "-" if (native[-1].token + text).count("-") % 2 else "+"
            else:
                native.append(types.Token(text, kind=kind, **place))
    context = {
        "__formulaic_variables_available__": available,
        "__formulaic_variables_used_lhs__": [],
    }
    with _own_errors(formula):
        tree = _PARSER.get_ast_from_tokens(native, context=context)
        _check_expansion(tree, len(available))
        terms = _PARSER.get_terms_from_ast(tree, context=context).root
        return [tuple(Factor(f.expr, f.eval_method.value) for f in t.factors) for t in terms]


def _signs(previous: types.Token, text: str) -> bool:
    return bool(re.fullmatch(r"[+-]+", previous.token) and re.fullmatch(r"[+-]+", text))


def _check_expansion(tree: Any, available: int) -> None:
    """Bound the number of products before formulaic forms them."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if isinstance(node, types.ASTNode) else ""
        if symbol in ("**", "^"):
            power = str(node.args[1])
            if not power.isdecimal() or sizes[0] == 1:
                raise FormulaError(
                    f"{symbol!r} crosses a sum of terms a whole number of times, as in (a + b)**2. "
                    "Write I(x**2) for a power, and a:b for an interaction or an interacted effect."
                )
            most = limits.MAX_FACTORS_IN_TERM
            limits.require(int(power[:9]) <= most, "a power of terms", most)
            count = sizes[0] ** int(power)
        elif symbol in ("*", ":"):
            count = sizes[0] * sizes[1] + (sum(sizes) if symbol == "*" else 0)
        else:
            count = available if symbol == "." else sum(sizes) or 1
        limits.require(count <= limits.MAX_PRODUCTS, "products of terms", limits.MAX_PRODUCTS)
        counts[id(node)] = count


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run `code`. Transforms such as ``center`` record what they learn in `state`, or reuse it."""
    return stateful_eval(code, names, None, state, None)


def is_prepared(value: Any) -> bool:
    """Whether a transform returned its own instructions for encoding."""
    return isinstance(value, FactorValues)


def codes_itself(value: Any) -> bool:
    """Whether a transform, such as ``hashed``, makes its own dummies."""
    return is_prepared(value) and value.__formulaic_metadata__.kind is types.Factor.Kind.CATEGORICAL


def columns_of(value: Any) -> list[Any]:
    """List the columns of a factor's value: several for a spline, say."""
    columns = as_columns(value)
    if isinstance(columns, dict):
        return [column for key, column in columns.items() if not str(key).startswith("__")]
    return [columns.__wrapped__ if is_prepared(columns) else columns]


def encode(
    terms: Sequence[Term], values: Mapping[Factor, Any], rows: int, intercept: bool
) -> list[list[tuple[str, Any]]]:
    """Return the named columns of each term, coded so that earlier terms are not spanned again."""
    context = {factor.text: _native_value(value) for factor, value in values.items()}
    native = [
        types.Term(
            types.Factor(f.text, eval_method="literal" if f.kind == "literal" else "lookup")
            for f in term
        )
        for term in [(Factor("1", "literal"),)] * intercept + list(terms)
    ]
    spec = ModelSpec(formula=SimpleFormula(native, _ordering="none"), na_action="ignore")
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=context)
    except Exception as error:  # Contrasts are the user's code.
        raise FormulaError(
            f"The terms cannot be coded as columns: {error} Check the arguments of C()."
        ) from error
    structure = matrix.model_spec.structure[intercept:]
    return [[(name, matrix[name].to_numpy()) for name in term.columns] for term in structure]


def _native_value(value: Any) -> Any:
    if not isinstance(value, Categories):
        return value
    series = pd.Series(value.values)
    return TRANSFORMS["C"](series, value.contrasts, spans_intercept=value.spans_intercept)
