"""Linear operators ``A``, for data ``f = Au + noise``.

An operator is called as ``A(x)`` and has ``A.adjoint(y)``. Any object that does both will serve,
and so will a deepinv ``LinearPhysics``. If it also has ``A.tikhonov(y, mu)``, the solvers take that
closed form in place of conjugate gradients.
"""

from .base import Operator
from .general import Linear, Matrix
from .sampling import Bayer, Downsample, Fourier

__all__ = ["Bayer", "Downsample", "Fourier", "Linear", "Matrix", "Operator"]
