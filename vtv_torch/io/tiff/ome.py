"""What OME-XML says of each plane's page and of a voxel's size.

It is read with `ElementTree` and edited as text, since writing a tree would change its prefixes,
comments and character data.
"""

import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import tifffile

_PREFIX = r"(?:[\w.-]+:)?"
_UUID = re.compile(rf"<{_PREFIX}UUID\b[^>]*?(?:/>|>.*?</{_PREFIX}UUID>)", re.DOTALL)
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
    root = ElementTree.fromstring(xml)
    links = root.findall(".//{*}UUID")
    identities = {(x.text or "").strip() for x in links} | ({root.get("UUID")} - {None})
    names = sorted({x.attrib["FileName"] for x in links if "FileName" in x.attrib})
    if len(identities) > 1 or len(names) > 1 or root.find("{*}BinaryOnly") is not None:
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


def images(xml: str) -> list[dict[str, str]]:
    """The attributes of the pixels of each image that has planes in the file."""
    return [x.attrib for x in ElementTree.fromstring(xml).findall(".//{*}Pixels[{*}TiffData]")]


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


def voxel_sides(image: dict[str, str]) -> tuple[list[float], float | None]:
    """``(dz, dy, dx)`` of one of the `images`, and their unit in µm."""
    is_flat = "PhysicalSizeZ" not in image and image.get("SizeZ") == "1"  # it needs no thickness
    names = [f"PhysicalSize{axis}" for axis in ("XYX" if is_flat else "ZYX")]
    return in_one_unit([*map(image.get, names)], [image.get(f"{x}Unit", "µm") for x in names])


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
