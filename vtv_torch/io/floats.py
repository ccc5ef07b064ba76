"""A result in float32, for a file that held another type."""

import dataclasses

import numpy as np

from ..arrays.rounding import copy_as
from .convert import as_shown, opaque
from .picture import Picture
from .tiff.writing import for_floats

FLOAT_FORMATS = ("TIFF", "NPY", "NIfTI")


def in_floats(picture: Picture, original: Picture) -> Picture:
    """``picture`` has floats in the units of ``original``. Full alpha becomes 1."""
    pixels = picture.pixels
    pixels[..., picture.alphas] /= opaque(original)
    mark = picture.samples.no_data
    mark = mark if mark is None else copy_as(np.array(float(mark)), pixels.dtype).item()
    samples, native = picture.samples._replace(bits=None, no_data=mark), dict(picture.native)
    if "NPY" in native:
        native["NPY"] = pixels.dtype
    if "TIFF" in native:
        native["TIFF"] = for_floats(native["TIFF"], mark)
    result = dataclasses.replace(picture, pixels=pixels, samples=samples, native=native)
    if samples.inverted:
        result.losses = [*picture.losses]
        result = as_shown(result, result.losses)
    return result
