"""Pyomo still has the private attributes that we use, and we use them in one module."""

import ast
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults
from pyomo.repn import standard_repn

import pyomo_chance
from pyomo_chance import pyomo_private

ROOT = Path(pyomo_chance.__file__).parent


def persistent(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    solver = SolverFactory(name)
    solver.set_instance(m)
    return solver


def member():
    m = pyo.ConcreteModel()
    m.p = pyo.Param([1], initialize=1, mutable=True)
    return m.p[1]


def loaded_results():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    assert isinstance(results, SolverResults)
    return results


OWNERS = {
    "_index": member,
    "_data": pyo.Param,
    "_rule": pyo.Constraint,
    "_args_": lambda: pyo.sin(member()),
    "_repn_collectors": lambda: standard_repn,
    "_associated_binary": pyo.BooleanVar,
    "_apply_to": lambda: pyo.TransformationFactory("gdp.bigm"),
    "_fcn": lambda: pyo.ExternalFunction(abs),
    "_smap": loaded_results,
    "_solver_model": lambda: persistent("highs"),
    "_update_gurobi_model": lambda: persistent("gurobi_persistent"),
    "_pyomo_con_to_solver_con_map": lambda: persistent("gurobi_persistent"),
    "_change_detector": lambda: persistent("gurobi_persistent"),
}
# Pyomo 6.11 dropped this slot from some expressions, and the module asks before it sets it.
OPTIONAL = {"_args_"}


def private_attributes(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


@pytest.mark.parametrize("name", sorted(private_attributes(ROOT / "pyomo_private.py") - OPTIONAL))
def test_pyomo_has_the_attribute(name):
    owner = OWNERS[name]()
    has_it = name in getattr(owner, "__dict__", ()) or hasattr(type(owner), name)
    assert has_it, f"Pyomo's {type(owner).__name__} has lost {name}: update pyomo_private.py"


def test_pyomo_has_the_methods_that_we_override():
    for base, names in pyomo_private.OVERRIDDEN.items():
        for name in names:
            assert hasattr(base, name), f"Pyomo's {base.__name__} has lost the hook {name}"


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda path: path.stem)
def test_no_other_module_uses_them(path):
    known = {*OWNERS, "_index_set", "_constructed", "_parent", "_component", "_active"}
    # Our own transformations call the method that they override.
    known -= {"_apply_to"}
    text = path.read_text(encoding="utf-8")
    if path.name != "pyomo_private.py" and ("from pyomo." in text or "import pyomo." in text):
        assert not private_attributes(path) & known, "move this use to pyomo_private.py"
