"""Dask and Zarr arrays: measured from samples, and restored as a graph of independent blocks.

It needs the extra ``zarr``, and is imported when such an array is first given.
"""

from .graph import Restoration, restore
from .sampling import measure_sample
from .source import Layout, Source, as_dask, in_kind, values_and_mask
from .stored import MissingStoreError, Stored, check_size, marks_of

__all__ = [
    "Layout",
    "MissingStoreError",
    "Restoration",
    "Source",
    "Stored",
    "as_dask",
    "check_size",
    "in_kind",
    "marks_of",
    "measure_sample",
    "restore",
    "values_and_mask",
]
