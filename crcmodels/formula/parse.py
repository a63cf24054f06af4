"""The formula language: text to a `Specification`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from crcmodels.exceptions import FormulaError
from crcmodels.formula import dialects, limits
from crcmodels.formula import formulaic_backend as backend
from crcmodels.formula.formulaic_backend import Operation, Token, pointing
from crcmodels.formula.operators import check_operations, removed_from_dot
from crcmodels.formula.python_terms import STRING_OR_BACKTICKS, identifiers, normalized
from crcmodels.formula.terms import ONE, Doubt, Factor, Specification, Term, factors_of, term_name

_CLOSERS = {")": "(", "]": "["}
_SHAPE = "'outcome ~ regressors + [endogenous ~ instruments] | unit + effects'"
_BLOCK = "Write instruments in square brackets, as [endogenous ~ instruments]."
_MIXED = (
    "'|' cannot stand in parentheses. For lme4's (x | unit), a slope for each unit, write "
    "'y ~ [x] | unit'; join several endogenous variables with '+'."
)


def parse(formula: str, columns: Sequence[str] = ()) -> Specification:
    """Parse a model's formula. ``.`` stands for those of `columns` that it uses nowhere else."""
    parser = _Parser(formula)
    parser.check_numbers(columns)
    left, *sides = _split(parser.tokens, "~")
    if not sides or not left:
        raise FormulaError(f"The formula {formula!r} has no outcome and '~'. Write {_SHAPE}.")
    right, *bars = _split(parser.tokens[len(left) + 1 :], "|")
    if len(sides) > 1 or len(bars) > 1:
        raise parser.misplaced_part(left, right, bars)
    spec = Specification(parser.outcome(left), bar=parser.bar(bars[0]) if bars else ())
    spec = parser.regressors(right, spec, columns)
    return replace(
        spec, doubts=tuple(dict.fromkeys(parser.doubts)), excluded=tuple(parser.excluded)
    )


def parse_sum(text: str) -> tuple[tuple[Term, ...], bool]:
    """Parse a sum of terms, such as ``"0 + size + C(region)"``, and say if it has an intercept."""
    parser = _Parser(text)
    terms = parser.with_intercept(parser.tokens)
    return _by_degree([term for term in terms if term != ONE]), ONE in terms


class _Parser:
    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str):
            raise FormulaError(
                f"The formula must be text, such as {_SHAPE}, not {type(formula).__name__}. "
                "It comes first, before the data."
            )
        limits.require(len(formula) <= limits.MAX_CHARACTERS, "characters", limits.MAX_CHARACTERS)
        self.formula = formula
        self.doubts: list[Doubt] = []
        self.excluded: list[Factor] = []
        self.tokens = backend.tokens(formula)
        self._check_dialects()
        self.tokens = [self._tidy(token) for token in self.tokens]
        operands = sum(token.kind in ("name", "python", "value") for token in self.tokens)
        limits.require(operands <= limits.MAX_TERMS, "terms", limits.MAX_TERMS)
        self._check_brackets()

    def error(self, part: Sequence[Token], message: str) -> FormulaError:
        start, end = (part[0].start, part[-1].end) if part else (len(self.formula),) * 2
        return pointing(self.formula, start, end, message)

    def _check_dialects(self) -> None:
        """Explain what another language, or Python outside ``I()``, would accept."""
        quoted = STRING_OR_BACKTICKS.sub(
            lambda match: match[0] if match[0] == "``" else "_" * len(match[0]), self.formula
        )
        if empty := re.search(r"``|\{\}", quoted):
            message = "These quotes or braces are empty. Put a name in them, or remove them."
            raise pointing(self.formula, *empty.span(), message)
        for at, (before, token) in enumerate(pairwise(self.tokens)):
            if token.kind == "name" and self._source([token]) == "if" and before.kind != "operator":
                raise self.error([token], "A formula has no 'if'. Filter the data first.")
            if before.kind == "python" and self.formula[before.end : token.start + 1] == ".":
                if re.match(r"(?i)[lfd]\(", before.text):
                    raise self.error([before, token], dialects.function_hint(before.text[0]))
                chain = [before]
                for link in self.tokens[at + 1 :]:
                    if self.formula[chain[-1].end : link.start + 1] != ".":
                        break
                    chain.append(link)
                message = f"A chain of methods must stand in I(): I({self._source(chain)})."
                raise self.error(chain, message)
        for token in self.tokens:
            if token.matches("="):
                if re.search(r"\[\s*[afip]?w(eight)?\s*$", quoted[: token.start]):
                    raise self.error([token], "Pass weights= to from_formula, beside the data.")
                instrumented = "~" in quoted or "(" in quoted[: token.start]
                raise self.error([token], _BLOCK if instrumented else f"Write {_SHAPE}, with '~'.")
            if token.kind == "operator" and (hint := dialects.operator_hint(token.text)):
                raise self.error([token], f"{token.text!r} is not an operator of formulas. {hint}")

    def check_numbers(self, columns: Sequence[str]) -> None:
        """Refuse ``x:2019`` beside a column of that name, as it would only multiply by 2019."""
        for before, token in pairwise(self.tokens):
            number = token.kind == "value" and token.text not in ("0", "1")
            if number and token.text in columns and not before.matches("**", "^"):
                message = f"This is a number. For the column of that name, write `{token.text}`."
                raise self.error([token], message)

    def _tidy(self, token: Token) -> Token:
        if token.kind != "python":
            return token
        try:
            return replace(token, text=normalized(token.text))
        except (SyntaxError, UnicodeError) as error:
            message = f"This term is not valid Python: {str(error.args[0]).partition('. ')[0]}."
            hint = dialects.syntax_hint(token.text)
            raise self.error([token], f"{message} {hint}".strip()) from None

    def _check_brackets(self) -> None:
        opened: list[Token] = []
        for token in self.tokens:
            if token.matches("(", "["):
                opened.append(token)
                limits.require(len(opened) <= limits.MAX_NESTING, "nesting", limits.MAX_NESTING)
            elif token.matches(*_CLOSERS):
                if not opened or opened.pop().text != _CLOSERS[token.text]:
                    raise self.error([token], f"This {token.text!r} closes nothing. Remove it.")
            elif token.matches("~", "|") and opened and opened[-1].text == "(":
                raise self.error([token], _BLOCK if token.text == "~" else _MIXED)
        if opened:
            raise self.error(opened[-1:], f"This {opened[-1].text!r} is never closed. Close it.")

    def _source(self, part: Sequence[Token]) -> str:
        """Return the text of a part."""
        return self.formula[part[0].start : part[-1].end] if part else ""

    def misplaced_part(
        self, left: list[Token], right: list[Token], bars: list[list[Token]]
    ) -> FormulaError:
        """Explain a second tilde or bar, respelling it if it is fixest's."""
        if bars and len(bars) <= 2 and len(_split(bars[-1], "~")) == 2:
            ours = f"{self._source(left)} ~ {self._source(right)} + [{self._source(bars[-1])}]"
            effects = self._source(bars[0]) if len(bars) == 2 else "0"
            ours += "" if effects == "0" else f" | {effects}"
            return FormulaError(
                "This is fixest's spelling of an instrumented model. Here the instrumented "
                f"block stands in square brackets among the regressors:\n\n    {ours}"
            )
        symbol = "|" if len(bars) > 1 else "~"
        after_second = len(symbol) + sum(len(part) for part in _split(self.tokens, symbol)[:2])
        return self.error(
            self.tokens[after_second : after_second + 1],
            f"The formula has a second {symbol!r} outside brackets. Write {_SHAPE}, and pass "
            "any clusters to fit().",
        )

    def outcome(self, part: Sequence[Token]) -> Term:
        """Read the left-hand side, where no operator but ``:`` has a meaning."""
        if not any(t.kind == "value" or (t.kind == "operator" and t.text != ":") for t in part):
            terms = self.plain(part, "the outcome")
            if terms:
                return terms[0]
        raise self.error(
            part,
            f"The outcome must be one term. For arithmetic write I({self._source(part)}), and put "
            "backticks around a name with symbols in it.",
        )

    def bar(self, part: Sequence[Token]) -> tuple[Term, ...]:
        """Read the unit and the effects. ``C(state)`` is ``state``: all there are labels."""
        known = len(self.doubts)
        terms = self.plain(self._subscripted(part), "the unit, after the bar")
        del self.doubts[known:]  # Nobody expects arithmetic of labels.
        if any(factor.kind == "literal" for term in terms for factor in term):
            raise self.error(part, "Only the unit and the effects may follow the bar.")
        for term in terms:
            unmarked = [factor for factor in term if not factor.text.startswith("C(")]
            for factor in unmarked if len(unmarked) < len(term) else ():
                text = (
                    f"After the bar, {term_name(term)!r} is an effect for each combination, not a "
                    f"slope on {factor.text!r}. For slopes write it among the regressors, or "
                    f"unit[{factor.text}] after the bar. For the combinations, leave out C()."
                )
                self.doubts.append((factor, text, False))
        return tuple(dict.fromkeys(tuple(map(_without_c, term)) for term in terms))

    def _subscripted(self, part: Sequence[Token]) -> list[Token]:
        """Join a name to the square brackets after it, which a backtick or a space has split."""
        outside, blocks = _lift_blocks(part)
        joined: list[Token] = []
        for token in outside:
            block = blocks.get(Factor(token.text), [token])
            if len(block) > 1 and joined and joined[-1].kind == "name":
                name = joined.pop()
                code = self._source([name, *block])
                block = [self._tidy(Token(code, "python", name.start, token.end))]
            joined += block
        return joined

    def plain(self, part: Sequence[Token], what: str, columns: Sequence[str] = ()) -> list[Term]:
        """Expand a part that has no structure of its own."""
        if not part:
            raise FormulaError(f"The formula {self.formula!r} lacks {what}. Write {_SHAPE}.")
        for token in part:
            if token.matches("~", "|", "[") or (token.matches(".") and not columns):
                raise self.error([token], f"{token.text!r} cannot stand here. Write {_SHAPE}.")
        terms = backend.expand(self.formula, part, columns, self._check_operations)
        limits.require(len(terms) <= limits.MAX_TERMS, "terms", limits.MAX_TERMS)
        longest, most = max(map(len, terms), default=0), limits.MAX_FACTORS_IN_TERM
        limits.require(longest <= most, "factors in an interaction", most)
        return terms

    def _check_operations(self, operations: Sequence[Operation]) -> None:
        self.doubts += check_operations(self.formula, operations)
        self.excluded += removed_from_dot(operations)

    def with_intercept(self, part: Sequence[Token], columns: Sequence[str] = ()) -> list[Term]:
        """Expand a part that has an intercept unless it removes it."""
        if not part:
            raise FormulaError(f"The formula {self.formula!r} lacks regressors. Write {_SHAPE}.")
        start = part[0].start
        one = [Token("1", "value", start, start), Token("+", "operator", start, start)]
        return self.plain([*one, *part], "regressors", columns)

    def _bracketed(self, part: Sequence[Token], what: str) -> list[Term]:
        terms = [term for term in self.plain(part, what) if term != ONE]
        if ONE not in self.with_intercept(part):
            raise self.error(part, "Remove the intercept outside the brackets: 'y ~ 0 + [...]'.")
        if not terms:
            raise self.error(part, f"The brackets lack {what}. Write {_SHAPE}.")
        return terms

    def regressors(
        self, part: list[Token], spec: Specification, columns: Sequence[str]
    ) -> Specification:
        """Add the right-hand side to `spec`."""
        outside, blocks = _lift_blocks(part)
        varying: list[Term] = []
        endog: list[Term] = []
        instruments: list[Term] = []
        for block in blocks.values():
            first, *rest = _split(block[1:-1], "~")
            if len(rest) > 1:
                raise self.error(block, "A block has one '~': [endogenous ~ instruments].")
            if rest:
                endog += self._bracketed(first, "an endogenous variable before '~'")
                instruments += self._bracketed(rest[0], "instruments after '~'")
            else:
                varying += self._bracketed(first, "a variable")

        factors = factors_of(spec.outcome, *spec.bar, *varying, *endog, *instruments)
        used = {name for factor in factors for name in identifiers(factor)}
        terms = self.with_intercept(outside, [name for name in columns if name not in used])
        for stand_in, block in blocks.items():
            if [term for term in terms if stand_in in term] != [(stand_in,)]:
                raise self.error(
                    block,
                    "Brackets can only be added to the other regressors. Put interactions "
                    "inside them, as in [x + x:w ~ z + z:w].",
                )
        if ONE not in terms and any(_writes_one(block) for block in blocks.values()):
            raise self.error(part, "The intercept is both removed and written in brackets.")
        return replace(
            spec,
            intercept=ONE in terms,
            exog=_by_degree([term for term in terms if term != ONE and term[0] not in blocks]),
            varying=_by_degree(varying),
            endog=_by_degree(endog),
            instruments=_by_degree(instruments),
        )


def _without_c(factor: Factor) -> Factor:
    match = re.fullmatch(r"C\((?:([^\W\d]\w*)|`([^`]*)`)\)", factor.text)
    return Factor(match[1] or match[2]) if match and factor.kind == "python" else factor


def _depths(part: Sequence[Token]) -> list[int]:
    """Return how many brackets enclose each token; a bracket does not enclose itself."""
    depths, depth = [], 0
    for token in part:
        depth -= token.matches(*_CLOSERS)
        depths.append(depth)
        depth += token.matches("(", "[")
    return depths


def _split(part: Sequence[Token], symbol: str) -> list[list[Token]]:
    """Split at each `symbol` that stands outside all brackets."""
    pieces: list[list[Token]] = [[]]
    for token, depth in zip(part, _depths(part), strict=True):
        if depth == 0 and token.matches(symbol):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _lift_blocks(part: Sequence[Token]) -> tuple[list[Token], dict[Factor, list[Token]]]:
    """Replace each outermost square-bracketed block by a stand-in name."""
    outside: list[Token] = []
    blocks: dict[Factor, list[Token]] = {}
    block: list[Token] = []
    depth = 0
    for token in part:
        depth += token.matches("[")
        (block if depth else outside).append(token)
        depth -= token.matches("]")
        if block and not depth:
            name = f"[block {len(blocks) + 1}]"
            outside.append(Token(name, "name", block[0].start, token.end))
            blocks[Factor(name)], block = block, []
    return outside, blocks


def _writes_one(block: Sequence[Token]) -> bool:
    return any(token.kind == "value" and token.text == "1" for token in block)


def _by_degree(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Drop repeats, and put main effects before interactions, as R does."""
    first = {frozenset(term): term for term in reversed(terms)}
    distinct = dict.fromkeys(first[frozenset(term)] for term in terms)
    if any(not factors_of(term) for term in distinct):
        raise FormulaError("A number cannot be a term of its own. Write 1 for the intercept.")
    return tuple(sorted(distinct, key=lambda term: len(factors_of(term))))
