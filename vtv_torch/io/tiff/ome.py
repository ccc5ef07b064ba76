"""What OME-XML says of each plane's page and of a voxel's size. The rest is kept to the letter."""

import html
import re
from collections.abc import Sequence
from typing import Any

_PREFIX = r"(?:[\w.-]+:)?"
_UUID = re.compile(rf"<{_PREFIX}UUID\b([^>]*?)(?:/>|>(.*?)</{_PREFIX}UUID>)", re.DOTALL)
_TIFF_DATA = re.compile(rf"<({_PREFIX})TiffData\b[^>]*?(?:/>|>.*?</\1TiffData>)", re.DOTALL)
_PIXELS = re.compile(rf"<({_PREFIX})Pixels\b[^>]*?(?:/>|>.*?</\1Pixels>)", re.DOTALL)
_MICRONS = {"Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6} | dict.fromkeys(
    ("µm", "μm", "um", "micron", "microns", r"\u00B5m"), 1.0
)


def of_one_file(xml: str) -> str:
    """Without the names of files, which would lead a reader back to the unrestored one."""
    root = re.search(rf"<{_PREFIX}OME\b[^>]*?\sUUID=[\"']([^\"']*)", xml)
    links = _UUID.findall(xml)
    identities = {text.strip() for _, text in links} | ({root[1]} if root and links else set())
    names = sorted({name for link, _ in links for name in re.findall(r"FileName=.([^\"']*)", link)})
    if len(identities) > 1 or len(names) > 1 or re.search(rf"<{_PREFIX}BinaryOnly\b", xml):
        shown = f" ({', '.join(names[:3])}{', ...' * (len(names) > 3)})" if names else ""
        raise ValueError(
            f"it is part of a multi-file OME-TIFF set{shown}, which is not supported;"
            " export the set as one file"
        )
    return _UUID.sub("", xml)


def in_page_order(xml: str, counts: list[int]) -> str:
    """For a file with these many pages of each image in turn, in the image's ``DimensionOrder``."""
    starts = iter((sum(counts[:i]), count) for i, count in enumerate(counts))

    def renumbered(pixels: re.Match[str]) -> str:
        entries = list(_TIFF_DATA.finditer(pixels[0]))
        if not entries:
            return pixels[0]
        first, count = next(starts)
        entry = f'<{entries[0][1]}TiffData IFD="{first}" PlaneCount="{count}"/>'
        return pixels[0][: entries[0].start()] + entry + pixels[0][entries[-1].end() :]

    return _PIXELS.sub(renumbered, xml)


def image_count(xml: str) -> int:
    """How many images have planes in the file."""
    return sum(bool(_TIFF_DATA.search(pixels[0])) for pixels in _PIXELS.finditer(xml))


def in_one_unit(sides: Sequence[Any], units: Sequence[Any]) -> list[Any]:
    """Lengths in the last one's unit, or none if they cannot be compared."""
    try:
        return [
            float(side) * (1 if unit == units[-1] else _MICRONS[unit] / _MICRONS[units[-1]])
            for side, unit in zip(sides, units, strict=True)
        ]
    except (KeyError, TypeError, ValueError):
        return []


def voxel_sides(xml: str, number: int) -> list[Any]:
    """``(dz, dy, dx)`` of one of the images that have planes in the file."""
    pixels = [x[0] for x in _PIXELS.finditer(xml) if _TIFF_DATA.search(x[0])][number]
    found = dict(re.findall(r"\sPhysicalSize(\w+)=[\"']([^\"']*)", pixels.partition(">")[0]))
    units = [html.unescape(found.get(f"{axis}Unit", "µm")) for axis in "ZYX"]
    return in_one_unit([found.get(axis) for axis in "ZYX"], units)
