"""Write the results as the manual's page and its chart."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from llvmlite import binding

from vtv_torch.backends.cpu.runtime.simd import LANES
from vtv_torch.common.atomic import atomic_file, write_bytes

from .chart import chart
from .common import FRONTIER
from .table import Table

PAGE, CHART = "benchmarks.md", "images/psnr-time.png"
# The tables that help a user choose, in the order of the page. The others are only printed.
_PUBLISHED = (
    "Real noise",
    "Clean pictures and white noise",
    "Simulated noise",
    "Real instruments",
    "Coarse JPEG",
    "Mosaics",
    "Time of a photograph",
    "Quality and time: gray",
    "Quality and time: color",
    "Noise levels: gray",
    "Noise levels: color",
    "The layer with no argument",
    "Guided enlargement",
    "Deconvolution of photographs",
    "Deconvolution of stacks",
    "Time of deconvolution",
    "With no kernel",
    "Inpainting",
    "Inverse problems",
    "MRI beside peers",
    "Inverse problems with no σ",
    "Trained for an operator",
    "Volumes",
    "Lazy arrays beside memory",
    "Workers",
    "Large stores",
    "Large files",
    "Memory",
    "Fine-tuning on stripes",
)
_PACKAGES = (
    "vtv-torch",
    "torch",
    "numba",
    "scikit-image",
    "opencv-python-headless",
    "deepinv",
    "sigpy",
    "bm3d",
    "bm4d",
)


def markdown(table: Table) -> str:
    picture = f"\n![PSNR against time]({CHART})\n" if table.title == f"{FRONTIER}: gray" else ""
    return table.markdown() + picture


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    cpu = names[0] if names else platform.machine()
    return (
        f"{cpu} ({binding.get_host_cpu_name()}, {LANES} lanes), {os.cpu_count()} cores,"
        f" {platform.system()}, Python {platform.python_version()}, {versions}"
    )


def _merged(tables: list[Table], page: Path) -> list[str]:
    """The new sections, and the page's own for those that were not run."""
    old = re.split(r"(?m)^(?=## )", page.read_text("utf-8"))[1:] if page.exists() else []
    sections = {text[3:].partition("\n")[0]: text.rstrip() + "\n" for text in old}
    sections |= {table.title: markdown(table) for table in tables}
    return [sections[title] for title in _PUBLISHED if title in sections]


def write(tables: list[Table], folder: Path, overwrite: bool) -> None:
    intro = (
        "# Benchmarks\n\n`python -m benchmarks --data data -o docs --overwrite` writes this page,"
        " and prints further sections for developers.\n\n"
        f"Machine: {_machine()}. Times are on one thread unless stated, and no GPU was used."
        " Compare times only within a table. Added noise is Gaussian and unclipped unless stated,"
        " with σ on 0–255; results are clipped to [0, 1], and PSNR is averaged over whole images."
        " `fixed` is `VTVSplitBregman()`."
        " Figures marked as published are their authors', and were not run here.\n"
    )
    sections = _merged(tables, folder / PAGE)
    if charted := [text for text in sections if text.startswith(f"## {FRONTIER}")]:
        with atomic_file(folder / CHART, overwrite) as file:
            chart(charted).savefig(file, format="png", dpi=100)
    write_bytes(folder / PAGE, "\n".join([intro, *sections]).encode(), overwrite)
