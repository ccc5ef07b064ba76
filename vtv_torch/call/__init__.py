"""One call's arguments: checked once, posed as a `Problem`, and the way back to the caller."""

from .arguments import Arguments, Bounds, Call, Callback, warn_unless_converged
from .balancing import pose
from .data import Data

__all__ = ["Arguments", "Bounds", "Call", "Callback", "Data", "pose", "warn_unless_converged"]
