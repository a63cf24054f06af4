"""The rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import pytest

import crcmodels

ROOT = Path(crcmodels.__file__).parent
LAYERS = ["numerics", "formula", "data", "design", "inference", "report", "models"]
ESTIMATORS = ["pciv", "icrc", "gcrc", "tsls"]
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """Return what a module imports anywhere, also inside functions and for its annotations."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in TREES else node.module for name in inner}
    return found


def imported_by(package):
    found = {name for module in TREES if module.startswith(package) for name in imports(module)}
    assert found
    return found


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_before_it(layer):
    barred = tuple(f"crcmodels.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :])
    barred += {"numerics": ("pandas",), "data": ("crcmodels.formula",)}.get(layer, ())
    assert not [name for name in imported_by(f"crcmodels.{layer}") if name.startswith(barred)]


@pytest.mark.parametrize("folder", [*ESTIMATORS, "panel", "base"])
def test_no_estimator_is_imported_by_another_or_by_what_they_share(folder):
    others = tuple(f"crcmodels.models.{other}" for other in ESTIMATORS if other != folder)
    assert not [n for n in imported_by(f"crcmodels.models.{folder}") if n.startswith(others)]


def test_there_is_no_import_circle():
    graph = {module: imports(module) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimators_have_the_same_files(estimator):
    jobs = {"model", "fitting", "screening", "core", "scores", "cautions", "results"}
    assert jobs <= {path.stem for path in (ROOT / "models" / estimator).glob("*.py")}


def test_nothing_reaches_into_another_objects_private_names():
    """A class may finish an instance of its own, as its alternative constructors do."""

    def reaches(node, own):
        if isinstance(node, ast.FunctionDef):
            constructor = "classmethod" in map(ast.unparse, node.decorator_list)
            own = own | {"model"} if constructor or node.name == "__replace__" else own
        private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]
        if private and ast.unparse(node.value) not in own:
            yield ast.unparse(node)
        for child in ast.iter_child_nodes(node):
            yield from reaches(child, own)

    own = {"self", "cls", "super()"}
    found = {name for tree in TREES.values() for name in reaches(tree, own)}
    assert found == {"sys._getframe"}
