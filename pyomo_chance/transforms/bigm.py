"""`chance.bigm`: the exact mixed-integer model, ``g(x, s) <= M[s] z[s]`` with a budget on z."""

from pyomo.core.base import TransformationFactory

from ..algebra.program import Program
from ..compiler.model import Compiled
from ..formulations.bigm import ExactModel, require_exact_fit, warn_of_shortfalls
from ..formulations.splitting import split
from ..solving.options import Options
from .base import ChanceTransformation


@TransformationFactory.register("chance.bigm", doc="Chance constraints as an exact MILP.")
class BigMTransformation(ChanceTransformation):
    BLOCK_NAME = "chance_bigm"
    OPTIONS = ("big_m", "size_limit")

    def _extend(self, compiled: Compiled, options: Options) -> Program:
        problem = compiled.problem
        require_exact_fit(problem.chances, options.size_limit)
        model = ExactModel(problem.program, lambda i: compiled.variables[i].name)
        for item, chance in zip(compiled.declared, problem.chances, strict=True):
            model.add(split(chance), options.big_m_of(item.component))
        warn_of_shortfalls(model)
        return model.program
