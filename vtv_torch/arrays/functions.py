"""`denoise`, `deblur`, `inpaint` and what they measure: one call for any array."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.types import Device

from ..common.checks import check_count
from .axes import is_gray_stack
from .models import Model
from .planning import check_axes_suit, measure_profile
from .profile import NoiseProfile
from .psf import prepare_kernel
from .report import note, to_caller
from .request import Request, Sigma
from .run import restore
from .tiles import Tiler
from .unknown_kernel import find_kernel
from .wrapping import Wrapped, as_array, device_for, named

Image = TypeVar("Image")  # a NumPy array or a tensor; or a Dask or Zarr array


def restored(
    image: Any,
    values: tuple[Any, str],
    holes: Any,
    request: Request,
    tile: int | None,
    device: Device,
) -> Any:
    tiler = Tiler(tile, device_for(image, device))
    wrapped = Wrapped.of(image, *values, holes, alpha=request.task == "deblur")
    restore(wrapped.image, wrapped.axes, request, tiler)
    return wrapped.like(image)


def denoise(
    image: Image,
    sigma: Sigma | NoiseProfile = None,
    *,
    strength: float = 1.0,
    model: Model = None,
    axes: str | None = None,
    outliers: bool = False,
    stripes: bool = False,
    rician: bool = False,
    bayer: bool | None = None,
    tile: int | None = None,
    device: Device = None,
) -> Image:
    """Remove noise from a picture, a stack or a batch.

    Args:
        image: A NumPy array or a tensor, of any real type and range. It is never written to. NaN
            and infinite pixels are filled. Those that a masked array hides are left as they are.
            A Dask or Zarr array gives a lazy Dask array.
        sigma: ``None`` finds the noise, whatever its kind. A number is the standard deviation of
            white noise, in the image's units, and ``"auto"`` estimates that. A profile from
            `measure_noise` stands for what was found there. If almost nothing is found, there is
            a warning.
        strength: A factor on the noise level, whether found or given. 0 returns a copy.
        model: A shipped model's name, ``"fixed"``, a weights file, a layer or a `PlugAndPlay`.
            The default is ``gray-real`` or ``color-real``; with ``sigma``, ``gray`` or ``color``.
            It replaces only the solver: the range, a mosaic and padding are still found.
        axes: A letter for each axis: ``Y``, ``X``, ``S`` (RGB or RGBA), ``C`` (independent
            channels), ``Z``, ``T`` or ``N`` (separate pictures). By default an array is ``YX`` or
            ``YXS``, and a tensor ``(..., C, H, W)``. Without a ``model``, neighbours along ``Z``,
            or else ``T``, are restored together, as far as they are alike.
        outliers: Find hot, dead and salt-and-pepper pixels, and fill them.
        stripes: Find offsets of whole rows or columns, and remove them first.
        rician: The image is a magnitude, as in MRI. Also remove the bias that its noise leaves in
            the dark. ``sigma`` is then that of the real and the imaginary part.
        bayer: Whether the image is a Bayer mosaic, whose pattern is then kept. ``None`` detects
            any colour mosaic with a period of 2 to 6.
        tile: The side of the overlapping tiles that a larger picture is cut into. By default it is
            1008, and on a CUDA device what fits its memory.
        device: Where the tiles are restored, such as ``"cuda"``. By default that is a tensor's own
            device, and otherwise the CPU. The noise is measured on the CPU.

    Returns:
        The same kind of object, with the same type, shape and device, and no graph.

    Example:
        >>> import numpy as np
        >>> noisy = np.random.default_rng(0).normal(128, 20, (64, 96, 3)).astype(np.uint8)
        >>> clean = denoise(noisy)
        >>> clean.shape, clean.dtype, bool(clean.std() < 5)
        ((64, 96, 3), dtype('uint8'), True)
    """
    profile, sigma = (sigma, None) if isinstance(sigma, NoiseProfile) else (None, sigma)
    kinds: Any = {"outliers": outliers, "stripes": stripes, "rician": rician, "bayer": bayer}
    request = Request("denoise", sigma, strength, model, profile=profile, **kinds)
    with to_caller():
        return restored(image, named(image, axes), None, request, tile, device)


def measure_noise(
    image: Image, *, axes: str | None = None, model: Model = None, device: Device = None
) -> NoiseProfile:
    """Measure the range and the noise once, so that frames, tiles or files are treated alike.

    Args:
        image: As for `denoise`. Each channel gets one measurement, from a sample of its planes.
        axes: As for `denoise`.
        model: The one that `denoise` will be given.
        device: As for `denoise`. A profile is measured on the CPU, and serves any device.

    Returns:
        A small profile, which `denoise` takes as ``sigma``.

    Example:
        >>> import numpy as np
        >>> frames = np.random.default_rng(0).poisson(40, (5, 64, 64)).astype(np.uint16)
        >>> profile = measure_noise(frames[0])
        >>> all(denoise(frame, profile).std() < 2 for frame in frames)
        True
    """
    device_for(image, device)
    with to_caller():
        wrapped = Wrapped.of(image, *named(image, axes), copies=False)
        return measure_profile(*wrapped[:2], Request("denoise", model=model, bayer=None))


def deblur(
    image: Image,
    kernel: Any = None,
    sigma: Sigma = None,
    *,
    strength: float = 1.0,
    model: Model = None,
    axes: str | None = None,
    holes: Any = None,
    kernel_as_is: bool = False,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    device: Device = None,
) -> Image:
    """Remove blur and noise. The other arguments are those of `denoise` and `inpaint`.

    Data with no negative values give a result with none, and objects keep their flux. Zero fill,
    transparent pixels, clipped highlights, hot pixels and dead rows are found, and do not ring.

    Args:
        image: As for `denoise`.
        kernel: The blur: ``(h, w)`` along ``Y`` and ``X``; ``(d, h, w)`` along ``Z``, ``Y`` and
            ``X``; or one for each colour, ``(h, w, 3)`` or ``(3, h, w)``. It is scaled to sum to
            1, and its origin is at half of each side, rounded down. ``None`` takes what
            `estimate_kernel` finds, and returns a copy, with a warning, if that finds no blur.
        sigma: The level of white noise, in the image's units. ``None`` measures how the noise
            grows with brightness, and counts JPEG compression as noise; ``"auto"`` does not.
        model: By default ``gray-deblur`` or ``color-deblur``, and Richardson–Lucy with total
            variation for a volume or a picture that is mostly dark, unless the other fits a crop
            better. A layer, such as ``"deblur"`` or ``"fixed"``, takes the kernel for exact and the
            noise for white, and has no bound.
        kernel_as_is: Otherwise an origin in the corner is moved to the middle, and a measured
            bead is centred and loses its background, each with a warning.
        spacing: For a 3-D kernel, the voxel's sides ``(dz, dy, dx)``.

    Example:
        >>> import numpy as np
        >>> from vtv_torch.kernels import gaussian_kernel
        >>> deblur(np.zeros((32, 48), np.uint16), gaussian_kernel(1.5)).shape
        (32, 48)
    """
    with to_caller():
        array, letters = values = named(image, axes)
        if kernel is not None:
            stack = is_gray_stack(letters, array.shape)
            kernel = prepare_kernel(as_array(kernel), kernel_as_is, stack)
        request = Request("deblur", sigma, strength, model, kernel, spacing=spacing)
        if spacing is not None and request.dims == 2:
            note("spacing has no effect with a 2-D kernel", doubtful=True)
        return restored(image, values, holes, request, tile, device)


def estimate_kernel(image: Image, size: int | None = None, *, axes: str | None = None) -> Image:
    """Find the camera shake, straight motion or soft focus of one picture.

    Args:
        image: As for `denoise`, but no stack or batch.
        size: The kernel's side. By default the blur decides it, up to about 70 pixels.
        axes: As for `denoise`.

    Returns:
        A float32 kernel ``(h, w)`` of the image's kind, for `deblur`. It sums to 1, and has its
        centre of mass in the middle. If the picture is sharp, or no one blur explains it, the
        kernel is a single point, and there is a warning.

    Example:
        >>> import numpy as np
        >>> from scipy import ndimage
        >>> squares = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((12, 12)))
        >>> estimate_kernel(ndimage.uniform_filter1d(squares, 7), 11).shape
        (11, 11)
    """
    if size is not None:
        check_count(size, "size", least=3)
    with to_caller():
        picture, letters, _ = Wrapped.of(image, *named(image, axes), alpha=True, copies=False)
        check_axes_suit(letters, picture.size, Request("deblur"))
        if math.prod(picture.size[: letters.count("N")]) > 1:
            raise ValueError(f"image must be one picture, not a batch; got {picture.size[0]}")
        kernel = find_kernel(picture.core().read(), size)
    kernel = torch.ones(1, 1) if kernel is None else kernel
    if size is not None:
        before = size // 2 - len(kernel) // 2
        kernel = F.pad(kernel, [before, size - len(kernel) - before] * 2)
    return kernel.to(image.device) if isinstance(image, Tensor) else kernel.numpy()  # type: ignore[return-value]


def inpaint(
    image: Image,
    holes: Any,
    sigma: Sigma = 0,
    *,
    model: Model = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    device: Device = None,
) -> Image:
    """Fill missing pixels. The other arguments are those of `denoise` and `deblur`.

    Args:
        image: As for `denoise`.
        holes: True marks what to fill: ``(H, W)``, or the image's shape with or without ``S``.
            Holes that differ along ``Z``, or else ``T``, are filled in three dimensions.
        sigma: White noise to remove too, in the image's units, or ``"auto"``. With 0, the other
            pixels come back exactly.

    Example:
        >>> import numpy as np
        >>> image = np.array([[10, 10, 10], [10, 255, 10]], np.uint8)
        >>> inpaint(image, image == 255).tolist()
        [[10, 10, 10], [10, 10, 10]]
    """
    if holes is None:
        raise TypeError("holes must be an array that is true where a pixel is to be filled")
    request = Request("inpaint", sigma, model=model, spacing=spacing)
    with to_caller():
        return restored(image, named(image, axes), holes, request, tile, device)
