"""A TIFF that is read a window at a time, by any process."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..picture import Picture
from . import ome
from .reading import ALONE


class TiffWindows:
    """It is indexed as a Zarr array's ``oindex`` is. The file is open only during a read."""

    def __init__(self, path: Path, header: Picture) -> None:
        self.path, self.shape, self.dtype = (
            path.resolve(),
            header.stored_layout.shape,
            header.pixels.dtype,
        )
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        with tifffile.TiffFile(path, **ALONE) as file:
            self.xml = file.ome_metadata and ome.of_one_file(file.ome_metadata)
        with self._open() as file:
            series = file.series[0]
            self.offset, self.byteorder = series.dataoffset, file.byteorder
            plain = series.keyframe.photometric in (1, 2) and series.shape == self.shape
        samples, is_whole = header.samples, (header.samples.bits or 8) >= 8
        is_marked = samples.no_data is not None or header.mask is not None or samples.premultiplied
        # Otherwise its values need `reading`, and the whole file.
        self.is_as_stored = plain and is_whole and not is_marked and header.orientation == 1

    def _open(self) -> Any:
        return tifffile.TiffFile(self.path, omexml=self.xml, **ALONE)

    @property
    def oindex(self) -> "TiffWindows":
        return self

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if self.offset is not None:  # not compressed, and in one piece
            stored = self.dtype.newbyteorder(self.byteorder)
            return np.array(
                np.memmap(self.path, stored, "r", self.offset, self.shape)[index], self.dtype
            )
        import zarr

        with self._open() as file, file.series[0].aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r").oindex[index])
