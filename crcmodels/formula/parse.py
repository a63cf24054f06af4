"""The formula language: text to a `Specification`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from crcmodels.exceptions import FormulaError
from crcmodels.formula import formulaic_backend as backend
from crcmodels.formula import limits
from crcmodels.formula.formulaic_backend import Token, pointing
from crcmodels.formula.python_terms import identifiers, normalized
from crcmodels.formula.terms import Factor, Specification, Term, factors_of

_ONE: Term = (Factor("1", "literal"),)
_CLOSERS = {")": "(", "]": "["}
_SHAPE = "'outcome ~ regressors + [endogenous ~ instruments] | unit + effects'"


def parse(formula: str, columns: Sequence[str] = ()) -> Specification:
    """Parse a model's formula. ``.`` stands for those of `columns` that it uses nowhere else."""
    parser = _Parser(formula)
    left, *sides = _split(parser.tokens, "~")
    if not sides or not left:
        raise FormulaError(f"The formula {formula!r} has no outcome and '~'. Write {_SHAPE}.")
    right, *bars = _split(parser.tokens[len(left) + 1 :], "|")
    if len(sides) > 1 or len(bars) > 1:
        raise parser.misplaced_part(left, right, bars)
    outcome = parser.plain(left, "the outcome")
    if len(outcome) != 1 or not factors_of(*outcome):
        raise parser.error(left, "The outcome must be one term. Write I(a + b) for a sum.")
    bar = parser.plain(parser.subscripted(bars[0]), "the unit, after the bar") if bars else []
    if any(factor.kind == "literal" for term in bar for factor in term):
        raise parser.error(bars[0], "Only the unit and the effects may follow the bar.")
    return parser.regressors(right, Specification(outcome[0], bar=_without_c(bar)), columns)


def parse_terms(text: str) -> tuple[Term, ...]:
    """Parse a sum of terms, such as ``"size + C(region)"``."""
    parser = _Parser(text)
    return _by_degree([term for term in parser.plain(parser.tokens, "a term") if term != _ONE])


def parse_sum(text: str) -> tuple[tuple[Term, ...], bool]:
    """Parse a sum of terms, such as ``"0 + size + C(region)"``, and say if it has an intercept."""
    parser = _Parser(text)
    terms = parser.with_intercept(parser.tokens)
    return _by_degree([term for term in terms if term != _ONE]), _ONE in terms


class _Parser:
    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str):
            raise FormulaError(
                f"The formula must be text, such as {_SHAPE}, not {type(formula).__name__}. "
                "It comes first, before the data."
            )
        limits.require(len(formula) <= limits.MAX_CHARACTERS, "characters", limits.MAX_CHARACTERS)
        self.formula = formula
        self.tokens = [self._tidy(token) for token in backend.tokens(formula)]
        operands = sum(token.kind in ("name", "python", "value") for token in self.tokens)
        limits.require(operands <= limits.MAX_TERMS, "terms", limits.MAX_TERMS)
        self._check_brackets()

    def error(self, part: Sequence[Token], message: str) -> FormulaError:
        start, end = (part[0].start, part[-1].end) if part else (len(self.formula),) * 2
        return pointing(self.formula, start, end, message)

    def _tidy(self, token: Token) -> Token:
        if token.kind != "python":
            return token
        try:
            return replace(token, text=normalized(token.text))
        except (SyntaxError, UnicodeError) as error:
            reason = error.args[0]
            raise self.error([token], f"This term is not valid Python: {reason}.") from None

    def _check_brackets(self) -> None:
        opened: list[Token] = []
        for token in self.tokens:
            if token.matches("(", "["):
                opened.append(token)
                limits.require(len(opened) <= limits.MAX_NESTING, "nesting", limits.MAX_NESTING)
            elif token.matches(*_CLOSERS):
                if not opened or opened.pop().text != _CLOSERS[token.text]:
                    raise self.error([token], f"This {token.text!r} closes nothing. Remove it.")
            elif token.matches("=") or (token.matches("~") and opened and opened[-1].text == "("):
                message = "Write instruments in square brackets, as [endogenous ~ instruments]."
                raise self.error([token], message)
        if opened:
            raise self.error(opened[-1:], f"This {opened[-1].text!r} is never closed. Close it.")

    def _source(self, part: Sequence[Token]) -> str:
        """Return the text of a part, with any backtick or brace that ends it."""
        if not part:
            return ""
        end = part[-1].end + (self.formula[part[-1].end : part[-1].end + 1] in ("`", "}"))
        return self.formula[part[0].start : end]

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
            f"The formula has a second {symbol!r} outside brackets. Write {_SHAPE}.",
        )

    def subscripted(self, part: Sequence[Token]) -> list[Token]:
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
        terms = backend.expand(self.formula, part, columns)
        limits.require(len(terms) <= limits.MAX_TERMS, "terms", limits.MAX_TERMS)
        longest, most = max(map(len, terms), default=0), limits.MAX_FACTORS_IN_TERM
        limits.require(longest <= most, "factors in an interaction", most)
        return terms

    def with_intercept(self, part: Sequence[Token], columns: Sequence[str] = ()) -> list[Term]:
        """Expand a part that has an intercept unless it removes it."""
        if not part:
            raise FormulaError(f"The formula {self.formula!r} lacks regressors. Write {_SHAPE}.")
        start = part[0].start
        one = [Token("1", "value", start, start), Token("+", "operator", start, start)]
        return self.plain([*one, *part], "regressors", columns)

    def _bracketed(self, part: Sequence[Token], what: str) -> list[Term]:
        terms = [term for term in self.plain(part, what) if term != _ONE]
        if _ONE not in self.with_intercept(part):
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
        if _ONE not in terms and any(_writes_one(block) for block in blocks.values()):
            raise self.error(part, "The intercept is both removed and written in brackets.")
        return replace(
            spec,
            intercept=_ONE in terms,
            exog=_by_degree([term for term in terms if term != _ONE and term[0] not in blocks]),
            varying=_by_degree(varying),
            endog=_by_degree(endog),
            instruments=_by_degree(instruments),
        )


def _without_c(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Read ``C(state)`` after the bar as ``state``: everything there is a label."""

    def bare(factor: Factor) -> Factor:
        match = re.fullmatch(r"C\((?:([^\W\d]\w*)|`([^`]*)`)\)", factor.text)
        return Factor(match[1] or match[2]) if match and factor.kind == "python" else factor

    return tuple(dict.fromkeys(tuple(map(bare, term)) for term in terms))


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
