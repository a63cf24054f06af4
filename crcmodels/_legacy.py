"""Opening pickles of format 1, which name the modules, classes and fields of commit aab5edf.

``pickle.loads`` looks each class up under its old name and hands it its old state. `install` makes
those names lead to today's classes, and has them upgrade the state. Nothing else knows of format 1.
"""

from __future__ import annotations

import dataclasses
import dis
import io
import pickletools
import re
import sys
from types import ModuleType
from typing import Any

from crcmodels._storage import CLASSES, fill

# Each old module's classes, as "name" or "name=tag" where today's tag is another word.
_STORED = {
    "_messages": "Note",
    "formula.design": "Block Design Encoding",
    "formula.expressions": "Captured Expression Shift",
    "formula.labels": "Labels",
    "formula.recipe": "Recipe=BoundFormula",
    "formula.source": "Source",
    "formula.terms": "Factor Specification",
    "inference.covariance": "Inference",
    "inference.hypotheses": "TTest WaldTest",
    "inference.plan": "Plan",
    "models.gcrc.averaging": "Averaging=gcrc.Averaging",
    "models.gcrc.first_stage": "GCRCFirstStage",
    "models.gcrc.fitting": "Details=gcrc.Details Settings=gcrc.Settings",
    "models.gcrc.model": "GCRC",
    "models.gcrc.results": "GCRCResults",
    "models.icrc.model": "ICRC",
    "models.icrc.results": "Details=icrc.Details ICRCResults",
    "models.icrc.setup": "Shifts=icrc.Shifts",
    "models.pciv.first_stage": "PCIVFirstStage",
    "models.pciv.fitting": "Coefficients=pciv.Coefficients",
    "models.pciv.fixed_effects": "HausmanTest",
    "models.pciv.model": "PCIV",
    "models.pciv.results": "PCIVResults",
    "models.tsls.diagnostics": "Moments=tsls.Moments TSLSFirstStage",
    "models.tsls.model": "TSLS",
    "models.tsls.results": "Details=tsls.Details TSLSResults",
    "report.comparison": "Comparison",
    "report.grid": "Figure Grid",
    "report.summary": "Summary",
}
# A first stage of PCIV also held its working arrays. They are read, and then let go.
_WORKING = {
    "inference.contract": "Estimate",
    "models.pciv.core": "Stage",
    "models.pciv.strength": "Strength",
    "numerics.effects": "Effects",
    "numerics.groups": "Groups",
    "numerics.orthogonal": "Orthogonal",
    "numerics.regression": "Absorbed Absorber Solution UnitRegression",
    "numerics.unit_basis": "UnitBasis",
}


class _Unused:
    """Stands in for a working class that no longer exists."""


def install() -> None:
    """Answer to the old names. Call it once every module with a stored class is imported."""
    for path, entries in (*_STORED.items(), *_WORKING.items()):
        module = sys.modules.setdefault(f"crcmodels.{path}", ModuleType(f"crcmodels.{path}"))
        for entry in entries.split():
            name, _, tag = entry.partition("=")
            if path in _WORKING:
                vars(module).setdefault(name, _Unused)
            else:
                vars(module)[name] = cls = CLASSES[tag or name]
                cls.__setstate__ = _upgrade  # type: ignore[attr-defined]


def _upgrade(blank: Any, state: dict[str, Any]) -> None:
    state = dict(state["state"] if state.keys() == {"format", "state"} else state)
    if "_recipe" in state:
        state["_bound"] = state.pop("_recipe")
    if "model" in state:
        model = state.pop("model")
        state["_origin"] = CLASSES["Origin"](model, vars(model)["_bound"], vars(model)["_design"])
    if isinstance(blank, CLASSES["Captured"]):
        state["stored"] = {name: _frozen(content) for name, content in state["stored"].items()}
    if dataclasses.is_dataclass(blank):
        names = {field.name for field in dataclasses.fields(blank)}
        state = {name: value for name, value in state.items() if name in names}
    fill(blank, state)


def _frozen(content: bytes | str) -> tuple[str, Any, str | None]:
    """Restate a caller's object. Format 1 does not say which Python wrote it, but its code does."""
    if isinstance(content, str):
        return "module", content, None
    foreign = b"CodeType" in content and not all(map(_reads_as_ours, _bytecodes(content)))
    return "pickle", content, "which the pickle does not name" if foreign else None


def _bytecodes(content: bytes) -> list[bytes]:
    """Find, without running the pickle, the bytes that follow the six counts of a code object."""
    steps = pickletools.genops(content)
    values = [value for step, value, _ in steps if step.name not in ("MEMOIZE", "FRAME")]
    return [
        value
        for at, value in enumerate(values)
        if isinstance(value, bytes) and [type(v) for v in values[at - 6 : at]] == [int] * 6
    ]


def _reads_as_ours(code: bytes) -> bool:
    """Whether this Python sees known instructions, each followed by just its own empty caches."""
    listing = io.StringIO()
    try:
        dis.dis(code, file=listing)
    except (LookupError, ValueError):
        return False
    names = re.findall(r"(?m)^[\s\d>L:]*?(<\d+>|[A-Z_]{3,}\w*)", listing.getvalue())
    known = all(name in dis.opmap and name != "CACHE" for name in names)
    return known and "RESUME" in names and len(names) == sum(map(bool, code[::2]))
