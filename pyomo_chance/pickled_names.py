"""Stored models and reports name their classes by the modules of format version 1."""

import sys

from .data import distributions, sample
from .search import state
from .solving import plugin, report

_MOVED = {
    "scenarios.sample": sample,
    "scenarios.distributions": distributions,
    "methods.search": state,
    "report": report,
    "solver": plugin,
}

sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
