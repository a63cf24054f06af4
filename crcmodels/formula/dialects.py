"""How Stata, R and their packages spell things, and what to write here instead."""

from __future__ import annotations

import re
from collections.abc import Container

_FUNCTIONS = {
    "Write C(x) for dummies.": "factor as.factor",
    "Write C(x) for dummies, C(x):w for slopes, and C(x, Treatment(base)) for a base level.": "i",
    "Name the effects after a bar: 'y ~ x | unit + year'.": "fe absorb",
    "Write x.mean() or x.std(); center(x) and scale(x) also serve predict.": "mean sd",
    "Write C(x, Treatment('base')) to choose the base level.": "relevel",
    "Write np.log(x).": "ln",
    "Write np.where(condition, a, b).": "ifelse cond",
    "Write np.maximum(a, b) or np.minimum(a, b).": "pmax pmin",
    "Write lag(x, k), once for each k.": "l L",
    "Write lead(x, k), once for each k.": "f F",
    "Write diff(x).": "d D",
    "Write cr(x, df=4) for a natural spline.": "ns",
    "Write a:b for an interaction.": "interaction",
    "Subtract it from the outcome instead, as in I(y - x).": "offset",
    "A formula is one model with one outcome: fit each in turn, and compare() them.": (
        "c cbind sw sw0 csw csw0"
    ),
    "Write x.isin([a, b]).": "inlist",
    "Write x.between(a, b).": "inrange",
}
_OPERATORS = {
    "#": "A formula has no comments, and Stata's a#b and a##b are a:b and a * b here.",
    "$": "Name the column alone, without its frame, as in 'y ~ x'.",
    ",": "Join terms with '+'. Options such as clusters= are arguments of fit().",
    "<>=!&": "Put a condition in I(), as in I(x > 0).",
    "−–—": "This is a typographic dash. Type a plain '-'.",
    "～∼˜": "This is a typographic tilde. Type a plain '~'.",
}
_NOT_PYTHON = {
    r"\bas\.factor\(": "Write C(x) for dummies.",
    r"\bis\.na\(": "Rows with missing values are dropped first; make the dummy a column.",
    r"\bas\.(numeric|integer)\(": "Truth values count as 0 and 1 already, as in I(x > 0).",
    r"%%|%/%": "Write % for the remainder, and // for whole division.",
    r"\b(class|yield|return|lambda|import|from|pass|def|global)\b(?![^()]*:)": (
        "Put backticks around a name that Python reserves, as in np.log(`yield`)."
    ),
    r"%in%": "Write x.isin([a, b]).",
    r"&&|\|\||!(?!=)": "Write (a > 0) & (b > 0) for and, | for or, and ~ for not.",
    r"\d\s*:\s*\d": "Write a term for each value, as in lag(x, 1) + lag(x, 2).",
    r"\$": _OPERATORS["$"],
    r"\w\.\d|\w \w": "Put backticks around a name with spaces or dots, as in np.log(`x.1`).",
}
_PREFIX = re.compile(r"(?i)(?:(i)(?:bn?)?|ib(\d+)|(c)|([lfds])(\d*))\.(.+)")


def function_hint(name: str) -> str:
    """Say what stands here for a function of another language, if it is one."""
    return next((hint for hint, names in _FUNCTIONS.items() if name in names.split()), "")


def operator_hint(symbol: str) -> str:
    """Say what stands here for an operator that formulas lack, if it is one."""
    return next((hint for marks, hint in _OPERATORS.items() if set(marks) & set(symbol)), "")


def syntax_hint(code: str) -> str:
    """Guess what was meant by a term that is not Python."""
    return next((hint for pattern, hint in _NOT_PYTHON.items() if re.search(pattern, code)), "")


def constant_hint(name: str) -> str:
    """Say what stands here for one of R's constants, if it is one."""
    ours = {"TRUE": "True", "FALSE": "False", "NULL": "None", "pi": "np.pi", "Inf": "np.inf"}
    return f"Write {ours[name]} for R's {name}." if name in ours else ""


def from_stata(name: str, columns: Container[str]) -> str:
    """Respell a column with one of Stata's prefixes, such as ``L2.x``. Empty if it is not one."""
    match = _PREFIX.fullmatch(name)
    if not match:
        return ""
    dummies, base, continuous, shift, count, rest = match.groups()
    inner = rest if rest in columns else from_stata(rest, columns)
    if not inner or continuous:
        return inner
    if dummies or base:
        return f"C({inner}, Treatment({base}))" if base else f"C({inner})"
    if shift.lower() == "d":  # Stata's D2 is a difference of differences, and its S2 a longer one.
        times = int(count[:1] or 1)
        return "diff(" * times + inner + ")" * times
    function = {"l": "lag", "f": "lead", "s": "diff"}[shift.lower()]
    return f"{function}({inner}, {count})" if count else f"{function}({inner})"
