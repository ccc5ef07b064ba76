"""Simulate the noise of cameras and microscopes.

Each function takes a scene ``(C, H, W)`` on [0, 1], draws an instrument from torch's global
generator, and returns a `Shot`.
"""

from .camera import camera, raw_camera
from .photons import photon_counts
from .steps import Shot

__all__ = ["Shot", "camera", "photon_counts", "raw_camera"]
