"""All contact with formulaic: tokens, term algebra, transforms and encoding."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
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

from crcmodels.exceptions import CRCError, FormulaError
from crcmodels.formula import limits
from crcmodels.formula.python_terms import STRING_OR_BACKTICKS
from crcmodels.formula.terms import Factor, Term

_MARKED = re.compile(r"(?s)(?P<message>.*?)\n\n(?P<before>[^⧛]*)⧛(?P<place>[^⧚]*)⧚(?P<after>.*)")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PARSER = DefaultFormulaParser(include_intercept=False, feature_flags=set())
# formulaic knows a factor by its text alone, so it would take a column called 1 for the intercept.
# This character, from a private range of Unicode, marks the names of columns while it has them.
_COLUMN = "\U0010fff0"
# Its tokenizer counts the brackets inside strings, as in "(0, 5]". These stand in for them.
_BRACKETS, _STAND_INS = "()[]{}`", "".join(chr(0x10FFF1 + j) for j in range(7))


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
class Operation:
    """One use of an operator other than ``+``, with the terms on each side of it.

    Attributes
    ----------
    outermost
        Whether it applies to the whole sum so far, and not to a piece in parentheses.
    dotted
        Whether ``.`` is among its operands.
    """

    symbol: str
    operands: tuple[list[Term], ...]
    start: int
    end: int
    outermost: bool
    dotted: bool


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
        text = _COLOUR.sub("", str(error)).replace("\x1b", "?").replace(_COLUMN, "")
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
    hide, show = str.maketrans(_BRACKETS, _STAND_INS), str.maketrans(_STAND_INS, _BRACKETS)
    masked = STRING_OR_BACKTICKS.sub(
        lambda m: m[0] if m[0][0] == "`" else m[0].translate(hide), formula
    )
    result = []
    with _own_errors(formula):
        for token in tokenize(masked):
            kind = token.kind.value if token.kind else "name"
            start, end = token.source_start or 0, (token.source_end or 0) + 1
            if kind == "operator":
                for piece in filter(None, re.split(r"([~|])", token.token)):
                    start = formula.find(piece[0], start)
                    result.append(Token(piece, kind, start, start + len(piece)))
                    start += len(piece)
            else:
                kind = "operator" if kind == "value" and token.token == "." else kind
                end += formula[start] + formula[end : end + 1] in ("``", "{}")
                result.append(Token(token.token.translate(show), kind, start, end))
    return result


def expand(
    formula: str,
    part: Sequence[Token],
    available: Sequence[str],
    check: Callable[[list[Operation]], None],
) -> list[Term]:
    """Multiply out one part of a formula, once `check` has seen the operations that this takes.

    ``.`` stands for the columns `available`.
    """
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
                native.append(types.Token(_COLUMN * (kind == "name") + text, kind=kind, **place))
    context = {
        "__formulaic_variables_available__": [_COLUMN + name for name in available],
        "__formulaic_variables_used_lhs__": [],
    }
    with _own_errors(formula):
        tree = _PARSER.get_ast_from_tokens(native, context=context)
        _check_expansion(tree, len(available))
        check(list(_operations(tree, context)))
        return _terms(_PARSER.get_terms_from_ast(tree, context=context).root)


def _terms(native: Any) -> list[Term]:
    return [
        tuple(Factor(f.expr.removeprefix(_COLUMN), f.eval_method.value) for f in term.factors)
        for term in native
    ]


def _nodes(tree: Any) -> list[Any]:
    """List a tree's nodes, each before its arguments."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    return nodes


def _symbol(node: Any) -> str:
    return node.operator.symbol if isinstance(node, types.ASTNode) else ""


def _operations(tree: Any, context: Mapping[str, Any]) -> Iterator[Operation]:
    spine, node = set(), tree
    while _symbol(node) in ("+", "-"):
        spine.add(id(node))
        node = node.args[0]
    for node in _nodes(tree):
        if _symbol(node) not in ("", "+", "."):
            # Of a subtraction, only what is taken away is pointed at.
            shown = _nodes(node.args[-1] if _symbol(node) == "-" else node)
            leaves = [leaf for leaf in shown if isinstance(leaf, types.Token)]
            yield Operation(
                symbol=_symbol(node),
                operands=tuple(_terms(side.to_terms(context=context)) for side in node.args),
                start=min((leaf.source_start for leaf in leaves), default=0),
                end=max((leaf.source_end for leaf in leaves), default=0) + 1,
                outermost=id(node) in spine,
                dotted=any(_symbol(part) == "." for part in _nodes(node)),
            )


def _signs(previous: types.Token, text: str) -> bool:
    return bool(re.fullmatch(r"[+-]+", previous.token) and re.fullmatch(r"[+-]+", text))


def _check_expansion(tree: Any, available: int) -> None:
    """Bound the number of products before formulaic forms them."""
    counts: dict[int, int] = {}
    for node in reversed(_nodes(tree)):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = _symbol(node)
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


def remembers(function: Any) -> bool:
    """Whether a function, such as ``center``, keeps what it learns in a ``_state`` argument."""
    return getattr(function, "__is_stateful_transform__", False) is True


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
    context = {_COLUMN + factor.text: _native_value(value) for factor, value in values.items()}
    native = [
        types.Term(
            types.Factor(f.text, eval_method="literal")
            if f.kind == "literal"
            else types.Factor(_COLUMN + f.text, eval_method="lookup")
            for f in term
        )
        for term in [(Factor("1", "literal"),)] * intercept + list(terms)
    ]
    spec = ModelSpec(formula=SimpleFormula(native, _ordering="none"), na_action="ignore")
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=context)
    except Exception as error:  # Contrasts are the user's code.
        cause = str(error).replace(_COLUMN, "")
        raise FormulaError(
            f"The terms cannot be coded as columns: {cause} Check the arguments of C()."
        ) from error
    return [
        [(name.replace(_COLUMN, ""), matrix[name].to_numpy()) for name in term.columns]
        for term in matrix.model_spec.structure[intercept:]
    ]


def _native_value(value: Any) -> Any:
    if not isinstance(value, Categories):
        return value
    series = pd.Series(value.values)
    return TRANSFORMS["C"](series, value.contrasts, spans_intercept=value.spans_intercept)
