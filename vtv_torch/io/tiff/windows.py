"""A TIFF that is read a window at a time, by any process."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from zarr.storage import WrapperStore

from ...arrays.tiles import shifted
from ..picture import Picture
from . import damage, ome
from .reading import ALONE


class _WholeSegments(WrapperStore[Any]):
    """Newer versions of Zarr ask for a part of a decoded strip or tile, which tifffile refuses."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._store.get(key, prototype)
        is_whole = data is None or byte_range is None
        return data if is_whole else data[byte_range.start : byte_range.end]


class TiffWindows:
    """It is indexed as `Stored` is. The file is open only during a read."""

    def __init__(self, path: Path, header: Picture) -> None:
        self.path, self.shape, self.dtype = (
            path.resolve(),
            header.stored_layout.shape,
            header.pixels.dtype,
        )
        self.ndim = len(self.shape)
        with tifffile.TiffFile(path, **ALONE) as file:
            self.xml = file.ome_metadata and ome.of_one_file(file.ome_metadata)
        with self._open() as file:
            series = file.series[0]
            self.offset, self.byteorder = series.dataoffset, file.byteorder
            plain = series.keyframe.photometric in (1, 2) and series.shape == self.shape
        samples, is_whole = header.samples, (header.samples.bits or 8) >= 8
        self.marks = () if samples.no_data is None else (samples.no_data,)
        is_rgba = header.space == "rgb" and header.pixels.shape[-1] == 4
        is_usual = header.space != "cmyk" and (is_rgba or not header.alphas)
        is_masked = header.mask is not None or samples.premultiplied
        # Otherwise its values need `reading`, and the whole file.
        self.is_as_stored = (
            plain and is_whole and is_usual and not is_masked and header.orientation == 1
        )
        self.stored_shape, self.first = self.shape, (0,) * self.ndim

    def part(self, axis: int, run: slice) -> "TiffWindows":
        """The entries ``run`` along one axis."""
        part = copy.copy(self)
        part.shape = (*self.shape[:axis], run.stop - run.start, *self.shape[axis + 1 :])
        part.first = (*self.first[:axis], run.start, *self.first[axis + 1 :])
        return part

    def _open(self) -> Any:
        return tifffile.TiffFile(self.path, omexml=self.xml, **ALONE)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        index = shifted(index, self.shape, self.first)
        if self.offset is not None:  # not compressed, and in one piece
            stored = self.dtype.newbyteorder(self.byteorder)
            whole = np.memmap(self.path, stored, "r", self.offset, self.stored_shape)
            return np.array(whole[index], self.dtype)

        with self._open() as file:
            damage.refuse_short_segments(file.series[0].keyframe)
            with file.series[0].aszarr(level=0) as store:
                return np.asarray(zarr.open_array(_WholeSegments(store), mode="r").oindex[index])
