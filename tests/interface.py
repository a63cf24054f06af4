"""The public interface as plain values. ``python -m tests.interface`` prints it as JSON."""

import inspect
import json
import warnings

import crcmodels
from crcmodels import GCRC, PCIV, TSLS, compare, datasets, exceptions
from tests.support import FORMULAS, fit, panel


def public_objects():
    """Return everything that docs/api.md lists, with an instance in place of a returned class."""
    with warnings.catch_warnings(action="ignore", category=exceptions.CRCWarning):
        fits = {model: fit(model, panel()) for model in FORMULAS}
        returned = [*fits.values(), *(results.model for results in fits.values())]
        returned += [fits[model].first_stage for model in (PCIV, GCRC, TSLS)]
        pciv = fits[PCIV]
        returned += [pciv.summary, pciv.hausman(), pciv.wald_test("x"), pciv.t_test("x")]
        returned += [compare([pciv]), datasets.simulate_graham_powell(5)]
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (crcmodels, datasets, exceptions)
        for name in module.__all__
    }
    for instance in returned:
        for name in dir(instance):
            if not name.startswith("_"):
                value = inspect.getattr_static(instance, name)
                is_method = inspect.isfunction(value) or isinstance(value, classmethod)
                label = f"{type(instance).__name__}.{name}"
                found[label] = getattr(instance, name) if is_method else None
    return found


def describe(value):
    """Return an exception's bases, or a callable's parameters as [name, kind, default]."""
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    if not callable(value) or value.__name__.endswith("Results"):
        return {}
    parameters = inspect.signature(value).parameters.values()
    return {
        "parameters": [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in parameters
        ]
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(describe(v))}" for k, v in public_objects().items())
    print("{\n" + ",\n".join(lines) + "\n}")
