"""Working out what each name in a factor means: a column, a function or the caller's object."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from crcmodels._messages import Note, suggestion
from crcmodels._storage import freeze, stored, thaw
from crcmodels.data.frames import Source
from crcmodels.design.snapshots import snapshot
from crcmodels.exceptions import FormulaError
from crcmodels.formula import dialects
from crcmodels.formula.formulaic_backend import FUNCTIONS
from crcmodels.formula.python_terms import called, name_of, to_text, to_tree
from crcmodels.formula.terms import Factor

SHIFTS = ("lag", "lead", "diff")
# These mean the same in every formula, whatever the caller has defined.
_RESERVED = ("C", "I")
_PANEL_KEYWORDS = ("EntityEffects", "TimeEffects", "FixedEffects")


@stored("Shift")
@dataclass(frozen=True)
class Shift:
    """``lag``, ``lead`` or ``diff`` of an expression. Positive `steps` look back."""

    text: str
    inner: Expression
    steps: int
    difference: bool


@stored("Expression")
@dataclass(frozen=True)
class Expression:
    """Code whose `inputs`, columns by name or shifts, are called ``_0``, ``_1`` and so on."""

    text: str
    code: str
    inputs: tuple[str | Shift, ...]

    def columns(self) -> set[str]:
        """Return the columns that it reads, in any period."""
        return {name for name, _ in self.reads()}

    def reads(self) -> set[tuple[str, int]]:
        """Return the columns that it reads, each with how many periods back."""
        found: set[tuple[str, int]] = set()
        for item in self.inputs:
            if isinstance(item, str):
                found.add((item, 0))
            else:
                offsets = (0, item.steps) if item.difference else (item.steps,)
                found |= {(name, k + step) for name, k in item.inner.reads() for step in offsets}
        return found

    def parts(self) -> list[Expression]:
        """Return itself, and the expressions inside its shifts."""
        shifts = [item for item in self.inputs if isinstance(item, Shift)]
        return [self, *(part for shift in shifts for part in shift.inner.parts())]

    @property
    def shifts(self) -> bool:
        """Whether it needs the unit and the period."""
        return any(isinstance(item, Shift) for item in self.inputs)


@stored("Captured")
@dataclass
class Captured:
    """The caller's objects that a formula names, and nothing else of the caller's.

    A pickle stores each on its own and restores it only when needed, so results still open where
    such an object cannot be rebuilt.
    """

    live: dict[str, Any] = field(default_factory=dict)
    stored: dict[str, tuple[str, Any, str | None]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {"stored": self.stored | {name: freeze(value) for name, value in self.live.items()}}

    def objects(self) -> dict[str, Any]:
        """Return the objects by name."""
        for name, frozen in list(self.stored.items()):
            try:
                self.live[name] = thaw(*frozen)
            except Exception as error:
                raise FormulaError(
                    f"The formula uses {name!r}, which could not be restored from the pickle: "
                    f"{error}. The estimates are intact. To evaluate the formula, as predict does, "
                    "build the model again from its formula and data."
                ) from error
            del self.stored[name]
        return self.live


class Resolver:
    """Turns factors into expressions. Columns come before the caller's variables.

    A variable of the caller's that has one value for each row joins `source` as a column.
    Doubts about how it was matched to the rows go to `notes`.
    """

    def __init__(self, source: Source, namespace: Mapping[str, Any]) -> None:
        self.source, self._namespace = source, namespace
        self.captured = Captured()
        self.notes: list[Note] = []

    def resolve(self, factor: Factor) -> Expression:
        """Resolve one factor."""
        if factor.kind == "python":
            tree = to_tree(factor.text)
            for node in ast.walk(tree):
                if isinstance(node, ast.Subscript) and self._picks_rows(node, whole=node is tree):
                    raise FormulaError(
                        f"{to_text(node)!r} would pick rows of a column. Write lag(x) for an "
                        "earlier row, unit[x] after the bar or C(group):x for a slope in each "
                        "group, and backticks around a name with brackets in it."
                    )
            return self._expression(tree, factor.text)
        if not self._is_column(factor.text):
            raise self._unknown(factor.text)
        return Expression(factor.text, "_0", (factor.text,))

    def _picks_rows(self, node: ast.Subscript, *, whole: bool) -> bool:
        """Whether ``a[b]`` is a slip. Within a term, ``x[0]`` and ``x[treated].mean()`` are not."""
        if not self._column_named(node.value):
            return False
        key = self._column_named(node.slice)
        return whole or (key is not None and self.source.column(key).dtype.kind in "iuf")

    def _unknown(self, name: str) -> FormulaError:
        message, (prefix, _, rest) = f"{name!r} is not a column of the data.", name.partition(".")
        if name in _PANEL_KEYWORDS:
            return FormulaError(f"{message} Name the effects after a bar: 'y ~ x | unit + year'.")
        if rest and hasattr(self._namespace.get(prefix), "columns"):
            return FormulaError(
                f"{message} Name the column without its frame {prefix!r}, as {rest}, or write "
                f"{prefix}[{rest!r}] if it is only in that frame."
            )
        if prefix in self.source and rest.startswith(("dt.", "str.", "cat.")):
            return FormulaError(f"{message} An attribute must stand in I(): I({name}).")
        if ours := dialects.from_stata(name, self.source):
            return FormulaError(f"{message} That is Stata's spelling; write {ours}.")
        return self.source.unknown(name)

    def _column_named(self, node: ast.expr) -> str | None:
        """Return the column of the data that `node` spells, with dots as in R's names, if any."""
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        name = name_of(node) if isinstance(node, ast.Name) else to_text(node)
        if name in self.source:
            return name
        # Python has rewritten some letters of a name by now: the micro sign, say, as a Greek mu.
        others = () if name.isascii() else self.source.names
        return next((n for n in others if unicodedata.normalize("NFKC", n) == name), None)

    def _is_column(self, name: str) -> bool:
        if name in self.source:
            return True
        value = self._namespace.get(name)
        vector = isinstance(value, np.ndarray | list) and np.shape(value) == (len(self.source),)
        if vector or (isinstance(value, pd.Series) and len(value) >= len(self.source)):
            column = self.source.aligned(value, name, self.notes)
            self.source = self.source.with_columns({name: column})
        return name in self.source

    def _expression(self, tree: ast.expr, text: str) -> Expression:
        tree = _categories_outermost(tree)
        nodes = list(ast.walk(tree))
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        inputs: list[str | Shift] = []
        code = ast.unparse(self._rewrite(tree, inputs, local))
        if not inputs:
            raise FormulaError(f"The term {text!r} uses no column of the data. Name one in it.")
        return Expression(text, code, tuple(inputs))

    def _rewrite(self, node: Any, inputs: list[str | Shift], local: set[str]) -> Any:
        """Return `node` with its columns and shifts replaced by numbered inputs."""
        item = self._input(node, local)
        if item is not None:
            if item not in inputs:
                inputs.append(item)
            return ast.Name(f"_{inputs.index(item)}", ast.Load())
        for name, child in ast.iter_fields(node):
            if name == "func" and isinstance(child, ast.Name):
                if child.id not in local:
                    self._capture(name_of(child), function=True)
            elif name == "func" and isinstance(child, ast.Attribute):
                if self._calls_module(child, node.args):
                    self._capture(ast.unparse(child.value), function=False)
                else:
                    child.value = self._rewrite(child.value, inputs, local)
            elif isinstance(child, ast.AST):
                setattr(node, name, self._rewrite(child, inputs, local))
            elif isinstance(child, list):
                child[:] = [
                    self._rewrite(part, inputs, local) if isinstance(part, ast.AST) else part
                    for part in child
                ]
        return node

    def _calls_module(self, function: ast.Attribute, arguments: list[ast.expr]) -> bool:
        """Whether this is a call such as ``np.log(x)``, though a column is also called np."""
        name = getattr(function.value, "id", "")
        module = self._namespace.get(name, FUNCTIONS.get(name))
        named = any(isinstance(part, ast.Name) for item in arguments for part in ast.walk(item))
        return isinstance(module, ModuleType) and hasattr(module, function.attr) and named

    def _input(self, node: Any, local: set[str]) -> str | Shift | None:
        if called(node) in SHIFTS:
            return self._shift(node)
        if called(node) == "Q":
            name = self._constant(node.args[0]) if len(node.args) == 1 else None
            if not isinstance(name, str):
                raise FormulaError('Q takes the name of one column, as in Q("my column").')
            return self.resolve(Factor(name)).text
        if getattr(node, "id", None) not in local and (column := self._column_named(node)):
            return column
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            known = {*self.source.names, *self._namespace, *FUNCTIONS, *local}
            if node.value.id not in known and dialects.from_stata(to_text(node), self.source):
                raise self._unknown(to_text(node))
        if isinstance(node, ast.Subscript | ast.Attribute) and self._is_table(node.value):
            return self._column_of_table(node)
        if isinstance(node, ast.Name) and node.id not in local:
            if self._is_column(name_of(node)):
                return name_of(node)
            self._capture(name_of(node), function=False)
        return None

    def _is_table(self, node: ast.expr) -> bool:
        """Whether `node` names a frame or matrix of the caller's with a row for each data row."""
        if not isinstance(node, ast.Name) or name_of(node) in self.source:
            return False
        shape = getattr(self._namespace.get(node.id), "shape", None)
        return isinstance(shape, tuple) and len(shape) == 2 and shape[0] == len(self.source)

    def _column_of_table(self, node: ast.expr) -> str:
        """Add ``frame["x"]`` or ``matrix[:, 0]`` as a column, so that it follows the rows."""
        text = to_text(node)
        try:
            column = self.source.aligned(eval(text, dict(self._namespace)), text, self.notes)
        except Exception as error:  # The code is the user's.
            raise FormulaError(
                f"{text!r} must give one value for each row. Put it in the data as a column."
            ) from error
        self.source = self.source.with_columns({text: column})
        return text

    def _capture(self, name: str, *, function: bool) -> None:
        value = self._namespace.get(name)
        usable = name in self._namespace and (callable(value) or not function)
        # Users of statsmodels import patsy's transforms, which only patsy can run.
        patsys = str(getattr(value, "__module__", "")).startswith("patsy")
        if usable and not (name in FUNCTIONS and (name in _RESERVED or patsys)):
            if self._is_table(ast.Name(name)):
                raise FormulaError(f"{name!r} is a whole table. Name its columns in the formula.")
            self.captured.live[name] = snapshot(value, self._namespace.get("__name__"))
        elif name in FUNCTIONS or (hasattr(builtins, name) and function):
            return
        elif function:
            raise FormulaError(f"{name!r} is not a function known here. {_function_hint(name)}")
        elif hint := dialects.constant_hint(name):
            raise FormulaError(f"{name!r} is not a column of the data. {hint}")
        elif name not in ("int", "float", "str", "bool"):
            raise self.source.unknown(name)

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._namespace.get(node.id)
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            return None

    def _shift(self, node: ast.Call) -> Shift:
        kind, text = called(node), to_text(node)
        rest = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = self._constant(rest[0]) if rest else 1
        named_k = all(keyword.arg == "k" for keyword in node.keywords)
        if not (node.args and len(rest) <= 1 and named_k and isinstance(steps, int | np.integer)):
            raise FormulaError(
                f"{text!r} must be {kind}(x) or {kind}(x, k), with a whole number of periods k."
            )
        inner = self._expression(node.args[0], to_text(node.args[0]))
        return Shift(text, inner, -int(steps) if kind == "lead" else int(steps), kind == "diff")


def _function_hint(name: str) -> str:
    if hint := dialects.function_hint(name):
        return hint
    if isinstance(vars(np).get(name), np.ufunc):
        return f"Write np.{name}(x)."
    nearest = suggestion(name, [*FUNCTIONS, *SHIFTS])
    return f"{nearest} Define it before building the model, or use NumPy's.".lstrip()


def _categories_outermost(tree: ast.expr) -> ast.expr:
    """Read ``lag(C(x))`` as ``C(lag(x))``."""
    if isinstance(tree, ast.Call) and called(tree) in ("lag", "lead") and tree.args:
        inner = _categories_outermost(tree.args[0])
        if isinstance(inner, ast.Call) and called(inner) == "C" and inner.args:
            tree.args[0] = inner.args[0]
            inner.args[0] = tree
            return inner
    return tree
