"""Dask and Zarr arrays: measured from samples, and restored as a graph of independent blocks.

It needs the extra ``zarr``, and is imported when such an array is first given.
"""

from .graph import Graph, as_dask
from .image import LazyImage
from .stored import MissingStoreError, Stored, check_size

__all__ = ["Graph", "LazyImage", "MissingStoreError", "Stored", "as_dask", "check_size"]
