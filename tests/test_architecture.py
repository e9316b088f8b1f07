"""Imports run one way, and the search knows nothing of Pyomo."""

import ast
from pathlib import Path

import pytest

import pyomo_chance

ROOT = Path(pyomo_chance.__file__).parent
LAYERS = [
    *(
        "errors",
        "pyomo_private",
        "algebra",
        "scenarios",
        "modeling",
        "formulations",
        "compiler",
        "masters",
    ),
    *("methods", "guarantees", "options", "monitor", "task", "engine", "report", "recount"),
    *("gate", "solver", "transforms", "analysis", "plot", "__init__", "examples"),
]
WITHOUT_PYOMO = {"algebra", "scenarios", "formulations", "methods", "guarantees"}


@pytest.mark.parametrize(
    "path", sorted(ROOT.rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_imports(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                assert LAYERS.index(name.split(".")[0]) < LAYERS.index(parts[0])
        elif isinstance(node, ast.Import | ast.ImportFrom) and parts[0] in WITHOUT_PYOMO:
            names = [getattr(node, "module", None) or alias.name for alias in node.names]
            assert not any(name.split(".")[0] == "pyomo" for name in names)
