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
_PACKAGES = (
    "vtv-torch",
    "torch",
    "numba",
    "scikit-image",
    "opencv-python-headless",
    "deepinv",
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
    """The new sections in the places of the page's old ones, and last where it has none."""
    old = re.split(r"(?m)^(?=## )", page.read_text("utf-8"))[1:] if page.exists() else []
    sections = {text[3:].partition("\n")[0]: text.rstrip() + "\n" for text in old}
    new = {table.title: markdown(table) for table in tables if table.published}
    return [*(sections | new).values()]


def write(tables: list[Table], folder: Path, overwrite: bool) -> None:
    intro = (
        "# Benchmarks\n\nThis page is written by `python -m benchmarks --data data -o docs"
        " --overwrite`. With `--only`, that renews the named sections and keeps"
        " the others.\n\n"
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
