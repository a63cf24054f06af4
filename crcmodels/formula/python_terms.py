"""The Python inside a term, with backticked names, as a syntax tree."""

from __future__ import annotations

import ast
import re
import warnings
from itertools import accumulate

from crcmodels.exceptions import FormulaError
from crcmodels.formula import limits
from crcmodels.formula.terms import Factor

STRING_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_STAND_IN = re.compile(r"_backtick_([0-9a-f]*)_")
_MAX_DEPTH = 200
_ROUNDING = ("round", "around", "rint", "floor", "ceil", "trunc", "sign", "digitize", "int")


def to_tree(code: str) -> ast.expr:
    """Parse code. Each backticked name becomes an identifier that `name_of` reads back."""
    source = _without_backticks(code)
    steps = ((c in "([{") - (c in ")]}") for c in source)
    nesting = max(accumulate(steps), default=0)
    limits.require(nesting <= limits.MAX_NESTING, "nesting", limits.MAX_NESTING)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        limits.require(False, "operations chained in a term", _MAX_DEPTH)
    except ValueError as error:
        raise SyntaxError(str(error)) from None
    _check_size(tree)
    return tree


def _without_backticks(code: str) -> str:
    def stand_in(match: re.Match[str]) -> str:
        return match[0] if match[1] is None else f" _backtick_{match[1].encode().hex()}_ "

    return STRING_OR_BACKTICKS.sub(stand_in, code).strip()


def to_text(tree: ast.expr) -> str:
    """Spell a tree in the standard way, with its backticks."""
    return _STAND_IN.sub(lambda m: f"`{bytes.fromhex(m[1]).decode()}`", ast.unparse(tree))


def normalized(code: str) -> str:
    """Spell code in the standard way, so that equal terms have equal names."""
    tree = to_tree(code)
    _check_conditions(tree, code)
    return to_text(tree)


def _check_conditions(tree: ast.expr, code: str) -> None:
    """Refuse ``year > 2000 & treated``, which Python reads as ``year > (2000 & treated)``."""
    lines = _without_backticks(code).encode().splitlines()
    for comparison in ast.walk(tree):
        for side in ast.iter_child_nodes(comparison) if isinstance(comparison, ast.Compare) else ():
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                before = lines[side.lineno - 1][: side.col_offset].rstrip()
                after = lines[(side.end_lineno or 1) - 1][side.end_col_offset :].lstrip()
                if not (before.endswith(b"(") and after.startswith(b")")):
                    raise FormulaError(
                        f"In {code!r}, Python would take '&' and '|' before the comparisons. Put "
                        "each comparison in parentheses, as in I((a > 0) & (b > 0))."
                    )


def name_of(node: ast.Name) -> str:
    """Return the name that an identifier stands for."""
    match = _STAND_IN.fullmatch(node.id)
    return bytes.fromhex(match[1]).decode() if match else node.id


def called(node: ast.AST) -> str:
    """Return the name of the function that `node` calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def identifiers(factor: Factor) -> set[str]:
    """Return every name in a factor that could be a column."""
    if factor.kind != "python":
        return {factor.text}
    nodes = list(ast.walk(to_tree(factor.text)))
    names = {name_of(node) for node in nodes if isinstance(node, ast.Name)}
    names |= {to_text(node) for node in nodes if isinstance(node, ast.Attribute)}
    return names | {str(node.value) for node in nodes if isinstance(node, ast.Constant)}


def words(code: str) -> set[str]:
    """Return the names of the variables, functions and methods in code."""
    return {getattr(node, "attr", getattr(node, "id", "")) for node in ast.walk(to_tree(code))}


def has_steps(code: str) -> bool:
    """Whether code compares or rounds, as ``x > 0`` and ``np.floor(x)`` do."""
    nodes = ast.walk(to_tree(code))
    stepping = any(isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in nodes)
    return stepping or not words(code).isdisjoint(_ROUNDING)


def _check_size(tree: ast.expr) -> None:
    """Refuse code that would exhaust the stack, or whose constants ask for endless work."""
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    limits.require(not level, "operations chained in a term", _MAX_DEPTH)
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift):
            if not any(isinstance(part, ast.Name) for part in ast.walk(node)):
                parts = list(ast.walk(node))
                powers = sum(isinstance(part, ast.Pow | ast.LShift) for part in parts)
                limits.require(powers == 1, "nested powers of constants", 1)
                limits.require(_largest(node.right) <= 1000, "the power of a constant", 1000)
        elif isinstance(node, ast.Call) and called(node) in ("poly", "bs", "cr", "cs", "cc"):
            widths = [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            widest = max(map(_largest, widths), default=0)
            limits.require(widest <= 500, "the columns of a polynomial or spline", 500)


def _largest(tree: ast.AST) -> float:
    values = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    return max((abs(value) for value in values if isinstance(value, int | float)), default=0)
