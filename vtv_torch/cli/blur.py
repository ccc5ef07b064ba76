"""The blur that the arguments name, which may depend on a picture's axes and voxel size."""

from argparse import Namespace
from collections.abc import Sequence

from torch import Tensor

from ..arrays.axes import depth_axis, is_gray_stack
from ..arrays.psf import is_deep, prepare_kernel, resampled
from ..arrays.report import note
from ..common.optics import Objective, usual_immersion
from ..io import Picture
from ..io.files import naming
from ..io.kernel_files import read_with_voxel
from ..kernels import defocus_kernel, gaussian_kernel, microscope_psf, motion_kernel

_SAME = 0.02  # voxel sides that differ by less are the same


class Blur:
    """``kernel`` is the one for a single picture with no voxel size, where that is known."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.kernel, self.optics = args, None, _optics(args)
        self.values = self.voxel = None
        if getattr(args, "kernel", None) is not None:
            self.values, self.voxel = read_with_voxel(args.kernel)
            self.kernel = self._from_file(stack=False)
        elif getattr(args, "motion", None) is not None:
            self.kernel = motion_kernel(*args.motion)[None]
        elif getattr(args, "gaussian", None) is not None:
            self.kernel = gaussian_kernel(args.gaussian)[None]
        elif getattr(args, "defocus", None) is not None:
            self.kernel = defocus_kernel(args.defocus)[None]

    def _from_file(self, stack: bool) -> Tensor:
        assert self.values is not None
        with naming(self.args.kernel):
            return prepare_kernel(self.values, self.args.kernel_as_is, stack)

    def for_page(self, page: Picture) -> Tensor | None:
        voxel = getattr(self.args, "spacing", None) or page.voxel_in_microns()
        if self.optics is not None:
            return _from_optics(self.optics, page, voxel)
        if self.values is None or (kernel := self.kernel) is None:
            return self.kernel
        shape, axes, _ = page.stored_layout
        # For a grey stack, three planes are slices, and otherwise colours.
        if is_gray_stack(axes, shape) and is_deep(self.values.shape, True) and kernel.ndim < 4:
            kernel = self._from_file(stack=True)
        if voxel is None or self.voxel is None or self.args.kernel_as_is:
            return kernel
        dims = min(kernel.ndim - 1, len(voxel))
        old, new = self.voxel[-dims:], voxel[-dims:]
        if all(abs(a / b - 1) < _SAME for a, b in zip(old, new, strict=True)):
            return kernel
        text = f"the PSF was resampled from its {_sides(old)} µm to the picture's {_sides(new)} µm"
        note(text, "kernel_as_is")
        return resampled(kernel, [b / a for a, b in zip(old, new, strict=True)])


def _sides(sides: Sequence[float]) -> str:
    return "×".join(f"{side:.4g}" for side in sides)


def _optics(args: Namespace) -> Objective | None:
    if getattr(args, "na", None) is None:
        for name in ("wavelength", "immersion", "confocal"):
            if getattr(args, name, None):
                raise ValueError(f"--{name} needs --na")
        return None
    if args.wavelength is None:
        raise ValueError("--na needs --wavelength, that of the emission in nm")
    immersion = args.immersion or usual_immersion(args.na, "--immersion")
    return Objective(args.na, args.wavelength, immersion, args.confocal)


def _from_optics(optics: Objective, page: Picture, voxel: Sequence[float] | None) -> Tensor:
    if voxel is None:
        raise ValueError(
            "the file states no voxel size, which --na needs; give --spacing Z,Y,X in µm"
        )
    stack, size = page.stored_layout.stack(), page.upright(page.pixels).shape[1:3]
    depth = depth_axis(stack.axes.replace("T", "N"), stack.shape, unnamed=True)
    voxel = voxel[-2:] if depth is None else voxel
    size = size if depth is None else (stack.shape[depth], *size)[-len(voxel) :]
    usual = optics.default_shape(voxel)
    shape = [min(side, n - 1 + n % 2) for side, n in zip(usual, size, strict=True)]
    kernel = microscope_psf(
        optics.na,
        optics.wavelength,
        voxel,
        immersion=optics.immersion,
        confocal=optics.confocal,
        shape=shape,
    )
    kind = "confocal" if optics.confocal else "wide-field"
    text = (
        f"the PSF is {kind}, {_sides(shape)}, for an immersion index of {optics.immersion:g}"
        f" and {'voxels' if len(voxel) == 3 else 'pixels'} of {_sides(voxel)} µm"
    )
    note(text, "optics")
    return kernel[None]
