"""What the command's help shows. It imports nothing that takes time."""

import functools
from pathlib import Path

TILE = 1008  # with the open boundary's margin, a fast size for the FFT
MAX_MEGAPIXELS = 500.0
SHIPPED = Path(__file__).parent.parent / "pretrained"


@functools.cache
def shipped_files() -> dict[str, Path]:
    """By name: the layers, and then the `PlugAndPlay` models."""
    folders = SHIPPED, SHIPPED / "plug_and_play"
    return {path.stem: path for x in folders for path in sorted(x.glob("*.safetensors"))}
