"""Whether a JPEG's compressed data are whole.

libjpeg makes up what is missing and only warns, and Pillow drops those warnings. So simplejpeg,
which raises them, decodes the data once more, at an eighth of the size.
"""

import contextlib
import io
import re
from collections.abc import Iterator

import simplejpeg
from PIL import JpegImagePlugin

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # no restart, stuffed or fill byte
_END, _SCAN, _COMMENT = 0xD9, 0xDA, 0xFE
_SEQUENTIAL, _PROGRESSIVE = (0xC0, 0xC1, 0xC9), (0xC2, 0xCA)
_PADDING = re.compile(r"(\d+) extraneous bytes before marker 0xd9")
_SPARE_BYTES = 8  # libjpeg reads so far ahead that it may not notice these either


def _segments(data: bytes) -> Iterator[tuple[int, int, bytes, bytes]]:
    """Each marker with its end in the file, its segment, and the bytes up to the next marker."""
    found = _MARKER.search(data)
    while found is not None:
        marker, start = found[0][1], found.end()
        if marker == _END:
            yield marker, start, b"", b""
            return
        stop = start + int.from_bytes(data[start : start + 2], "big")
        found = _MARKER.search(data, stop)
        yield marker, stop, data[start:stop], data[stop : found.start() if found else stop]
    raise EOFError("it ends before its last scan does")


def check(data: bytes) -> int:
    """Raise `EOFError` or `RuntimeError` for a damaged JPEG. Returns where the picture ends.

    Only the first warning is reported, so harmless ones must not come before it. Hence the decoder
    gets no metadata, no bytes between segments, and regular parameters in a sequential scan.
    """
    parts, missing, progressive = [b"\xff\xd8"], set[tuple[int, int]](), False
    for marker, end, segment, following in _segments(data):
        if marker in _SEQUENTIAL or marker in _PROGRESSIVE:
            missing = {(channel, k) for channel in segment[8::3] for k in range(64)}
            progressive = marker in _PROGRESSIVE
        elif marker == _SCAN:
            segment = segment if progressive else segment[:-3] + bytes((0, 63, 0))
            first, last, bits = segment[-3:]
            if bits & 15 == 0:  # this scan brings the last bit of its coefficients
                missing -= {(c, k) for c in segment[3:-3:2] for k in range(first, last + 1)}
            segment += following
        elif marker == _END:
            if missing:
                raise EOFError("some of its scans are missing")
            _decode(b"".join(parts))
            return end
        if marker >> 4 != 0xE and marker != _COMMENT:
            parts.append(bytes((0xFF, marker)) + segment)
    raise AssertionError("the segments end with the end marker")


def _decode(data: bytes) -> None:
    """A few bytes may pad the last scan, or many zeros. Zeros also decode as a picture, so it must
    be whole without them.
    """
    problem = _first_warning(data)
    if _PADDING.search(problem):
        problem = _first_warning(data[: len(data.rstrip(b"\0")) + _SPARE_BYTES // 2])
    padding = _PADDING.search(problem)
    if problem and not (padding and int(padding[1]) <= _SPARE_BYTES):
        raise RuntimeError(problem.removeprefix("Corrupt JPEG data: "))


def _first_warning(data: bytes) -> str:
    try:
        simplejpeg.decode_jpeg(data + b"\xff\xd9", "GRAY", min_height=1, min_width=1, min_factor=8)
    except ValueError as error:
        if "subsampling" not in str(error):
            return str(error)
        # simplejpeg takes only the usual kinds. A scan that ends early would read on into these.
        with contextlib.suppress(OSError):  # which Pillow 13 raises for some such scans
            if _small_copy(data + bytes(64)) == _small_copy(data + b"\xaa" * 64):
                return ""
        return "premature end of data segment"
    return ""


def _small_copy(data: bytes) -> bytes:
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(data + b"\xff\xd9"))
    image.draft(None, (1, 1))
    return image.tobytes()
