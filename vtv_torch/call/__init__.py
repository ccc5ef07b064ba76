"""One call's arguments: checked once, posed as a `Problem`, and the way back to the caller."""

from ..common.ranges import DataRange, Range
from .arguments import Arguments, Bounds, Call, Callback, warn_unless_converged
from .balancing import pose
from .data import Data
from .signals import as_row, as_rows

__all__ = [
    "Arguments",
    "Bounds",
    "Call",
    "Callback",
    "Data",
    "DataRange",
    "Range",
    "as_row",
    "as_rows",
    "pose",
    "warn_unless_converged",
]
