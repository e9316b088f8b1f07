"""`chance.bigm` writes the exact model, ``g(x, s) <= M[s] z[s]`` with a budget on z."""

from dataclasses import replace

from pyomo.core.base import TransformationFactory

from ..algebra.program import Program
from ..compiler.model import Compiled
from ..formulations.bigm import ExactModel, warn_of_shortfalls
from ..formulations.extensive import Copies
from ..formulations.margins import with_margins
from ..formulations.splitting import split
from ..requirements import requirements_of, write_exactly
from ..solving.options import Options
from .base import ChanceTransformation


@TransformationFactory.register("chance.bigm", doc="Chance constraints as an exact MILP.")
class BigMTransformation(ChanceTransformation):
    """``TransformationFactory("chance.bigm")``: the exact model, in the block `chance_bigm`.

    Its further options are `big_m` and `size_limit`. It refuses `confidence`.
    """

    NAME = "chance.bigm"
    OPTIONS = ("big_m", "size_limit")

    def _extend(self, compiled: Compiled, options: Options) -> tuple[Program, Copies | None]:
        problem = with_margins(compiled.problem, as_squares=True)
        pairs = zip(problem.chances, compiled.declared, strict=True)
        limited = (replace(own, big_m=options.big_m_of(item.component)) for own, item in pairs)
        requirements = requirements_of(problem.with_chances(map(split, limited)))
        for requirement in requirements:
            requirement.require_exact_fit(options.size_limit, '"chance.bigm"')
        names = [variable.name for variable in compiled.reader.variables]
        model = write_exactly(requirements, ExactModel(problem.program, names, uses_given_m=True))
        warn_of_shortfalls(model)
        return model.program, model.copies
