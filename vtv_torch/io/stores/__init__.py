"""Zarr and OME-Zarr stores. All modules but `unfinished` need the extra ``zarr``."""
