"""Each package imports only what its `__init__` allows, and those permissions have no cycle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import pyomo_chance

ROOT = Path(pyomo_chance.__file__).parent
PACKAGES = sorted(path.parent for path in ROOT.glob("*/**/__init__.py"))
# These two import nothing of the package, so any part may use them.
SHARED = {"errors", "pyomo_private"}


def allowed_in(package):
    text = ast.get_docstring(ast.parse((package / "__init__.py").read_text(encoding="utf-8")))
    return set(re.search(r"May import: ([^.]*)\.", text)[1].replace(",", " ").split()) - {"nothing"}


def imports_of(path):
    """Pyomo, and the modules of this package as tuples of names."""
    parts = path.relative_to(ROOT).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
            yield from ((*base, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [getattr(node, "module", None) or alias.name for alias in node.names]
            yield from (("Pyomo",) for name in names if name.split(".")[0] == "pyomo")


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_package_imports_only_what_it_may(package):
    own, allowed = package.relative_to(ROOT).parts, allowed_in(package) | SHARED
    for path in package.glob("*.py"):
        for target in imports_of(path):
            assert target[: len(own)] == own or target[0] in allowed, f"{path.name}: {target}"


def test_the_permissions_run_one_way():
    graph = {path.name: allowed_in(path) for path in PACKAGES if path.parent == ROOT}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == {*graph, "Pyomo"}
    for name in SHARED:
        assert set(imports_of(ROOT / f"{name}.py")) <= {("Pyomo",)}


def test_the_tests_mirror_the_package():
    tests = Path(__file__).parent
    for folder in tests.glob("*/**/__init__.py"):
        # The claims run draws on every part of the package.
        assert folder.parent.name == "claims" or (ROOT / folder.relative_to(tests)).exists()
