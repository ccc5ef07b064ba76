"""Pictures that install with scikit-image, all public domain or CC0, for use with no download."""

from importlib import resources
from pathlib import Path

_FILES = {
    "camera": "camera.png",  # CC0, Lav Varshney
    "astronaut": "astronaut.png",  # public domain, NASA
    "coffee": "coffee.png",  # CC0, Rachel Michetti
    "chelsea": "chelsea.png",  # CC0, Stefan van der Walt
    "rocket": "rocket.jpg",  # public domain, SpaceX
    "coins": "coins.png",  # no known copyright restrictions
    "brick": "brick.png",  # CC0, CC0Textures
    "grass": "grass.png",  # CC0
    "gravel": "gravel.png",  # CC0, CC0Textures
    "text": "text.png",  # public domain
}
EXAMPLES = tuple(_FILES)


def example_path(name: str) -> Path:
    """The file of one of the `EXAMPLES`."""
    return Path(str(resources.files("skimage") / "data" / _FILES[name]))
