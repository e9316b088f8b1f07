"""`chance.cvar` writes the convex approximation ``CVaR(g) <= 0``, with a row for every scenario."""

from functools import reduce

from pyomo.core.base import TransformationFactory

from ..algebra.program import Program
from ..compiler.model import Compiled
from ..formulations.balls import as_cvar
from ..formulations.cvar import with_cvar, with_recourse_written_out
from ..formulations.extensive import Copies
from ..formulations.margins import with_margins
from ..formulations.size import require_fit
from ..formulations.splitting import split
from ..requirements import requirements_of
from ..solving.options import Options
from .base import ChanceTransformation


@TransformationFactory.register("chance.cvar", doc="Chance constraints by their CVaR.")
class CvarTransformation(ChanceTransformation):
    """``TransformationFactory("chance.cvar")``: the CVaR form, in the block `chance_cvar`.

    Its further option is `size_limit`. It refuses `confidence`.
    """

    NAME = "chance.cvar"
    OPTIONS = ("size_limit",)

    def _extend(self, compiled: Compiled, options: Options) -> tuple[Program, Copies | None]:
        problem = with_margins(compiled.problem, as_squares=True)
        if problem.stage is not None:
            requirements_of(problem)[0].require_exact_fit(options.size_limit, '"chance.cvar"')
        problem, copies = with_recourse_written_out(problem)
        require_fit('"chance.cvar"', problem.chances, options.size_limit, instead="cvar")
        return reduce(with_cvar, map(split, map(as_cvar, problem.chances)), problem.program), copies
