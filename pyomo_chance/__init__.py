"""This package adds chance constraints to Pyomo. Only `__all__` and `plot` are public.

Importing the package registers ``SolverFactory("asm")`` and the transformations "chance.bigm",
"chance.cvar" and "chance.gaussian".
"""

from . import pickled_names as _pickled_names  # noqa: F401
from .analysis.cross_validation import choose_radius
from .analysis.studies import compare, frontier
from .analysis.validation import validate
from .errors import ChanceError, ChanceWarning
from .guarantees.budgets import discard_budget, sample_size
from .modeling.ambiguity import Divergence, Moments, Wasserstein
from .modeling.chance_constraint import ChanceConstraint
from .modeling.decision_rule import DecisionRule
from .modeling.expectation import CVaR, Expectation
from .modeling.random_param import RandomParam
from .modeling.recourse_var import RecourseVar
from .solving import plugin as _solver  # noqa: F401
from .transforms import bigm as _bigm  # noqa: F401
from .transforms import cvar as _cvar  # noqa: F401
from .transforms import gaussian as _gaussian  # noqa: F401

__all__ = [
    "CVaR",
    "ChanceConstraint",
    "ChanceError",
    "ChanceWarning",
    "DecisionRule",
    "Divergence",
    "Expectation",
    "Moments",
    "RandomParam",
    "RecourseVar",
    "Wasserstein",
    "choose_radius",
    "compare",
    "discard_budget",
    "frontier",
    "sample_size",
    "validate",
]
