"""TIFF's image file directories, byte for byte. EXIF data is made of them too.

Pillow guesses each field's type anew when it writes one, and tifffile only logs a broken one.
"""

import struct
from typing import BinaryIO, NamedTuple

import numpy as np

SHORT, LONG = 3, 4
POINTERS = (34665, 34853, 40965)  # to the directories of the camera, the place and interoperability
# For each type, the bytes in a number and the numbers in a value.
_TYPES = {
    **dict.fromkeys((1, 2, 6, 7, 129), (1, 1)),
    **dict.fromkeys((3, 8), (2, 1)),
    **dict.fromkeys((4, 9, 11, 13), (4, 1)),
    **dict.fromkeys((5, 10), (4, 2)),
    **dict.fromkeys((12, 16, 17, 18), (8, 1)),
}


class Entry(NamedTuple):
    """Where a field's value lies. One of an unknown type has no ``size``."""

    code: int
    kind: int
    offset: int
    size: int | None


class Field(NamedTuple):
    kind: int
    value: "bytes | Fields"  # little-endian, or the directory that it points to


Fields = dict[int, Field]


def _reordered(data: bytes, kind: int, order: str) -> bytes:
    """Between little-endian and ``order``."""
    return data if order == "<" else np.frombuffer(data, f"u{_TYPES[kind][0]}").byteswap().tobytes()


class Reader:
    """Of classic TIFF or BigTIFF. It raises `EOFError` for what lies past the file's end."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, file.seek(0, 2)
        self.order = "<" if self.read(0, 2) == b"II" else ">"
        big = self._unpack("H", 2)[0] == 43
        self._count, self._word = ("Q", "Q") if big else ("H", "I")
        (self.first,) = self._unpack(self._word, 8 if big else 4)

    def read(self, offset: int, size: int) -> bytes:
        if offset + size > self.size:
            raise EOFError("it ends before its directories do")
        self.file.seek(offset)
        return self.file.read(size)

    def _unpack(self, layout: str, offset: int) -> tuple[int, ...]:
        layout = self.order + layout
        return struct.unpack(layout, self.read(offset, struct.calcsize(layout)))

    def directory(self, offset: int) -> tuple[list[Entry], int]:
        """Its entries, and the offset of the next directory."""
        layout, word = f"{self.order}HH{2 * self._word}", struct.calcsize(f"<{self._word}")
        start, step = offset + struct.calcsize(f"<{self._count}"), struct.calcsize(layout)
        table = self.read(start, step * self._unpack(self._count, offset)[0])
        entries = []
        for number, (code, kind, count, far) in enumerate(struct.iter_unpack(layout, table), 1):
            size = count * _TYPES[kind][0] * _TYPES[kind][1] if kind in _TYPES else None
            place = far if size and size > word else start + number * step - word
            entries.append(Entry(code, kind, place, size))
        return entries, self._unpack(self._word, start + len(table))[0]

    def fields(self, offset: int, codes: tuple[int, ...] | None = None, depth: int = 2) -> Fields:
        """The values of a directory, or of these ``codes``, with the directories below it."""
        found: Fields = {}
        for code, kind, place, size in self.directory(offset)[0]:
            if size is None or (codes is not None and code not in codes):
                continue
            value = _reordered(self.read(place, size), kind, self.order)
            if code not in POINTERS:
                found[code] = Field(kind, value)
            elif depth:
                below = self.fields(int.from_bytes(value, "little"), depth=depth - 1)
                found[code] = Field(LONG, below)
        return found


def pack(fields: Fields, offset: int, order: str) -> bytes:
    """A classic directory, followed by its values, to stand at the even ``offset`` of a file."""
    table, values = struct.pack(f"{order}H", len(fields)), b""
    start = offset + 2 + 12 * len(fields) + 4
    for code, (kind, value) in sorted(fields.items()):
        place = start + len(values)
        if isinstance(value, dict):
            count, data = 1, pack(value, place, order)
        else:
            count = len(value) // (_TYPES[kind][0] * _TYPES[kind][1])
            data = _reordered(value, kind, order)
        if len(data) > 4:
            values, data = values + data + bytes(len(data) % 2), struct.pack(f"{order}I", place)
        table += struct.pack(f"{order}HHI4s", code, kind, count, data)
    return table + bytes(4) + values
