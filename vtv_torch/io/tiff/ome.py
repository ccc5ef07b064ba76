"""What OME-XML says of each plane's page and of a voxel's size. The rest is kept to the letter."""

import html
import math
import re
from collections.abc import Sequence
from typing import Any

import tifffile

_PREFIX = r"(?:[\w.-]+:)?"
_UUID = re.compile(rf"<{_PREFIX}UUID\b([^>]*?)(?:/>|>(.*?)</{_PREFIX}UUID>)", re.DOTALL)
_TIFF_DATA = re.compile(rf"<({_PREFIX})TiffData\b[^>]*?(?:/>|>.*?</\1TiffData>)", re.DOTALL)
_PIXELS = re.compile(rf"<({_PREFIX})Pixels\b[^>]*?(?:/>|>.*?</\1Pixels>)", re.DOTALL)
_ANGSTROM = ("\N{ANGSTROM SIGN}", "Å", r"\u00C5", r"\u212B", "angstrom", "Angstrom")
_MICRONS = (
    {"pm": 1e-6, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400.0, "in": 25400.0}
    | dict.fromkeys(_ANGSTROM, 1e-4)
    | dict.fromkeys(("µm", "μm", "um", "micron", "microns", r"\u00B5m"), 1.0)
)
_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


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


def as_floats(xml: str) -> str:
    """For the same images in float32."""

    def retyped(header: re.Match[str]) -> str:
        text = re.sub(r"\sSignificantBits=([\"']).*?\1", "", header[0])
        return re.sub(r"(\s(?:Pixel)?Type=[\"'])\w+", r"\1float", text)

    return re.sub(rf"<{_PREFIX}Pixels\b[^>]*", retyped, xml)


def image_count(xml: str) -> int:
    """How many images have planes in the file."""
    return sum(bool(_TIFF_DATA.search(pixels[0])) for pixels in _PIXELS.finditer(xml))


def in_one_unit(sides: Sequence[Any], units: Sequence[Any]) -> tuple[list[float], float | None]:
    """Lengths in the last one's unit, or none if they cannot be compared; and that unit in µm."""
    try:
        lengths = [
            float(side) * (1 if unit == units[-1] else _MICRONS[unit] / _MICRONS[units[-1]])
            for side, unit in zip(sides, units, strict=True)
        ]
    except (KeyError, TypeError, ValueError):
        return [], None
    return lengths, _MICRONS.get(units[-1])


def voxel_sides(xml: str, number: int) -> tuple[list[float], float | None]:
    """``(dz, dy, dx)`` of one of the images that have planes in the file, and their unit in µm."""
    pixels = [x[0] for x in _PIXELS.finditer(xml) if _TIFF_DATA.search(x[0])][number]
    header = pixels.partition(">")[0]
    found = dict(re.findall(r"\sPhysicalSize(\w+)=[\"']([^\"']*)", header))
    flat = "Z" not in found and re.search(r"\sSizeZ=[\"']1[\"']", header)
    axes = "XYX" if flat else "ZYX"  # a single slice needs no thickness
    units = [html.unescape(found.get(f"{axis}Unit", "µm")) for axis in axes]
    return in_one_unit([found.get(axis) for axis in axes], units)


def describe(
    shape: tuple[int, ...], axes: str, dtype: Any, spacing: Sequence[float], microns: float | None
) -> str | None:
    """OME-XML for grey planes with this voxel size, or ``None`` if OME cannot describe them."""
    if dtype.name not in _TYPES or not {*axes} <= {*"TZYX"}:
        return None
    unit = {None: "reference frame", 1e6: "m", 1e3: "mm"}.get(microns, "µm")
    sizes: dict[str, Any] = {}
    for axis, side in zip("ZYX", spacing, strict=True):
        length = side * (microns or 1) / _MICRONS.get(unit, 1)
        sizes |= {f"PhysicalSize{axis}": f"{length:.7g}", f"PhysicalSize{axis}Unit": unit}
    xml = tifffile.OmeXml()
    xml.addimage(
        dtype, shape, (math.prod(shape[:-2]), 1, 1, shape[-2], shape[-1], 1), axes=axes, **sizes
    )
    return xml.tostring(declaration=True)
