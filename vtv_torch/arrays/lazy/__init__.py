"""Dask and Zarr arrays: measured from samples, and restored as a graph of independent blocks.

It needs the extra ``zarr``, and is imported when such an array is first given.
"""

from .graph import Restoration, restore
from .sampling import measure_sample
from .source import Layout, Source, as_dask, in_kind, values_and_mask

__all__ = [
    "Layout",
    "Restoration",
    "Source",
    "as_dask",
    "in_kind",
    "measure_sample",
    "restore",
    "values_and_mask",
]
