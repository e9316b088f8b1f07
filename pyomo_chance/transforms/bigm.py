"""`chance.bigm`: the exact mixed-integer model, ``g(x, s) <= M[s] z[s]`` with a budget on z."""

from pyomo.core.base import TransformationFactory

from ..algebra.program import Program
from ..compiler.model import Compiled
from ..formulations.bigm import require_exact_fit, warn_of_shortfalls
from ..formulations.extensive import extensive_form, require_extensive_fit
from ..formulations.margins import with_margins
from ..formulations.robust_bigm import RobustModel
from ..formulations.splitting import split
from ..solving.options import Options
from .base import ChanceTransformation


@TransformationFactory.register("chance.bigm", doc="Chance constraints as an exact MILP.")
class BigMTransformation(ChanceTransformation):
    """``TransformationFactory("chance.bigm")``: the exact model, in the block `chance_bigm`.

    Its further options are `big_m` and `size_limit`. It refuses `confidence`.
    """

    BLOCK_NAME = "chance_bigm"
    OPTIONS = ("big_m", "size_limit")

    def _extend(self, compiled: Compiled, options: Options) -> Program:
        problem = with_margins(compiled.problem, as_squares=True)
        limits = [options.big_m_of(item.component) for item in compiled.declared]

        def name_of(column: int) -> str:
            variables = compiled.reader.variables
            return str(variables[column].name) if column < len(variables) else "a margin"

        if problem.stage is not None:
            require_extensive_fit(
                problem, options.size_limit, '"chance.bigm" writes the extensive form'
            )
            model = extensive_form(problem, name_of, limits).model
        else:
            require_exact_fit(problem.chances, options.size_limit)
            model = robust = RobustModel(problem.program, name_of)
            robust.add_all([split(chance) for chance in problem.chances], limits)
        warn_of_shortfalls(model)
        return model.program
