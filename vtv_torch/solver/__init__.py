"""Algorithm 1: the loop, the u-step, Fourier multipliers, the boundary and stopping."""

from ..backends import Parameters
from .problem import Options, Problem, Result, Solution
from .solving import solve

__all__ = ["Options", "Parameters", "Problem", "Result", "Solution", "solve"]
