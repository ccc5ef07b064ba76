"""Picture and kernel files. The layer imports none of this."""

from .examples import EXAMPLES, example_path
from .files import MAX_MEGAPIXELS, SUFFIXES, list_images, read_image, read_picture, write_picture
from .kernel_files import read_kernel, read_kernel_values
from .picture import Picture

__all__ = [
    "EXAMPLES",
    "MAX_MEGAPIXELS",
    "SUFFIXES",
    "Picture",
    "example_path",
    "list_images",
    "read_image",
    "read_kernel",
    "read_kernel_values",
    "read_picture",
    "write_picture",
]
