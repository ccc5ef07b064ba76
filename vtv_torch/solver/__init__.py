"""Algorithm 1: the loop, the data term, Fourier multipliers, the boundary and stopping."""

from ..common.devices import full_precision
from .loop import Schedule
from .problem import Options, Problem, Result, restore

__all__ = ["Options", "Problem", "Result", "Schedule", "full_precision", "restore"]
