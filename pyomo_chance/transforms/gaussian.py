"""`chance.gaussian` writes a normal row as the cone ``mean + quantile * deviation <= 0``."""

from pyomo.core.base import TransformationFactory

from ..algebra.program import Program
from ..compiler.model import Compiled
from ..errors import ModelError
from ..formulations.gaussian import with_cone
from ..formulations.margins import with_margins
from ..solving.options import Options
from .base import ChanceTransformation


@TransformationFactory.register("chance.gaussian", doc="Normal chance constraints as cones.")
class GaussianTransformation(ChanceTransformation):
    """``TransformationFactory("chance.gaussian")``: cones, in the block `chance_gaussian`.

    Its further option is `fit_normal`. It takes `confidence` only on stated normal distributions.
    """

    NAME = "chance.gaussian"
    TAKES_CONFIDENCE = True
    OPTIONS = ("fit_normal",)

    def _extend(self, compiled: Compiled, options: Options) -> tuple[Program, None]:
        problem = with_margins(
            compiled.with_normal_moments(options.fit_normal).problem, as_squares=True
        )
        program = problem.program
        for item, chance in zip(compiled.declared, problem.chances, strict=True):
            if item.target.confidence is not None and chance.normal is None:
                raise ModelError(
                    f"{item.subject} asks for a confidence, which a fitted normal does not give. "
                    'Use SolverFactory("asm"), or drop confidence=.'
                )
            program = program if chance.is_void else with_cone(program, chance, split=False)
        return program, None
