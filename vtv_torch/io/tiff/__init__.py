"""TIFF, through tifffile: any sample type, several pages, and ImageJ, OME and GeoTIFF metadata."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
